"""Points and weights that stand for the standard normal distribution."""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray


class Rule(NamedTuple):
    """`points` (K, d), and `weights` (K,) that add up to one."""

    points: FloatArray
    weights: FloatArray


@cache
def gauss_hermite(n_points: int, size: int) -> Rule:
    """Return the product rule with `n_points` a dimension, less its far corners."""
    if n_points == 1:
        return Rule(np.zeros((1, size)), np.ones(1))
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_points)
    weights = weights / weights.sum()
    grid = np.stack(np.meshgrid(*[nodes] * size, indexing="ij"), -1).reshape(-1, size)
    products = reduce(np.multiply.outer, [weights] * size).ravel()
    kept = products >= 1e-3 * weights.min()
    return Rule(grid[kept], products[kept] / products[kept].sum())


@cache
def even_draws(n_draws: int, size: int) -> Rule:
    """Return evenly spread draws, whose first three moments are exact.

    Unlike Gauss-Hermite nodes, they also serve for functions with jumps.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    power = int(np.ceil(np.log2(max(n_draws / 2, size + 1))))
    if size == 1:
        half = ndtri((np.arange(2**power)[:, None] + 0.5) / 2 ** (power + 1))
    else:
        half = ndtri(qmc.Sobol(size, seed=0).random_base2(power))
    values, vectors = np.linalg.eigh(half.T @ half / len(half))
    half = half @ (vectors / np.sqrt(values)) @ vectors.T
    return Rule(np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half)))
