"""The priors or posteriors of n units' d effects, in the user's units.

An effect is a coefficient of the linear index: under a gamma prior, the log of the
gamma variable.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.family import Transform
from grouppanel.gre.record import Parameters
from grouppanel.numerics.rules import Rule, gauss_hermite
from grouppanel.panel.rows import Rows


def on_rows(rows: Rows, values: FloatArray) -> FloatArray:
    """Return each row's combination of its unit's (n, d, ...) `values`."""
    if rows.Z.shape[1] == 0:  # the effects are the periods'
        return values[rows.unit, rows.period]
    return np.einsum("rq,rq...->r...", rows.Z, values[rows.unit])


def normal_cdf(
    means: FloatArray, deviations: FloatArray, points: FloatArray
) -> FloatArray:
    """Return (n, points) distribution functions; a deviation of zero gives a step."""
    from scipy.special import ndtr

    return ndtr((points - means[:, None]) / np.maximum(deviations, 1e-150)[:, None])


@dataclass(frozen=True)
class Normal:
    """Effects ``centre + root @ point``: normal, unless `masses` reweight the rule."""

    centre: FloatArray  # (n, d)
    root: FloatArray  # (n, d, d)
    rule: Rule
    masses: FloatArray | None = None  # (n, K)

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        labels: IntArray,
        centres: FloatArray,
        roots: FloatArray,
        rule: Rule,
        masses: FloatArray | None = None,
    ) -> Self:
        """Return the effects ``mean + factor @ u``, from u's centres and roots."""
        assert parameters.factors is not None
        factors = parameters.factors[labels]
        centres = parameters.means[labels] + np.einsum("nab,nb->na", factors, centres)
        return cls(centres, factors @ roots, rule, masses)

    def means(self) -> FloatArray:
        """Return the (n, d) means."""
        if self.masses is None:
            return self.centre
        shift = self.masses @ self.rule.points
        return self.centre + np.einsum("nab,nb->na", self.root, shift)

    def deviations(self) -> FloatArray:
        """Return the (n, d) standard deviations."""
        if self.masses is None:
            return np.linalg.norm(self.root, axis=2)
        gaps = self.root @ self.rule.points.T - (self.means() - self.centre)[..., None]
        return np.sqrt(np.einsum("nak,nk->na", gaps**2, self.masses))

    def draws(self) -> Iterator[tuple[FloatArray, FloatArray | float]]:
        """Yield the (n, d) effects at each point of the rule, and their weights."""
        masses = self.rule.weights if self.masses is None else self.masses.T
        for point, mass in zip(self.rule.points, masses, strict=True):
            yield self.centre + np.einsum("nab,b->na", self.root, point), mass

    def expect(self, f: Transform, base: FloatArray, rows: Rows) -> FloatArray:
        """Return each row's expectation of f(base + its share of the effects)."""
        centre, root = base + on_rows(rows, self.centre), on_rows(rows, self.root)
        if self.masses is not None:
            index = centre[:, None] + root @ self.rule.points.T
            values = f(index) if callable(f) else np.exp(f * index)
            return np.einsum("rk,rk->r", values, self.masses[rows.unit])
        spread = np.linalg.norm(root, axis=1)
        if not callable(f):
            return np.exp(f * centre + 0.5 * (f * spread) ** 2)
        line = gauss_hermite(31, 1)
        return f(centre[:, None] + spread[:, None] * line.points[:, 0]) @ line.weights

    def cdf(self, effect: int, points: FloatArray) -> FloatArray:
        """Return the distribution functions of the normals with the same moments."""
        return normal_cdf(self.means()[:, effect], self.deviations()[:, effect], points)


@dataclass(frozen=True)
class LogGamma:
    """Independent effects, each the log of a gamma variable."""

    shape: FloatArray  # (n, d)
    log_rate: FloatArray  # (n, d)
    rule: Rule

    def means(self) -> FloatArray:
        """Return the (n, d) means."""
        from scipy.special import digamma

        return digamma(self.shape) - self.log_rate

    def deviations(self) -> FloatArray:
        """Return the (n, d) standard deviations."""
        from scipy.special import polygamma

        return np.sqrt(polygamma(1, self.shape))

    def draws(self) -> Iterator[tuple[FloatArray, FloatArray | float]]:
        """Yield the (n, d) effects at each point of the rule, and their weight."""
        from scipy.special import digamma, gammaincinv, gammaln, ndtr

        # Counts repeat, and the quantile function is slow: take each shape once.
        distinct = [np.unique(column, return_inverse=True) for column in self.shape.T]
        tables = []
        for (shapes, _), levels in zip(distinct, ndtr(self.rule.points.T), strict=True):
            levels = levels[:, None]
            near_zero = (np.log(levels) + gammaln(shapes + 1)) / shapes
            quantiles = np.log(np.maximum(gammaincinv(shapes, levels), 1e-300))
            table = np.where(near_zero < -30, near_zero, quantiles)
            tables.append(table + digamma(shapes) - self.rule.weights @ table)
        for k, weight in enumerate(self.rule.weights):
            logs = [t[k, where] for t, (_, where) in zip(tables, distinct, strict=True)]
            yield np.column_stack(logs) - self.log_rate, weight

    def expect(self, f: Transform, base: FloatArray, rows: Rows) -> FloatArray:
        """Return each row's expectation of exp(f * (base + its effect))."""
        from scipy.special import poch

        assert not callable(f), "the families with a gamma prior have a log link"
        moments = np.where(self.shape + f > 0, poch(self.shape, f), np.inf)
        return np.exp(f * (base - on_rows(rows, self.log_rate))) * on_rows(
            rows, moments
        )

    def cdf(self, effect: int, points: FloatArray) -> FloatArray:
        """Return the (n, points) distribution functions of one effect."""
        from scipy.special import gammainc

        values = np.exp(np.minimum(points + self.log_rate[:, effect, None], 700))
        return gammainc(self.shape[:, effect, None], values)


Distribution = Normal | LogGamma


class Component(NamedTuple):
    """The posteriors of adjacent units, given one group for each, and their weights."""

    units: slice
    groups: IntArray
    weights: FloatArray
    posterior: Distribution


def priors(parameters: Parameters, rule: Rule) -> Distribution:
    """Return each group's prior, as the posterior of a unit without rows."""
    means, shapes = parameters.means, parameters.shapes
    if shapes is not None:
        return LogGamma(shapes, np.log(shapes) - means, rule)
    assert parameters.factors is not None
    return Normal(means, parameters.factors, rule)


def covariance_root(precision: FloatArray) -> FloatArray:
    """Return upper triangular C with ``C C'`` the inverse of each matrix."""
    return np.linalg.inv(np.linalg.cholesky(precision)).mT
