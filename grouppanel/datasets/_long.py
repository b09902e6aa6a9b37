"""Turn a simulation's arrays into a panel in long form."""

import numpy as np
import pandas as pd


def long_frame(first_period: int = 0, **columns: np.ndarray) -> pd.DataFrame:
    """Stack (units, periods) arrays, and (units, 1) ones that are constant in time."""
    shape = columns["y"].shape
    unit, time = np.indices(shape).reshape(2, -1)
    flat = {name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()}
    return pd.DataFrame({"id": unit, "time": time + first_period, **flat})
