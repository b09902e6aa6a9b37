"""The simulation design of Huang (2023)."""

from typing import Literal

import numpy as np
import pandas as pd

from grouppanel._errors import check_between, check_choice, check_count
from grouppanel._parallel import make_rng
from grouppanel._typing import Seed
from grouppanel.datasets._long import long_frame

_SLOPES = np.array([[0.4, 1.6], [1.0, 1.0], [1.6, 0.4]])
_CUMULATIVE_SHARES = 0.3, 0.6
_TAIL_DF = 3


def simulate_grouped_slopes(
    n_units: int = 100,
    n_periods: int = 10,
    *,
    sigma: float = 1.0,
    errors: Literal["normal", "t"] = "normal",
    rho: float = 0.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Simulate three groups of units with different slopes, as in Huang (2023).

    The slopes on two standard normal regressors are (0.4, 1.6), (1, 1) and (1.6, 0.4),
    for 30%, 30% and 40% of the units. There is no intercept.

    Parameters
    ----------
    n_units, n_periods : int
    sigma : float
        The errors' standard deviation.
    errors : {"normal", "t"}
        The distribution of their innovations; "t" has three degrees of freedom.
    rho : float
        The errors' first autocorrelation within units.
    seed : int or Generator

    Returns
    -------
    DataFrame
        With columns id, time, y, x1 and x2, and the truth: group, beta1 and beta2.

    Examples
    --------
    >>> import grouppanel as gp
    >>> data = gp.datasets.simulate_grouped_slopes()
    >>> data.groupby("group")["id"].nunique().tolist()
    [30, 30, 40]
    """
    shape = check_count("n_units", n_units), check_count("n_periods", n_periods)
    sigma, rho = check_between("sigma", sigma), check_between("rho", rho, -1, 1)
    heavy = check_choice("errors", errors, ("normal", "t")) == "t"
    rng = make_rng(seed)
    x = rng.standard_normal((2, *shape))
    if heavy:
        noise = rng.standard_t(_TAIL_DF, shape) * np.sqrt(1 - 2 / _TAIL_DF)
    else:
        noise = rng.standard_normal(shape)
    for t in range(1, n_periods):
        noise[:, t] = rho * noise[:, t - 1] + np.sqrt(1 - rho**2) * noise[:, t]

    group = np.searchsorted(_CUMULATIVE_SHARES, (np.arange(n_units) + 0.5) / n_units)
    slopes = _SLOPES[group].T[:, :, None]
    y = (slopes * x).sum(axis=0) + sigma * noise
    return long_frame(
        y=y, x1=x[0], x2=x[1], group=group[:, None], beta1=slopes[0], beta2=slopes[1]
    )
