"""Simulated panels for grouped random effects (Adusumilli)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_between, check_count
from grouppanel._parallel import make_rng
from grouppanel._typing import Seed
from grouppanel.datasets._long import long_frame


def _shape(n_units: int, n_periods: int) -> tuple[int, int]:
    return check_count("n_units", n_units), check_count("n_periods", n_periods)


def simulate_correlated_effects(
    n_units: int = 100,
    n_periods: int = 5,
    *,
    x_means: tuple[float, float] = (2.0, 3.0),
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw the design of Adusumilli's appendix C: heterogeneity without groups.

    ``y = a0 + a1 x1 + x2 + e``. The effects have mean and variance 1, and `a0` has the
    correlation 0.9 with the unit's mean of `x2`, which biases plain random effects.

    Parameters
    ----------
    n_units, n_periods : int
    x_means : pair of float
        The means of `x1` and `x2`. The default is as the appendix states, but its
        tables agree with (1, 1).
    seed : int or Generator

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``y``, ``x1``, ``x2``, and the true ``a0`` and ``a1``.

    Examples
    --------
    >>> import grouppanel as gp
    >>> gp.datasets.simulate_correlated_effects().shape
    (500, 7)
    """
    rng, shape = make_rng(seed), _shape(n_units, n_periods)
    first, second, third, fourth = rng.standard_normal((4, n_units, 1))
    a0, a1 = 1 + first, 1 + second
    x1 = x_means[0] + third + rng.standard_normal(shape)
    x2 = x_means[1] + 0.9 * first + np.sqrt(1 - 0.9**2) * fourth
    x2 = x2 + rng.standard_normal(shape)
    y = a0 + a1 * x1 + x2 + rng.standard_normal(shape)
    return long_frame(y=y, x1=x1, x2=x2, a0=a0, a1=a1)


def simulate_grouped_effects(
    n_units: int = 300,
    n_periods: int = 8,
    n_groups: int = 3,
    *,
    separation: float = 4.0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw random coefficients from groups of equal probability.

    ``y = a0 + a1 x + 0.5 w + e``, with `x`, `w` and `e` standard normal, except that
    the mean of `w` is the group's place: -1, 0 and 1 for three groups. The means of
    `a0` and `a1` are `separation` and a quarter of it times that place. Their standard
    deviations within a group are 0.5 and 0.3, and their correlation is 0.3.

    Parameters
    ----------
    n_units, n_periods, n_groups : int
    separation : float
        The distance between the mean intercepts of neighbouring groups.
    seed : int or Generator

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``y``, ``x``, ``w``, and the true ``group``, ``a0``, ``a1``.

    Examples
    --------
    >>> import grouppanel as gp
    >>> gp.datasets.simulate_grouped_effects()["group"].nunique()
    3
    """
    rng, shape = make_rng(seed), _shape(n_units, n_periods)
    group = rng.integers(check_count("n_groups", n_groups), size=(n_units, 1))
    place, step = group - (n_groups - 1) / 2, check_between("separation", separation)
    first, second = rng.standard_normal((2, n_units, 1))
    a0 = step * place + 0.5 * first
    a1 = step * place / 4 + 0.3 * (0.3 * first + np.sqrt(1 - 0.3**2) * second)
    x, w = rng.standard_normal(shape), place + rng.standard_normal(shape)
    y = a0 + a1 * x + 0.5 * w + rng.standard_normal(shape)
    return long_frame(y=y, x=x, w=w, group=group, a0=a0, a1=a1)


def simulate_earnings(
    n_units: int = 604,
    n_periods: int = 10,
    *,
    rho: Sequence[float] = (0.95, 0.8, 0.5),
    sigma_v: Sequence[float] = (0.05, 0.2, 0.9),
    sigma_e: Sequence[float] = (0.04, 0.15, 0.5),
    seed: Seed = 0,
) -> pd.DataFrame:
    """Draw the income dynamics of Adusumilli's section 6.1.

    ``y = 0.02 time + a + e``, where ``a = rho lag(a) + v`` starts from its stationary
    distribution. Each unit belongs to one of the groups, with equal probability.

    Parameters
    ----------
    n_units, n_periods : int
    rho, sigma_v, sigma_e : sequence of float
        Each group's persistence, and its standard deviations of `v` and `e`.
    seed : int or Generator

    Returns
    -------
    DataFrame
        ``id``, ``time``, ``y``, and the true ``group`` and ``a``.

    Examples
    --------
    >>> import grouppanel as gp
    >>> gp.datasets.simulate_earnings().shape
    (6040, 5)
    """
    rng, shape = make_rng(seed), _shape(n_units, n_periods)
    if not len(rho) == len(sigma_v) == len(sigma_e) > 0 or np.abs(rho).max() >= 1:
        raise PanelDataError(
            "rho, sigma_v and sigma_e need one value a group, with rho inside (-1, 1)."
        )
    group = rng.integers(len(rho), size=(n_units, 1))
    carry, persistent, transitory = np.array([rho, sigma_v, sigma_e])[:, group]
    a = persistent * rng.standard_normal(shape)
    a[:, :1] /= np.sqrt(1 - carry**2)
    for t in range(1, n_periods):
        a[:, t] += carry[:, 0] * a[:, t - 1]
    y = 0.02 * np.arange(n_periods) + a + transitory * rng.standard_normal(shape)
    return long_frame(y=y, group=group, a=a)
