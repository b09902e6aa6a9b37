"""Small panels for the tests."""

from pathlib import Path

import numpy as np
import pandas as pd


def sleepstudy():
    """Belenky et al. (2003), as R's lme4 has it (GPL-2 or later)."""
    return pd.read_csv(Path(__file__).parent / "reference" / "sleepstudy.csv")


def make_panel(seed=0, n_units=14, shortest=7, longest=12, sds=(1.0, 0.6, 0.4)):
    """An unbalanced, heteroskedastic panel. `f` is constant within units."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(shortest, longest + 1, n_units)
    unit = np.repeat(np.arange(n_units), counts)
    x1, x2, x3, noise = rng.normal(size=(4, len(unit)))
    x1 += 2 + 0.5 * rng.normal(size=n_units)[unit]
    f = rng.normal(size=n_units)[unit]
    a, b1, b2 = (rng.normal(size=(n_units, 3)) * sds)[unit].T
    noise *= np.exp(0.4 * rng.normal(size=n_units))[unit]
    y = 1 + a + (0.5 + 0.3 * f + b1) * x1 + (b2 - 0.2) * x2 + 0.1 * x3 + noise
    t = np.concatenate([np.arange(count) for count in counts])
    return pd.DataFrame(
        {"id": unit, "t": t, "y": y, "x1": x1, "x2": x2, "x3": x3, "f": f}
    )
