"""The designs of section S3 of Bonhomme, Lamadon and Manresa (2017)."""

import numpy as np
import pandas as pd

from grouppanel._errors import check_choice, check_count
from grouppanel._parallel import make_rng
from grouppanel._typing import Seed
from grouppanel.datasets._long import long_frame


def simulate_paths(
    n_units: int = 100, n_periods: int = 10, *, seed: Seed = 0
) -> pd.DataFrame:
    """Simulate noisy paths whose heterogeneity has two dimensions.

    This is the design of section S3.1 of Bonhomme, Lamadon and Manresa (2017). A path
    is a standard normal level plus a log-normal multiple of an S-shaped trend, and the
    noise is standard normal.

    Parameters
    ----------
    n_units, n_periods : int
        The size of the panel.
    seed : int or numpy.random.Generator

    Returns
    -------
    DataFrame
        Columns ``id``, ``time``, ``y``, and the true path ``alpha``.

    Examples
    --------
    >>> import grouppanel as gp
    >>> gp.datasets.simulate_paths(25, 5).shape
    (125, 4)
    """
    from scipy.special import ndtri

    check_count("n_units", n_units)
    check_count("n_periods", n_periods, minimum=2)
    rng = make_rng(seed)
    trend = ndtri(np.arange(1, n_periods + 1) / (n_periods + 1))
    level = rng.normal(size=(n_units, 1))
    alpha = level + rng.lognormal(0.2, 0.2, size=(n_units, 1)) * trend / trend[-1]
    y = alpha + rng.normal(size=alpha.shape)
    return long_frame(first_period=1, y=y, alpha=alpha)


def simulate_probit(
    n_units: int = 1000, n_periods: int = 20, *, dimensions: int = 1, seed: Seed = 0
) -> pd.DataFrame:
    """Simulate a static probit whose regressor is correlated with the unit effect.

    The model is that of section S3.2 of Bonhomme, Lamadon and Manresa (2017):
    ``y = 1{x + alpha + u >= 0}`` with ``x = mu + v``. The paper does not give its
    distributions. Here `alpha`, `mu`, `u` and `v` are standard normal.

    Parameters
    ----------
    n_units, n_periods : int
        The size of the panel.
    dimensions : {1, 2}
        With 1, `mu` equals `alpha`. With 2, the two are independent.
    seed : int or numpy.random.Generator

    Returns
    -------
    DataFrame
        Columns ``id``, ``time``, ``y``, ``x``, and the true effect ``alpha``.

    Examples
    --------
    >>> import grouppanel as gp
    >>> list(gp.datasets.simulate_probit(50, 4, dimensions=2).columns)
    ['id', 'time', 'y', 'x', 'alpha']
    """
    shape = check_count("n_units", n_units), check_count("n_periods", n_periods)
    check_choice("dimensions", check_count("dimensions", dimensions), (1, 2))
    rng = make_rng(seed)
    alpha, other = rng.normal(size=(2, n_units, 1))
    x = (alpha if dimensions == 1 else other) + rng.normal(size=shape)
    y = (x + alpha + rng.normal(size=shape) >= 0).astype(int)
    return long_frame(first_period=1, y=y, x=x, alpha=alpha)
