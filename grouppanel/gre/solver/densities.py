"""Densities averaged over units, and the persistence of shocks (Adusumilli, 6.1)."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.record import Parameters
from grouppanel.gre.solver.distributions import (
    Component,
    Distribution,
    Normal,
    normal_cdf,
    on_rows,
)
from grouppanel.numerics.batches import batches
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.panel.weighting import quantile, take

Cdf = Callable[[FloatArray], FloatArray]
_N_SHIFTS = 200


class Mixture(NamedTuple):
    """Normal components, and the group of each."""

    weights: FloatArray
    means: FloatArray
    deviations: FloatArray
    groups: IntArray

    def cdf(self, points: FloatArray) -> FloatArray:
        """Return the distribution function."""
        total = np.zeros(len(points))
        for some in batches(len(self.weights), len(points)):
            values = normal_cdf(self.means[some], self.deviations[some], points)
            total += self.weights[some] @ values
        return total / self.weights.sum()

    def quantile(self, level: float) -> float:
        """Return a quantile."""
        from scipy.optimize import brentq

        def excess(x: float) -> float:
            return self.cdf(np.array([x]))[0] - level

        limit = (np.abs(self.means) + 10 * self.deviations).max()
        return brentq(excess, -limit, limit, xtol=1e-12 * limit)

    def conditional_mean(self, by_group: FloatArray, value: float) -> float:
        """Return the mean of a group's parameter, among the draws equal to `value`."""
        gaps = (value - self.means) / self.deviations
        logs = np.log(np.maximum(self.weights, 1e-300) / self.deviations) - gaps**2 / 2
        weights = np.exp(logs - logs.max())
        return float(weights @ by_group[self.groups] / weights.sum())


def shock_posteriors(
    kind: str, design: Design, parameters: Parameters, components: Iterable[Component]
) -> Mixture:
    """Return the posteriors of the "persistent" or the "transitory" shocks.

    Those are the innovations between adjacent observed periods, and the errors.
    """
    parts = []
    for units, groups, weights, posterior in components:
        assert isinstance(posterior, Normal)
        span = slice(design.starts[units.start], design.starts[units.stop])
        unit = design.unit[span] - units.start
        rows = replace(Rows.of(design).take(span), unit=unit)
        effects, roots = posterior.means(), on_rows(rows, posterior.root)
        if kind == "transitory":
            means = design.y[span] - rows.linear_index(parameters.common, effects, unit)
            deviations = np.sqrt(rows.relative_variances / design.weight_scale)
            means, roots = means / deviations, (roots.T / deviations).T
        else:
            assert parameters.rho is not None
            steps = np.diff(design.period_steps[rows.period])
            now = 1 + np.flatnonzero((np.diff(unit) == 0) & (steps == 1))
            unit, gaps = unit[now], on_rows(rows, effects - parameters.means[groups])
            rho = parameters.rho[groups[unit]]
            means = gaps[now] - rho * gaps[now - 1]
            roots = roots[now] - rho[:, None] * roots[now - 1]
        parts.append(
            (weights[unit], means, np.linalg.norm(roots, axis=1), groups[unit])
        )
    return Mixture(*map(np.concatenate, zip(*parts, strict=True)))


def prior_cdf(
    priors: Distribution,
    labels: IntArray,
    shares: FloatArray,
    effect: int,
    shifts: FloatArray,
    weights: FloatArray | None,
    points: FloatArray,
) -> FloatArray:
    """Return one effect's distribution function, averaged over shifted priors."""
    if not shifts.any():
        return shares @ priors.cdf(effect, points)
    # Some quantiles of the shifts of a group's members stand for them all.
    levels = (np.arange(_N_SHIFTS) + 0.5) / _N_SHIFTS
    members = ((labels == g) | (g not in labels) for g in range(len(shares)))
    quantiles = np.transpose(
        [quantile(shifts[each], levels, take(weights, each)) for each in members]
    )
    cdfs = [shares @ priors.cdf(effect, points - at[:, None]) for at in quantiles]
    return np.mean(cdfs, axis=0)


def posterior_cdf(
    components: Iterable[Component], effect: int, shifts: FloatArray, points: FloatArray
) -> FloatArray:
    """Return one effect's distribution function, averaged over shifted posteriors."""
    total, n_units = np.zeros(len(points)), 0.0
    for units, _, weights, posterior in components:
        n_units += weights.sum()
        for some in batches(len(points), len(weights), multiple=16):
            total[some] += weights @ posterior.cdf(
                effect, points[some] - shifts[units, None]
            )
    return total / n_units


def default_grid(cdf: Cdf, means: FloatArray, deviations: FloatArray) -> FloatArray:
    """Return points that cover all but the far tails of a mixture."""
    size = max(np.abs(means).max(), deviations.max(), 1e-9)
    margin = 0.05 * np.ptp(means) or 1e-3 * size
    low, high = (means - 8 * deviations).min(), (means + 8 * deviations).max()
    wide = np.linspace(low - margin, high + margin, 4001)
    first, last = np.searchsorted(cdf(wide), [0.001, 0.999]).clip(1, 4000)
    low, high = wide[first - 1], wide[last]
    return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 201)


def density(cdf: Cdf, grid: FloatArray) -> FloatArray:
    """Return the mean density around each point, so a point mass shows as a spike."""
    middles = (grid[1:] + grid[:-1]) / 2
    edges = np.hstack([2 * grid[0] - middles[0], middles, 2 * grid[-1] - middles[-1]])
    return np.maximum(np.diff(cdf(edges)), 0.0) / np.diff(edges)
