"""The fixed-effects estimator, and the corrections of its bias in short panels."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.fixedeffects import instruments
from grouppanel.fixedeffects.index import IndexProfiler
from grouppanel.fixedeffects.likelihood import LikelihoodProfiler
from grouppanel.fixedeffects.profile import Profile, Profiler
from grouppanel.fixedeffects.solution import Linearised, Solution
from grouppanel.inference import cr2
from grouppanel.inference.clusters import Clusters
from grouppanel.inference.covariance import (
    cluster_factor,
    inflated,
    sandwich,
    transform,
)
from grouppanel.numerics.elimination import invert
from grouppanel.panel import levels
from grouppanel.panel.design import Design
from grouppanel.panel.dynamics import lagged_outcomes
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import weighted

# A correction that takes more than this share of the estimates overshoots.
_LARGEST_CORRECTION = 0.4
_JACKKNIFE_REMAINDER = 1.4
_MAX_STEPS = 30
_TOLERANCE, _ROUGH_TOLERANCE = 1e-12, 1e-2  # on a step's square, in standard errors


class NoWithinVariation(PanelDataError):
    """No unit has rows to spare for an effect of its own."""


class Half(NamedTuple):
    """One half panel of the jackknife."""

    weight: float
    rows: BoolArray
    units: IntArray
    solution: Solution


def has_analytical_bias(design: Design, family: Any) -> bool:
    """Say whether a static model has a bias that ``"analytical"`` corrects."""
    if isinstance(family, UserFamily) or family.has_identity_link or family.is_duration:
        return False
    return not (family.has_free_intercepts and design.z_names == (INTERCEPT,))


def needed_correction(design: Design, family: Any) -> str | None:
    """Return the correction that a model needs, whether or not the panel allows it."""
    lagged = set(lagged_outcomes(design)) - set(instruments.endogenous(design))
    if lagged or isinstance(family, UserFamily):
        return "jackknife"
    if has_analytical_bias(design, family):
        return "analytical"
    return None if family.has_free_intercepts else "jackknife"


def best_correction(design: Design, family: Any) -> str | None:
    """Return that correction, or what can be done in its place."""
    needed = needed_correction(design, family)
    needs_order = isinstance(family, UserFamily) or lagged_outcomes(design)
    width = len(family.effect_names(design)) + design.entity_effects
    can_split = design.unit_nobs.max() >= 2 * (width + 1)
    if needed != "jackknife" or (
        can_split and not (needs_order and design.periods is None)
    ):
        return needed
    return "analytical" if has_analytical_bias(design, family) else None


def _profiler(design: Design, family: Any) -> Profiler:
    kind = LikelihoodProfiler if isinstance(family, UserFamily) else IndexProfiler
    return kind(design, family)


def _is_sound(corrected: Profile, plain: Profile) -> bool:
    """Say whether corrected estimates leave all as estimable as before."""
    is_kept = (corrected.bread.diagonal() != 0) >= (plain.bread.diagonal() != 0)
    squares = (corrected.influence**2).sum() + corrected.loglike
    return bool(is_kept.all() and np.isfinite(squares**2))


def _root_of_corrected_score(
    profiler: IndexProfiler, profile: Profile, plain: Profile
) -> Profile | None:
    """Iterate from `profile`; None if that runs off."""
    for _ in range(_MAX_STEPS):
        gradient = (profile.scores - profiler.bias(profile).scores).sum(axis=0)
        step = profile.bread @ gradient
        if gradient @ step < _TOLERANCE:
            break
        profile = profiler.at(profile.common + step, profile)
        if not _is_sound(profile, plain):
            return None
    return profile if gradient @ step < _ROUGH_TOLERANCE else None


@dataclass(frozen=True)
class FixedEffects:
    """The estimates on a ``grouped()`` design without period effects in the bar.

    With `may_iterate`, an analytical correction that is too large to be made in one
    step gives way to the root of the corrected score.
    """

    design: Design
    family: Any
    correction: str | None = None
    may_iterate: bool = False

    @cached_property
    def clusters(self) -> Clusters:
        """Those of the errors."""
        return Clusters.of(self.design)

    @cached_property
    def plain(self) -> Solution:
        """The estimates before any correction."""
        solution = Solution.maximum(_profiler(self.design, self.family))
        if not solution.estimated.any():
            raise NoWithinVariation(
                "No unit has a finite estimate of its own effects: each has one "
                "outcome, or is predicted perfectly."
            )
        return solution

    @cached_property
    def halves(self) -> list[Half]:
        """The half panels that the jackknife fits, if it is the correction."""
        design, halves = self.design, []
        if self.correction == "jackknife":
            for rows, weight in design.half_panels():
                profiler = _profiler(design.take_rows(rows), self.family)
                units = np.flatnonzero(np.bincount(design.unit[rows]))
                halves.append(Half(weight, rows, units, Solution.maximum(profiler)))
        return halves

    @cached_property
    def solution(self) -> Solution:
        """The estimates, given the corrected common parameters."""
        if self.correction is None:
            return self.plain
        found = self._jackknife() if self.halves else self._analytical[0]
        return replace(found, is_corrected=True)

    @property
    def is_iterated(self) -> bool:
        """Whether the estimates are the root of the corrected score."""
        return self.correction == "analytical" and self._analytical[1]

    @property
    def converged(self) -> bool:
        """Whether every maximum was reached."""
        fits = self.plain, *(half.solution for half in self.halves)
        parts = [part for f in fits for part in (f.profile, f.profiler.projection)]
        return all(part.converged for part in parts if part is not None)

    @cached_property
    def _analytical(self) -> tuple[Solution, bool]:
        """Subtract the estimated bias; the errors are those at the corrected values."""
        profiler, plain = self.plain.profiler, self.plain.profile
        assert isinstance(profiler, IndexProfiler)
        with np.errstate(all="ignore"):  # in a tiny panel the correction can be wild
            bias = profiler.bias(plain).common
            sizes = [each @ plain.hessian @ each for each in (bias, plain.common)]
            is_large = sizes[0] > _LARGEST_CORRECTION**2 * sizes[1]
            one_step = profiler.at(plain.common - bias, plain)
            root = None
            if self.may_iterate and is_large:
                start = one_step if _is_sound(one_step, plain) else plain
                root = _root_of_corrected_score(profiler, start, plain)
            overshoots = self.may_iterate and sizes[0] > sizes[1]
            if root is None and (overshoots or not _is_sound(one_step, plain)):
                return self.plain, False
        profile = replace(root or one_step, infinite=plain.infinite)
        shares = weighted(np.ones((len(plain.effects), 1)), self.design.unit_weights)
        influence = profile.influence
        influence = influence - shares / shares.sum() * influence.sum(axis=0)
        return Solution(profiler, profile, influence), root is not None

    @property
    def correction_failed(self) -> bool:
        """Whether the analytical correction ran off, and so was left out."""
        return self.correction == "analytical" and self._analytical[0] is self.plain

    @cached_property
    def _in_every_half(self) -> BoolArray:
        fits = self.plain, *(half.solution for half in self.halves)
        return np.all([fit.profile.is_within for fit in fits], axis=0)

    @cached_property
    def _spillover(self) -> FloatArray:
        """Return how all the common parameters follow those that the halves estimate.

        The rest, such as period dummies, maximise the likelihood given those.
        """
        profile, chosen = self.plain.profile, self._in_every_half
        rest = (profile.bread.diagonal() != 0) & ~chosen
        hessian = profile.hessian * np.outer(rest, rest)
        following = invert(hessian, hessian.diagonal()) @ profile.hessian
        return (np.eye(len(chosen)) - following) * chosen

    def _jackknife(self) -> Solution:
        plain, spillover = self.plain, self._spillover
        halves = [(h.weight, h.units, h.solution.common) for h in self.halves]
        corrected = plain.common.jackknifed(halves)
        common = plain.profile.common
        common = common + spillover @ (corrected.values - common)
        influence = (
            plain.influence + (corrected.carried - plain.influence) @ spillover.T
        )
        profile = plain.profiler.at(common, plain.profile)
        profile = replace(profile, infinite=plain.profile.infinite)
        return Solution(plain.profiler, profile, influence)

    @cached_property
    def _jackknifed(self) -> BoolArray:
        """Mark the coefficients that mean the same in the panel and in each half."""
        fits = [self.plain, *(half.solution for half in self.halves)]
        if self.plain.is_nonlinear:  # the averages come from ``normal.py``
            return np.pad(self._in_every_half, (0, fits[0].estimated.shape[1]))
        aliased = [fit.profile.geometry.is_aliased for fit in fits]
        chosen = np.all([np.isfinite(fit.coefficients.values) for fit in fits], axis=0)
        if any((each != aliased[0]).any() for each in aliased):
            chosen &= np.all([fit.is_within for fit in fits], axis=0)
        return chosen

    @cached_property
    def coefficients(self) -> Linearised:
        """The coefficients: infinite or NaN where they are not estimated."""
        found = self.solution.coefficients
        if not self.halves or self.plain.is_nonlinear:
            return found
        halves = [(h.weight, h.units, h.solution.coefficients) for h in self.halves]
        return self.plain.coefficients.jackknifed(halves).where(self._jackknifed, found)

    @property
    def uncorrectable(self) -> BoolArray:
        """Mark the coefficients that a jackknife has no estimate of in some half."""
        if not self.halves:
            return np.zeros_like(self.plain.is_within)
        missed = self.plain.is_within & ~self._jackknifed
        if self.plain.is_nonlinear:
            missed[len(self._in_every_half) :] = False
        return missed

    @property
    def n_periods(self) -> float:
        """The mean number of rows for each effect, in units that have any to spare."""
        counts, k = self.design.unit_nobs, self.plain.profile.effects.shape[1]
        return float(counts[counts > k].mean()) / k if counts.max() > k else 1.0

    @property
    def effective_units(self) -> FloatArray:
        """How many equally informative clusters each coefficient is worth.

        The count is that of Carter, Schnepel and Steigerwald (2017).
        """
        plain, profile = self.plain, self.plain.profile
        counts = np.full(len(plain.is_within), float(self.clusters.count))
        p, parts = len(profile.common), profile.unit_curvatures
        if parts is not None:
            parts = self.clusters.unit_totals(parts)
            shares = parts[:, profile.is_within] / parts[:, profile.is_within].sum(
                axis=0
            )
            counts[:p][profile.is_within] = 1 / (shares**2).sum(axis=0)
        n_estimated = plain.estimated.sum(axis=0)[profile.geometry.order]
        counts[p:] = np.where(plain.is_within[p:], n_estimated, counts[p:])
        return np.minimum(counts, self.clusters.count)

    @cached_property
    def remaining_bias(self) -> FloatArray:
        """Roughly the size of each coefficient's bias of order 1 / T^2.

        It is the correction's size over T, and zero where there is no correction. The
        jackknife leaves more, as it enlarges a bias of that order.
        """
        plain, p = self.plain, len(self.plain.profile.common)
        if self.halves and not plain.is_nonlinear:
            with np.errstate(invalid="ignore"):
                change = self.coefficients.values - plain.coefficients.values
        else:
            change = np.zeros(len(plain.is_within))
            change[:p] = self.solution.profile.common - plain.profile.common
        sizes = np.where(plain.is_within, np.abs(np.nan_to_num(change)), 0.0)
        return sizes / self.n_periods * (_JACKKNIFE_REMAINDER if self.halves else 1.0)

    @property
    def cluster_factor(self) -> float:
        """The small-sample factor. Effects that are nested in clusters count once."""
        profile, design = self.plain.profile, self.design
        count = np.count_nonzero(profile.bread.diagonal()) + profile.effects.shape[1]
        if self.clusters.crossing and not self.clusters.nesting.columns:
            count = design.n_rows - self.plain.residual_df - levels.count_swept(design)
        count += levels.count_swept(design, is_clustered=True)
        factor = cluster_factor(self.clusters.count, design.nobs, count)
        return factor if self.plain.residual_df > 0 else math.nan

    @np.errstate(over="ignore", invalid="ignore")  # of an all but infinite effect
    def covariance(
        self, estimates: Linearised, cov_type: str = "cluster"
    ) -> FloatArray:
        """Return the covariance of some estimates. The units are always a sample."""
        clusters = self.clusters
        own = estimates.own * math.sqrt(clusters.shrinkage)
        if not estimates.slopes.any():
            cov = clusters.of_units(own)
        elif cov_type == "cluster" and not clusters.crossing:
            factor = math.sqrt(self.cluster_factor)
            cov = clusters.of_units(own + factor * estimates.carried)
        else:
            cov = transform(estimates.slopes, self._by_rows(cov_type))
            cov += clusters.of_units(own)
        lacking = ~np.isfinite(estimates.values)
        cov[lacking] = cov[:, lacking] = np.nan
        return cov

    def _by_rows(self, cov_type: str) -> FloatArray:
        """Return the covariance of the common parameters, where it needs the rows."""
        solution = self.plain if self.halves else self.solution
        profiler, profile, df = (
            solution.profiler,
            solution.profile,
            solution.residual_df,
        )
        cov = profile.bread
        if cov_type == "cr2":
            cov = self.bias_reduced.cov
        elif isinstance(profiler, IndexProfiler) and cov_type == "cluster":
            influence = profiler.row_scores(profile) @ cov
            cov = self.cluster_factor * self.clusters.of_rows(influence)
        elif isinstance(profiler, IndexProfiler) and cov_type == "robust":
            factor = self.design.n_rows / df if df > 0 else math.nan
            cov = factor * transform(cov, sandwich(profiler.row_scores(profile)))
        elif self.family.is_least_squares:
            cov = solution.dispersion * cov
        return inflated(cov, solution.influence, self.solution.influence)

    @cached_property
    def bias_reduced(self) -> cr2.CR2:
        """The CR2 sandwich of the common coefficients of least squares."""
        profiler, profile, design = self.plain.profiler, self.plain.profile, self.design
        assert isinstance(profiler, IndexProfiler)
        own = [np.ones(design.n_rows)] * design.entity_effects
        fit = cr2.Regression.least_squares(
            np.where(profile.bread.diagonal() != 0, design.X, 0.0),
            profiler.design.y - profiler.index(profile),
            design,
            np.array([*own, *profiler.working_columns(slice(None))]).T,
        )
        return cr2.CR2.of(
            fit, self.clusters.unit_codes(), np.arange(len(design.x_names))
        )
