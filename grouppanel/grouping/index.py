"""Groups without spread, in a family whose rows depend on a linear index."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.builtin import log_weights
from grouppanel.families.family import IndexFamily
from grouppanel.grouping.kernels._index import IndexComponents
from grouppanel.grouping.labels import reported_order
from grouppanel.grouping.likelihood import (
    GroupLikelihood,
    Stage,
    Working,
    effect_limit,
    kernel_design,
)
from grouppanel.grouping.standardise import Standardisation, standard_columns
from grouppanel.numerics.spectral import semidefinite_root
from grouppanel.panel.conditioning import conditioned
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.statistics import statistics_of

_LEAST_LOG_VARIANCE = np.log(1e-14)  # of the outcome's: an exact fit, to rounding


class IndexRows(NamedTuple):
    """The standardised rows, as ``kernels/_index.pyx`` reads them.

    Least squares may replace a unit's rows by the q rows [R C] of its statistics. What
    those leave out is the same in every group, so only its total matters: the unit
    gets `within_df` times the cross-products of `within_root`.
    """

    columns: FloatArray  # (n, q + p + 1): Z, X and y
    starts: IntArray
    q: int
    n_periods: int  # that have an effect in each group
    period: IntArray | None
    offset: FloatArray | None
    weights: FloatArray | None
    has_variance: bool
    counts: IntArray  # each unit's rows, less one for an absorbed intercept
    within_df: IntArray
    within_root: FloatArray


class IndexLikelihood(GroupLikelihood):
    """A group's working parameters are its period effects, and then those on Z."""

    family: IndexFamily

    def __init__(self, design: Design, family: IndexFamily) -> None:
        design = self._read(design, family)
        self._conditioned, mixing = conditioned(design, mixes_varying=True)
        scaling = Scaling.grouped(self._conditioned)
        if not family.is_least_squares:  # the link sets the outcome's units
            shift, scale = scaling.shift.copy(), scaling.scale.copy()
            shift[-1], scale[-1] = 0.0, 1.0
            scaling = replace(scaling, shift=shift, scale=scale)
            self.effect_limit = effect_limit(self._conditioned, family, scaling)
        self.design, self.family, self.scaling = design, family, scaling
        self.scale = Standardisation.of(design, scaling).mixed_by(mixing)
        self.order = np.arange(design.n_units)
        self.n_common, self.n_means = len(design.x_names), len(design.varying_names)
        self.n_tied = int(design.entity_effects and design.varying_periods)
        self._counts = design.unit_nobs - design.entity_effects
        if family.is_least_squares:
            deviation = np.sqrt(2 * np.pi) * scaling.y_scale
            n_rows = design.total(self._counts, of_rows=False)
            self.constant = log_weights(design) / 2 - n_rows * np.log(deviation)
        can_compress = family.is_least_squares and not design.varying_periods
        self._for_search = self._statistics() if can_compress else self._rows

    def _read(self, design: Design, family: IndexFamily) -> Design:
        if family.is_least_squares:
            return design.less_offset().absorbed()
        design, self.constant = kernel_design(design, family)
        return design

    @cached_property
    def _rows(self) -> IndexRows:
        design, k = self._conditioned, self.n_common + 1
        return IndexRows(
            columns=standard_columns(design, self.scaling, slice(None)),
            starts=design.starts,
            q=self.scaling.q,
            n_periods=self.n_means - self.scaling.q,
            period=design.period,
            offset=design.offset,
            weights=design.row_weights,
            has_variance=self.family.is_least_squares,
            counts=self._counts,
            within_df=np.zeros_like(self._counts),
            within_root=np.zeros((k, k)),
        )

    def _statistics(self) -> IndexRows:
        design, q = self._conditioned, self.scaling.q
        found = statistics_of(design, scaling=self.scaling)
        each = found.E / (design.total(found.within_df, of_rows=False) or 1)
        return IndexRows(
            columns=found.as_rows(),
            starts=np.arange(design.n_units + 1) * q,
            q=q,
            n_periods=0,
            period=None,
            offset=None,
            weights=None,
            has_variance=True,
            counts=self._counts,
            within_df=found.within_df,
            within_root=semidefinite_root(each).T.copy(),
        )

    def kernel(self, n_groups: int, rough: bool = False) -> IndexComponents:
        """Return a new kernel."""
        return IndexComponents(self._for_search, self.family.kernel, n_groups)

    def scorer(self, n_groups: int) -> IndexComponents:
        """Return a new kernel on the rows themselves."""
        return IndexComponents(self._rows, self.family.kernel, n_groups)

    def start(self) -> Working:
        """Return zeros, with the outcome's level in an intercept."""
        has_variance = self.family.is_least_squares
        means, common = np.zeros(self.n_means), np.zeros(self.n_common + has_variance)
        if not has_variance:
            level, q = self.family.level(self.design), self.scaling.q
            if (intercept := self.scaling.anchor[-1]) >= q:
                common[intercept - q] = level
            elif intercept >= 0:
                means[intercept] = level
            else:
                means[: self.n_means - q] = level
        return Working(means[None], self._with_dispersion(common))

    def bounds(self, stage: Stage = Stage.FINAL) -> tuple[FloatArray, FloatArray]:
        """Keep the effects finite, and any variance positive."""
        limit = self.effect_limit
        common = np.full((2, self.n_common), [[-np.inf], [np.inf]])
        if self.family.is_least_squares:
            common = np.column_stack([common, [_LEAST_LOG_VARIANCE, np.inf]])
        common = self._with_dispersion_bounds(common)
        return np.full((2, self.n_means), [[-limit], [limit]]), common

    def coefficients(self, working: Working) -> tuple[FloatArray, FloatArray]:
        """Return the common coefficients and the groups' effects."""
        by_group = np.roll(working.by_group, self.scaling.q, axis=1)
        effects, common = self.scale.restore(by_group, working.common[: self.n_common])
        return common, effects

    def error_variances(self, working: Working) -> FloatArray | None:
        """Return the one variance, for each group."""
        if not self.family.is_least_squares:
            return None
        variance = np.exp(working.common[-1]) * self.scaling.y_scale**2
        return np.full(len(working.by_group), variance)

    def working(
        self, common: FloatArray, effects: FloatArray, variance: float | None
    ) -> Working:
        """Undo `coefficients` and `error_variances`."""
        by_group, common = self.scale.apply(effects, common)
        if variance is not None:
            common = np.append(common, np.log(variance / self.scaling.y_scale**2))
        common = self._with_dispersion(common)
        return Working(np.roll(by_group, -self.scaling.q, axis=1), common)

    def typical_changes(self, working: Working) -> FloatArray:
        """Return the error's deviation for a coefficient, and one for the rest."""
        changes = working.like(np.ones(len(working.vector())))
        if self.family.is_least_squares:
            changes.by_group[:] = changes.common[:-1] = np.exp(working.common[-1] / 2)
        return changes.vector()

    def group_order(self, working: Working) -> IntArray:
        """Return the order of all grouped results."""
        effects = self.coefficients(working)[1]
        return reported_order(self.design, self.design.varying_names, effects)
