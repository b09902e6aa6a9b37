"""Gaussian outcomes, with random coefficients or with one effect a period.

With effects ``mean + L u``, a unit's errors over their deviation are ``e = A u`` plus
standard normal noise. So u's posterior has the precision ``I + A'A``, and its mean is
the inverse of that times ``A'e``.
"""

from dataclasses import replace

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.builtin import log_weights
from grouppanel.gre.kernels._coefficients import CoefficientIntegrals
from grouppanel.gre.kernels._integrals import Integrals
from grouppanel.gre.kernels._paths import PathIntegrals
from grouppanel.gre.options import Assumptions
from grouppanel.gre.record import Parameters
from grouppanel.gre.solver.distributions import Normal, covariance_root
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.grouping.likelihood import Stage, Working
from grouppanel.numerics.batches import batches
from grouppanel.numerics.elimination import invert
from grouppanel.numerics.rules import Rule
from grouppanel.panel.design import Design
from grouppanel.panel.statistics import statistics_of
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import take_units

# A group that fits its members exactly has an infinite likelihood, so a group's error
# variance may not fall below this share of the panel's.
_VARIANCE_FLOOR = 1e-3
_LEAST_COMMON_VARIANCE = 1e-6  # likewise
_ROWS_FOR_NOISE = 50_000


class Gaussian(IntegratedLikelihood):
    """The error variance is the last of a group's parameters, or of the common ones."""

    def __init__(self, design: Design, assumptions: Assumptions) -> None:
        super().__init__(design.less_offset().absorbed(), assumptions)
        n_rows = design.total(design.unit_nobs - design.entity_effects, of_rows=False)
        self.constant = -n_rows * np.log(np.sqrt(2 * np.pi) * self.scaling.y_scale)
        self.sum_only = assumptions.identifies_only_sum(design)
        self.variance_by_group = assumptions.variance == "group" and not self.sum_only

    @property
    def variance_floor(self) -> float:
        """The least standardised error variance of a group."""
        return _VARIANCE_FLOOR * self.noise

    def is_at_floor(self, working: Working) -> BoolArray:
        """Mark the groups whose error variance, or that of the sum, is at the floor."""
        if self.sum_only:
            variances = self.layout.principal_variances(working.by_group)
            return variances.min(axis=1) < 1e-3 * self.variance_floor
        is_low = working.by_group[:, -1] < 1.001 * self.variance_floor
        return is_low & self.variance_by_group

    def has_no_noise(self, working: Working) -> bool:
        """Say whether an estimated, common error variance has all but vanished."""
        if self.assumptions.variance != "common" or self.sum_only:
            return False
        return bool(working.common[-1] < 10 * _LEAST_COMMON_VARIANCE * self.noise)

    def _with_variances(self, working: Working, variances: FloatArray) -> Working:
        by_group, common, log_shares = working
        if self.variance_by_group:
            return Working(np.column_stack([by_group, variances]), common, log_shares)
        return Working(by_group, np.append(common, variances[0]), log_shares)

    def start(self) -> Working:
        """Return a start for one group."""
        prior = np.append(np.zeros(self.layout.n_means), self.layout.start(0.6))
        working = Working(prior[None], np.zeros(self.n_common))
        return self._with_variances(working, np.array([min(self.noise**0.5, 0.5)]))

    def bounds(self, stage: Stage = Stage.FINAL) -> tuple[FloatArray, FloatArray]:
        """Add the bounds of the error variance."""
        by_group, common = super().bounds(stage)
        if self.variance_by_group:
            return np.column_stack([by_group, [self.variance_floor, np.inf]]), common
        if not isinstance(given := self.assumptions.variance, str):
            limits = [given / self.design.weight_scale / self.scaling.y_scale**2] * 2
        elif self.sum_only and stage is not Stage.FIXED_EFFECTS:
            limits = [self.variance_floor] * 2
        else:
            limits = [_LEAST_COMMON_VARIANCE * self.noise, np.inf]
        return by_group, np.column_stack([common, limits])

    def parameters(self, working: Working) -> Parameters:
        """Add the error variances."""
        last = working.by_group[:, -1] if self.variance_by_group else working.common[-1]
        variances = np.full(len(working.by_group), last * self.scaling.y_scale**2)
        return replace(super().parameters(working), error_variances=variances)

    def working(self, parameters: Parameters) -> Working:
        """Undo `parameters`."""
        variances = self._variances(parameters)
        return self._with_variances(super().working(parameters), variances)

    def _variances(self, parameters: Parameters) -> FloatArray:
        assert parameters.error_variances is not None
        return parameters.error_variances / self.scaling.y_scale**2


def _residual_variance(products: FloatArray, df: float) -> float:
    """Return that of the last standardised column, given their cross-products."""
    p = len(products) - 1
    if df - p < 1:
        return 1.0
    inverse = invert(products[:p, :p], np.full(p, float(df)))
    squares = products[p, p] - products[p, :p] @ inverse @ products[:p, p]
    # With no noise within units, the floors must still be above rounding.
    return float(np.clip(squares / (df - p), 1e-8, 1.0))


class Coefficients(Gaussian):
    """Random coefficients, on the statistics of ``panel/statistics.py``."""

    def __init__(self, design: Design, assumptions: Assumptions) -> None:
        super().__init__(design, assumptions)
        design = self.conditioned.design
        self.statistics = statistics = statistics_of(
            design,
            scaling=self.scaling,
            demean=design.entity_effects,
            keep="E_roots",
        )
        assert statistics.E_roots is not None
        self.root_starts = statistics.root_starts
        self.constant += log_weights(design) / 2
        df, k = design.total(statistics.within_df, of_rows=False), self.n_common + 1
        roots = statistics.E_roots
        if design.unit_weights is not None:
            sizes = np.diff(self.root_starts)
            roots = weighted(roots, np.repeat(np.sqrt(design.unit_weights), sizes))
        # A root of E for one degree of freedom. E itself would lose half the digits.
        self.pooled_root = np.zeros((k, k))
        for rows in batches(len(roots), k, multiple=k):
            stacked = np.vstack([self.pooled_root, roots[rows]])
            self.pooled_root[:] = np.linalg.qr(stacked, mode="r")
        self.pooled_root /= np.sqrt(df or 1)
        self.noise = _residual_variance(statistics.E, df)

    def kernel(self, n_groups: int, rough: bool = False) -> Integrals:
        """Return a new kernel."""
        return CoefficientIntegrals(
            self.layout,
            n_groups,
            self.statistics,
            root_starts=self.root_starts,
            pooled_root=self.pooled_root,
            variance_by_group=self.variance_by_group,
        )

    def posterior(
        self, parameters: Parameters, units: slice, labels: IntArray, rule: Rule
    ) -> Normal:
        """Return the posteriors of adjacent `units`, given their groups."""
        means, factors, common = self.standardised(parameters)
        deviations = np.sqrt(self._variances(parameters))[labels]
        R = self.statistics.R[..., units] / deviations
        errors = np.append(-common, 1.0) @ self.statistics.C[..., units] / deviations
        errors -= np.einsum("abn,nb->an", R, means[labels])
        A = R.transpose(2, 0, 1) @ factors[labels]
        roots = covariance_root(np.eye(self.layout.size) + A.mT @ A)
        whitened = np.einsum("nab,an->nb", A @ roots, errors)
        centres = np.einsum("nab,nb->na", roots, whitened)
        return Normal.of(parameters, labels, centres, roots, rule)


class Paths(Gaussian):
    """One effect a period; units are visited by their *pattern* of periods."""

    def __init__(self, design: Design, assumptions: Assumptions) -> None:
        super().__init__(design, assumptions)
        assert design.period is not None
        self.period = design.period
        self.columns = self.standard_columns()
        seen = np.zeros((design.n_units, design.n_periods), dtype=bool)
        seen[np.repeat(self.order, design.counts), self.period] = True
        packed, precisions = np.packbits(seen, axis=1), None
        if design.weights is not None:
            precisions = np.zeros(seen.shape)
            precisions[seen] = design.weights
            packed = precisions.view(np.uint8)
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, firsts, self.patterns = np.unique(
            keys, return_index=True, return_inverse=True
        )
        self.seen = seen[firsts]
        self.precisions = self.seen if precisions is None else precisions[firsts]
        self.order = np.argsort(self.patterns, kind="stable")
        self.noise = self._difference_noise()

    def _difference_noise(self) -> float:
        """Return half the variance of y's changes, net of X's and the period's."""
        design = self.design
        units = np.arange(0, design.n_units, 1 + design.n_rows // _ROWS_FOR_NOISE)
        rows, starts = take_units(design.starts, units)
        rows = np.delete(rows, starts[:-1])  # those that follow another of their unit
        changes, period = self.columns[rows] - self.columns[rows - 1], self.period[rows]
        sizes = np.maximum(np.bincount(period), 1)
        for column in changes.T:
            column -= (np.bincount(period, column) / sizes)[period]
        return _residual_variance(changes.T @ changes / 2, len(rows) - len(sizes))

    def kernel(self, n_groups: int, rough: bool = False) -> Integrals:
        """Return a new kernel."""
        return PathIntegrals(
            self.layout,
            n_groups,
            self.columns,
            starts=self.design.starts,
            period=self.period,
            patterns=self.patterns,
            weights=self.design.weights,
            variance_by_group=self.variance_by_group,
        )

    def posterior(
        self, parameters: Parameters, units: slice, labels: IntArray, rule: Rule
    ) -> Normal:
        """Return the posteriors; units of one pattern and group share a covariance."""
        means, factors, common = self.standardised(parameters)
        variances = self._variances(parameters)
        rows = slice(self.design.starts[units.start], self.design.starts[units.stop])
        seen = self.seen[self.patterns[units]]
        errors = np.zeros(seen.shape)
        errors[seen] = self.columns[rows] @ np.append(-common, 1) - means[labels][seen]
        errors *= self.precisions[self.patterns[units]]

        keys = self.patterns[units] * len(variances) + labels
        kinds, kind = np.unique(keys, return_inverse=True)
        pattern, group = np.divmod(kinds, len(variances))
        weights = np.sqrt(self.precisions[pattern] / variances[group, None])
        A = weights[..., None] * factors[group]
        roots = factors[group] @ covariance_root(np.eye(self.layout.size) + A.mT @ A)
        gains = roots @ roots.mT / variances[group, None, None]
        shifts = self.scaling.y_scale * np.einsum("nab,nb->na", gains[kind], errors)
        roots *= self.scaling.y_scale
        return Normal(parameters.means[labels] + shifts, roots[kind], rule)
