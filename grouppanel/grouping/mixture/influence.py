"""The errors of a mixture: a sandwich over all of its parameters.

Unit i's influence on the working parameters is ``psi_i = H^-1 s_i``. Its score s_i is
the average of its scores in the groups, weighted by its probabilities, and H is minus
the Hessian of the mixture. So both allow for not knowing the groups. Parameters at a
bound count as known.

An average effect is ``mean_i sum_g share_g(w_i) effect_g``. Its error has a part from
the parameters, and one from drawing the units' characteristics.

The small-sample factor is that of `cluster_factor`, times ``(N - 1) / (N - k)`` for the
k parameters that only whole units inform: each group's level, and the logit's.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.grouping.likelihood import Stage, Working
from grouppanel.grouping.mixture.objective import MixtureObjective
from grouppanel.inference.averages import Averaging
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import cluster_factor, sandwich, transform
from grouppanel.inference.delta import difference_steps, jacobian
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.numerics.spectral import Spectrum
from grouppanel.panel.weighting import take, weighted

MOST_SPREAD_PARAMS = 120  # a group's larger covariance is treated as known
FLAT = 1e-7  # of a curvature that would be usual
_NO_CHANCE = 1e-12  # of being in a group
LONE_UNIT = 1.5  # a smaller group's scores are all but zero


class Influence:
    """A mixture's influence functions, and the covariances that they give.

    `theta_at` turns working parameters into what an average's effects take. Any `gap`
    in the common and average coefficients counts as one more error.

    Attributes
    ----------
    free
        Where the parameters that count as estimated stand in the working vector.
    scales
        A change in each of those that matters, and stays within its bounds.
    """

    def __init__(
        self,
        objective: MixtureObjective,
        working: Working,
        cov_type: str,
        theta_at: Callable[[Working], Any],
        gap: FloatArray | None = None,
    ) -> None:
        self.objective, self.working, self.cov_type = objective, working, cov_type
        self.likelihood = likelihood = objective.likelihood
        self._theta_at, self._gap = theta_at, gap
        self._clusters = Clusters.of(likelihood.design)
        vector = working.vector()
        lower, upper = objective.bounds(working, Stage.FINAL)
        room = np.minimum(vector - lower, upper - vector)
        is_free = working.like(room > 1e-7 * likelihood.noise)
        if working.by_group.shape[1] - likelihood.n_means > MOST_SPREAD_PARAMS:
            is_free.by_group[:, likelihood.n_means :] = False
        self.free = np.flatnonzero(is_free.vector())
        self.point = vector[self.free]
        self.scales = np.minimum(room, likelihood.typical_changes(working))[self.free]

    def _at(self, point: FloatArray) -> Working:
        vector = self.working.vector()
        vector[self.free] = point
        return self.working.like(vector)

    @cached_property
    def _inverse(self) -> tuple[FloatArray, FloatArray]:
        """The inverse of H, and the directions (as columns) that have none."""
        compiled = self.objective.compiled(len(self.working.by_group))
        labels, precision = (
            np.zeros_like(self.objective.units),
            self.likelihood.precision,
        )

        def gradient(point: FloatArray) -> FloatArray:
            vector = self._at(point).vector()
            return compiled.evaluate(vector, labels, known=False)[1][self.free]

        steps = self.scales * 100 * precision**0.5
        H = -jacobian(gradient, self.point, steps, shorten=False)
        rounding = 1e3 * precision * len(labels)
        return curved_inverse((H + H.T) / 2, H.diagonal() * self.scales**2 > rounding)

    def _scores(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """Yield some units, and their scores in the free parameters."""
        objective, working, terms = self.objective, self.working, self.objective.terms
        n_groups, vector = len(working.by_group), working.vector()
        kernel, places = (
            self.likelihood.scorer(n_groups),
            self.working.like(np.arange(len(vector))),
        )
        # Each unit bears its part of the penalty, so that the scores add up to zero.
        penalty = terms.precisions(objective.is_penalised) * working.log_shares
        for batch in batches(len(objective.units), 3 * len(vector), IN_MEMORY):
            units = objective.units[batch]
            chances = objective.probabilities(working, units)
            scores = np.zeros((len(units), len(vector)))
            for group, chance in enumerate(chances.T):
                some = np.flatnonzero(chance > _NO_CHANCE)
                local = chance[some, None] * kernel.scores(vector, group, units[some])
                columns = np.append(places.by_group[group], places.common)
                scores[np.ix_(some, columns)] += local
            surprise = chances - terms.shares(working.log_shares, units)
            of_logit = surprise[:, :, None] * terms.standardised[units, None]
            scores[:, places.log_shares] = of_logit
            scores = weighted(scores, take(terms.weights, units))
            scores[:, places.log_shares] -= penalty / len(objective.units)
            yield units, scores[:, self.free]

    def _by_unit(self, slopes: FloatArray) -> FloatArray:
        """Return each unit's influence on ``slopes @ point``."""
        response = self._inverse[0] @ slopes.T
        influence = np.empty((len(self.objective.units), len(slopes)))
        for units, scores in self._scores():
            influence[units] = scores @ response
        return influence

    @cached_property
    def _shares(self) -> FloatArray:
        return self.objective.terms.shares(self.working.log_shares, slice(None))

    def _parameters(self, point: FloatArray) -> FloatArray:
        """Return the common parameters, the flat means and the flat logit."""
        working = self._at(point)
        common, means = self.likelihood.coefficients(working)
        logit = self.objective.terms.coefficients(working.log_shares)
        return np.concatenate([common, means.ravel(), logit.ravel()])

    @cached_property
    def _slopes(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Those of common, the average effects, the flat means and the flat logit."""
        (_, means), shares = self.likelihood.coefficients(self.working), self._shares
        at_zero = self._parameters(0 * self.point)
        slopes = np.array([self._parameters(e) for e in np.eye(len(self.point))])
        of_common, of_means, of_logit = np.split(
            (slopes - at_zero).T, np.cumsum([self.likelihood.n_common, means.size])
        )
        terms, own = self.objective.terms, shares @ means
        of_averages = np.tensordot(
            terms.mean(shares), of_means.reshape(*means.shape, -1), 1
        )
        parts = weighted(terms.standardised, terms.weights) / self._total_weight
        through_shares = [
            (mean - own).T @ (share[:, None] * parts)
            for mean, share in zip(means, shares.T, strict=True)
        ]
        of_averages[:, -self.working.log_shares.size :] += np.hstack(through_shares)
        return of_common, of_averages, of_means, of_logit

    @property
    def _total_weight(self) -> float:
        return self.likelihood.design.total(1.0, of_rows=False)

    def _own_parts(self) -> FloatArray:
        """Return each unit's influence on the average effects, given the parameters."""
        own = self._shares @ self.likelihood.coefficients(self.working)[1]
        terms = self.objective.terms
        return weighted(own - terms.mean(own), terms.weights) / self._total_weight

    def on_coefficients(self, chosen: IntArray) -> FloatArray:
        """Return each unit's influence on some of common and the average effects."""
        own = np.pad(self._own_parts(), [(0, 0), (self.likelihood.n_common, 0)])
        return self._by_unit(np.vstack(self._slopes[:2])[chosen]) + own[:, chosen]

    @property
    def _factor(self) -> float:
        if self.cov_type != "cluster":
            return 1.0
        likelihood, design = self.likelihood, self.likelihood.design
        n_effects = len(self.working.by_group) * (
            likelihood.n_means - likelihood.n_tied
        )
        count = likelihood.n_common + n_effects
        n_groups, m = self.working.log_shares.shape
        spare_units = max(design.n_units - n_groups - (n_groups - 1) * m, 1)
        factor = cluster_factor(self._clusters.count, design.nobs, count)
        return factor * (design.n_units - 1) / spare_units

    def _gap_covariance(self, slopes: FloatArray) -> FloatArray | float:
        """Return what the gap adds to that of ``slopes @ point``.

        It is taken in the formula's coefficients, and the other parameters follow them
        as they do by chance.
        """
        if self._gap is None:
            return 0.0
        size = self.likelihood.n_common + len(self.likelihood.design.z_names)
        moved, inverse = np.vstack(self._slopes[:2])[:size], self._inverse[0]
        weights = Spectrum.of(transform(moved, inverse)).inverse() @ self._gap[:size]
        return sandwich((slopes @ inverse @ moved.T @ weights)[None])

    def covariance(self) -> FloatArray:
        """Return that of common, the average effects, the flat means and the logit.

        What the data do not determine has NaN.
        """
        slopes, own = np.vstack(self._slopes), self._own_parts()
        inverse, p = self._inverse[0], self.likelihood.n_common
        averages, cov = slice(p, p + own.shape[1]), np.zeros((len(slopes),) * 2)
        if self._clusters.columns:
            influence = self._by_unit(slopes)
            influence[:, averages] += own
            cov += self._factor * self._clusters.of_units(influence)
        elif self.cov_type == "cluster":
            response = inverse @ slopes.T
            for units, scores in self._scores():
                influence = scores @ response
                influence[:, averages] += own[units]
                cov += self._factor * sandwich(influence)
        else:
            cov += transform(slopes, inverse)
            cov[averages, averages] += sandwich(own)
        cov += self._gap_covariance(slopes)
        unknown = self._is_unknown()
        cov[unknown] = cov[:, unknown] = np.nan
        return cov

    def _is_unknown(self) -> BoolArray:
        """Mark what moves along a flat direction, or belongs to one unit alone."""
        likelihood, (n_groups, _) = self.likelihood, self.working.by_group.shape

        def is_loose(slopes: FloatArray) -> BoolArray:
            along_flat = np.linalg.norm(slopes @ self._inverse[1], axis=1)
            return along_flat > 0.01 * np.linalg.norm(slopes, axis=1)

        common, averages, means, logit = map(is_loose, self._slopes)
        means = means.reshape(n_groups, -1)
        working_means = np.abs(self.working.by_group[:, : likelihood.n_means])
        means[(working_means >= likelihood.effect_limit).any(axis=1)] = True
        if np.isfinite(likelihood.effect_limit):  # an infinite mean has no average
            averages |= means.any(axis=0)
        if self.cov_type == "cluster" and likelihood.n_means:
            means[self._shares.sum(axis=0) < LONE_UNIT] = True
        return np.concatenate([common, averages, means.ravel(), logit])

    def of_averages(
        self,
        values: list[FloatArray],
        effects: Callable[[Any], list[FloatArray]],
        averaging: Averaging,
        may_jump: bool = False,
    ) -> FloatArray:
        """Return the covariance of averages of `values`, from ``d_i + J psi_i``.

        `effects` gives the values, at least roughly, at other parameters.
        """
        inverse = self._inverse[0]
        steps = difference_steps(self.point, inverse.diagonal())
        if may_jump:  # steps this long see through the jumps
            steps = 0.5 * np.sqrt(inverse.diagonal())
        J = jacobian(
            lambda point: averaging.means(effects(self._theta_at(self._at(point)))),
            self.point,
            np.minimum(steps, 0.1 * self.scales),
            shorten=False,
        )
        influence = self._by_unit(J)
        cov = self._clusters.of_units(averaging.deviations(values) + influence)
        if self.cov_type != "cluster":
            cov += transform(J, inverse) - sandwich(influence)
        return self._factor * cov + self._gap_covariance(J)


def curved_inverse(H: FloatArray, curved: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Invert H over the `curved` parameters; also return its flat unit directions."""
    spectrum = Spectrum.of(H[np.ix_(curved, curved)])
    inverse, axes = np.zeros(H.shape), np.eye(len(H))
    inverse[np.ix_(curved, curved)] = spectrum.inverse(FLAT)
    flat = axes[:, curved] @ spectrum.directions[:, spectrum.values <= FLAT]
    flat = np.hstack([flat, axes[:, ~curved]])
    return inverse, flat / np.linalg.norm(flat, axis=0)
