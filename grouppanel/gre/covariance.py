"""Errors from the integrated likelihood: the sandwich of Adusumilli's appendix D.

Unit i's influence on the working parameters is ``psi_i = H^-1 s_i``, where s_i is its
score and H minus the Hessian. Under variational Bayes these are the bound's, so they
allow for the uncertainty about the groups. Parameters at a bound count as known.

Where the library chose the groups, H also loses the information that is missing because
they are unknown (Louis, 1982): each unit's covariance of its scores over the groups
that it may be in. That is Pollard's (1982) term for the units near a boundary, with the
logistic density of their log odds as its kernel.

For a Gaussian outcome, the block of H between the coefficients and the variances is
taken at its expectation, zero, as in lme4 and `MixedCoefREML`. In the mixture that
variational Bayes fits it is not zero, and stays.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.gre.record import Fit, Parameters
from grouppanel.gre.solver.eamp import Objective
from grouppanel.grouping.likelihood import Stage
from grouppanel.grouping.mixture.influence import MOST_SPREAD_PARAMS, curved_inverse
from grouppanel.inference.averages import Averaging
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import cluster_factor, sandwich, transform
from grouppanel.inference.delta import difference_steps, jacobian
from grouppanel.numerics.batches import IN_CACHE, IN_MEMORY, batches
from grouppanel.panel.weighting import take, weighted

_NO_CHANCE = 1e-12  # of being in a group
_MOST_MISSING = 0.95  # beyond which the objective is too flat for a sandwich


class Influence:
    """A fit's influence functions, and the covariances that they give.

    Attributes
    ----------
    point, places
        The working vector less any very large covariances, and where it stands in that.
    local, means, common
        The numbers within `point` of each group's local parameters, of its means, and
        of the common coefficients.
    room
        Each parameter's distance from its nearer bound.
    """

    def __init__(self, objective: Objective, fit: Fit) -> None:
        self.objective, self.fit = objective, fit
        self.likelihood = likelihood = objective.likelihood
        self.working = working = likelihood.working(fit.parameters)
        self.is_soft = fit.hyperprior is not None
        self.errors = fit.options.errors
        self.clusters, self.weights = Clusters.of(likelihood.design), fit.unit_weights
        is_gaussian = likelihood.assumptions.family.is_least_squares
        self.is_orthogonal = is_gaussian and not (self.is_soft or self.errors.is_legacy)

        layout, kept = likelihood.layout, np.ones(working.by_group.shape[1], dtype=bool)
        if layout.n_params - layout.n_means > MOST_SPREAD_PARAMS:
            kept[layout.n_means : layout.n_params] = False
        self.kept_local = np.append(kept, np.ones(len(working.common), dtype=bool))
        numbers = working.like(np.arange(len(working.vector())))
        numbers = numbers._replace(by_group=numbers.by_group[:, kept])
        self.places = numbers.vector().astype(np.intp)  # in the working vector
        self.point = working.vector()[self.places]
        by_group, common, _ = numbers.like(np.arange(len(self.point)))
        self.local = np.hstack([by_group, np.tile(common, (len(by_group), 1))])
        self.means = by_group[:, : layout.n_means]
        self.common = common[: likelihood.n_common]
        self.is_variance = np.ones(len(self.point), dtype=bool)
        self.is_variance[self.means] = self.is_variance[self.common] = False
        # A unit has one group, so one evaluation serves a parameter of every group.
        self.together = None if self.is_soft else by_group

        lower, upper = objective.bounds(working, Stage.FINAL)[:, self.places]
        self.room = np.minimum(self.point - lower, upper - self.point).clip(0)

    def _vector(self, point: FloatArray) -> FloatArray:
        vector = self.working.vector()
        vector[self.places] = point
        return vector

    @cached_property
    def _scales(self) -> FloatArray:
        """Coefficients move on the scale of the noise, and a variance on its own."""
        scales = np.minimum(self.room, self.likelihood.noise**0.5)
        scales[len(scales) - len(self.working.log_shares) :] = 1.0
        return np.where(self.room > 1e-7 * self.likelihood.noise, scales, 0.0)

    @cached_property
    def _hessian(self) -> FloatArray:
        """Minus the Hessian, by central differences of the exact gradient."""
        compiled = self.objective.compiled(len(self.local))
        labels = self.fit.labels[self.objective.units]

        def gradient(point: FloatArray) -> FloatArray:
            vector = self._vector(point)
            _, total, local = compiled.evaluate(vector, labels, known=not self.is_soft)
            if self.is_soft:
                return total[self.places]
            by_group = np.zeros((len(local), len(point)))
            np.put_along_axis(by_group, self.local, local[:, self.kept_local], axis=1)
            return by_group

        steps = self._scales * 100 * self.likelihood.precision**0.5
        hessian = jacobian(gradient, self.point, steps, self.together, shorten=False)
        return -(hessian + hessian.T) / 2

    def _missing_information(self) -> tuple[FloatArray, FloatArray]:
        """Return that covariance's sum, and the slopes of the groups' sizes."""
        n_groups, size = len(self.local), len(self.point)
        kernel, vector = self.likelihood.kernel(n_groups), self.working.vector()
        missing, slopes = np.zeros((size, size)), np.zeros((n_groups, size))
        for batch in batches(len(self.objective.units), size * n_groups, IN_MEMORY):
            units = self.objective.units[batch]
            chances = self.objective.probabilities(self.working, units).T[:, :, None]
            scores = np.zeros((n_groups, len(units), size))
            for group, numbers in enumerate(self.local):
                local = kernel.scores(vector, group, units)[:, self.kept_local]
                scores[group][:, numbers] = np.where(
                    chances[group] > _NO_CHANCE, local, 0
                )
            scores -= (chances * scores).sum(axis=0)
            if self.weights is not None:
                chances = chances * self.weights[units, None]
            missing += sandwich((np.sqrt(chances) * scores).reshape(-1, size))
            slopes += (chances * scores).sum(axis=1)
        return missing, slopes

    @cached_property
    def _inverses(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        """`_inverse`, and the slopes of the groups' sizes if H allows for them."""
        plain = self._invert(self._hessian)
        if self.fit.options.is_default and len(self.local) > 1:
            missing, slopes = self._missing_information()
            # The share of the information in each direction that is missing.
            if np.linalg.eigvals(plain[0] @ missing).real.max() < _MOST_MISSING:
                flatter = np.eye(len(missing)) - plain[0] @ missing
                inverse: FloatArray = np.linalg.solve(flatter, plain[0]).astype(float)
                return inverse, plain[1], slopes
        return *plain, None

    @property
    def allows_for_classification(self) -> bool:
        """Whether the errors allow for the groups being estimated."""
        return self._inverses[2] is not None

    @property
    def _inverse(self) -> tuple[FloatArray, FloatArray]:
        return self._inverses[:2]

    def _invert(self, H: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the inverse of H, and the directions (as columns) that have none."""
        if self.is_orthogonal:
            H = np.where(self.is_variance[:, None] == self.is_variance, H, 0.0)
        rounding = 1e3 * self.likelihood.precision * len(self.fit.labels)
        curved = np.diag(H) * self._scales**2 > rounding
        return curved_inverse(H, curved)

    @property
    def _factor(self) -> float:
        if self.errors.cov_type != "cluster" or self.errors.is_legacy:
            return 1.0
        design, n_coefficients = self.likelihood.design, np.sum(~self.is_variance)
        return cluster_factor(self.clusters.count, design.nobs, n_coefficients)

    def _scores(self) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
        """Yield some units, the numbers of some columns, and those columns.

        The scores are followed by a column for each group: the units' memberships.
        """
        n_groups, size = len(self.local), len(self.point)
        kernel, vector = self.likelihood.kernel(n_groups), self.working.vector()
        width = max(size if self.is_soft else 0, len(self.kept_local))
        for batch in batches(len(self.objective.units), width, 2 * IN_CACHE):
            units = self.objective.units[batch]
            if not self.is_soft:
                for group, numbers in enumerate(self.local):
                    members = units[self.fit.labels[units] == group]
                    scores = kernel.scores(vector, group, members)[:, self.kept_local]
                    scores = np.column_stack([scores, np.ones(len(members))])
                    scores = weighted(scores, take(self.weights, members))
                    yield members, np.append(numbers, size + group), scores
                continue
            weights = self.objective.probabilities(self.working, units)
            scores = np.zeros((len(units), size))
            scores[:, -n_groups:] = weights - self.fit.shares
            for group, numbers in enumerate(self.local):
                local = kernel.scores(vector, group, units)[:, self.kept_local]
                scores[:, numbers] += weights[:, [group]] * local
            scores = weighted(np.hstack([scores, weights]), take(self.weights, units))
            yield units, np.arange(size + n_groups), scores

    def _bread(self) -> FloatArray:
        """Return the map from `_scores` to influence on `point` and the sizes."""
        size, slopes = len(self.point), self._inverses[2]
        bread = np.eye(size + len(self.local))
        bread[:size, :size] = self._inverse[0]
        if slopes is not None:
            bread[size:, :size] = slopes @ self._inverse[0]
        return bread

    def _slopes(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the slopes in those of common, the average effects and the means."""
        means, shares = self.fit.parameters.means, self.fit.shares
        (n_groups, d), size = means.shape, len(self.point)
        basis, slots = self.likelihood.scale.basis, self.likelihood.layout.mean_slots
        by_mean = basis[:, :d] @ (slots[:, None] == np.arange(self.means.shape[1]))
        slopes = np.zeros((n_groups, len(basis), size + n_groups))  # of [means, common]
        slopes[..., self.common] = basis[:, d:]
        for group, numbers in enumerate(self.means):
            slopes[group][:, numbers] = by_mean
        of_average = np.tensordot(shares, slopes[:, :d], 1)
        n_units = self.likelihood.design.total(1.0, of_rows=False)
        of_average[:, size:] = (means - shares @ means).T / n_units
        return slopes[0, d:], of_average, slopes[:, :d].reshape(-1, size + n_groups)

    def _by_unit(self, response: FloatArray) -> FloatArray:
        """Return each unit's `_scores` times `response`."""
        influence = np.zeros((len(self.fit.labels), response.shape[1]))
        for units, columns, scores in self._scores():
            influence[units] = scores @ response[columns]
        return influence

    def on_coefficients(self, chosen: IntArray) -> FloatArray:
        """Return each unit's influence on some of common and the average effects."""
        return self._by_unit((np.vstack(self._slopes()[:2])[chosen] @ self._bread()).T)

    def of_coefficients(self) -> FloatArray:
        """Return the covariance of common, the average effects, and the flat means.

        What the data do not determine has NaN.
        """
        size, bread = len(self.point), self._bread()
        meat = np.zeros_like(bread)
        for _, columns, scores in self._scores():
            meat[np.ix_(columns, columns)] += sandwich(scores)
        if self.errors.cov_type == "nonrobust" and self.allows_for_classification:
            meat[:size, :size] = self._hessian
        cov = transform(bread, meat)
        if self.errors.cov_type == "nonrobust" and not self.allows_for_classification:
            cov[:size, :size] = self._inverse[0]
        of_common, _, of_means = slopes = self._slopes()
        if self.clusters.columns:
            influence = self._by_unit((np.vstack(slopes) @ bread).T)
            cov = self._factor * self.clusters.of_units(influence)
        else:
            cov = self._factor * transform(np.vstack(slopes), cov)
        unknown = self._is_unknown(of_common[:, :size], of_means[:, :size])
        cov[unknown] = cov[:, unknown] = np.nan
        return cov

    def _is_unknown(self, of_common: FloatArray, of_means: FloatArray) -> BoolArray:
        """Mark the coefficients with no error, given their slopes in the parameters."""
        slopes, n_units = np.vstack([of_common, of_means]), len(self.fit.labels)
        along_flat = np.linalg.norm(slopes @ self._inverse[1], axis=1)
        is_loose = along_flat > 0.01 * np.linalg.norm(slopes, axis=1)
        common, means = np.split(is_loose, [len(of_common)])
        means = means.reshape(len(self.local), -1)
        # A mean that ran off towards infinity takes the average with it.
        far = np.abs(self.point[self.means]) > self.likelihood.effect_limit / 5
        averages = means[far.any(axis=1)].any(axis=0)
        is_clustered = self.errors.cov_type == "cluster"
        if is_clustered and self.means.size:  # a lone unit's scores are zero
            sizes: np.ndarray = self.fit.shares * n_units
            if self.weights is not None:
                sizes = np.bincount(self.fit.labels, minlength=len(sizes))
            means[sizes < 1.5] = True
        unknown = np.concatenate([common, averages, means.ravel()])
        return unknown | (is_clustered and n_units < 2)

    def of_averages(
        self,
        values: list[FloatArray],
        effects: Callable[[Parameters], list[FloatArray]],
        averaging: Averaging,
        may_jump: bool,
    ) -> FloatArray:
        """Return the covariance of averages of `values`, from ``d_i + J psi_i``.

        `effects` gives the values, at least roughly, at other parameters.
        """
        inverse, labels = self._inverse[0], self.fit.labels[averaging.unit]

        def by_group(point: FloatArray) -> FloatArray:
            moved = values
            if point is not self.point:
                working = self.working.like(self._vector(point))
                moved = effects(self.likelihood.parameters(working))
            return averaging.by_group(moved, labels, len(self.local))

        steps = difference_steps(self.point, np.diag(inverse))
        if may_jump or self.errors.is_legacy:  # steps this long see through the jumps
            steps = 0.5 * np.sqrt(np.diag(inverse))
        typical = self.likelihood.typical_changes(self.working)[self.places]
        steps = np.minimum(steps, 0.1 * np.minimum(self.room, typical))
        J = jacobian(by_group, self.point, steps, self.together, shorten=False)
        if self.is_orthogonal and not self.likelihood.design.varying_periods:
            J[:, self.is_variance] += self._recentring(J)
        influence = self._by_unit(np.pad(inverse @ J.T, [(0, len(self.local)), (0, 0)]))
        cov = self.clusters.of_units(averaging.deviations(values) + influence)
        if self.errors.cov_type == "nonrobust" and not self.errors.is_legacy:
            cov += transform(J, inverse) - sandwich(influence)
        return self._factor * cov

    def _recentring(self, J: FloatArray) -> FloatArray:
        """Return the change in J that matches the zero block of H.

        A group's posterior means average ``mean + Cov s / n``, for its total score s in
        the mean. Through the same block, they move with the variances, but not in
        expectation. So each variance is moved together with the means that offset it.
        """
        H, change = self._hessian, np.zeros((len(J), self.is_variance.sum()))
        _, factors, _ = self.likelihood.standardised(self.fit.parameters)
        sizes = np.bincount(self.fit.labels, self.weights)
        for means, factor, size in zip(self.means, factors, sizes, strict=True):
            fall = factor @ factor.T @ H[means] / size
            rise = np.eye(len(means)) - fall[:, means]
            change += J[:, means] @ np.linalg.pinv(rise) @ fall[:, self.is_variance]
        return change
