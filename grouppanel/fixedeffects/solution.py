"""All the estimates that follow from one profile, with their influence functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.fixedeffects.between import Between, filled_effects, near_stayers
from grouppanel.fixedeffects.index import IndexProfiler
from grouppanel.fixedeffects.normal import POINTS, NormalEffects, Regression
from grouppanel.fixedeffects.profile import Profile, Profiler
from grouppanel.panel import levels

_ROWS_FOR_OWN_VARIANCE = 5  # to spare, after a unit's effects


class Linearised(NamedTuple):
    """m estimates. A unit's influence on them is ``own + carried``."""

    values: FloatArray
    own: FloatArray  # (N, m) given the common parameters
    carried: FloatArray  # (N, m) through them
    slopes: FloatArray  # (m, p) in them

    def jackknifed(
        self, halves: Sequence[tuple[float, IntArray, "Linearised"]]
    ) -> "Linearised":
        """Return twice these less the halves', which come with a weight and units."""
        values, own, carried = 2 * self.values, 2 * self.own, 2 * self.carried
        with np.errstate(invalid="ignore"):
            for weight, units, half in halves:
                values -= weight * half.values
                own[units] -= weight * half.own
                carried[units] -= weight * half.carried
        return Linearised(values, own, carried, self.slopes)

    def where(self, chosen: BoolArray, other: "Linearised") -> "Linearised":
        """Return the `chosen` ones of these, and the rest from `other`."""
        values, own, carried = map(np.where, [chosen] * 3, self, other)
        return Linearised(values, own, carried, other.slopes)


@dataclass(frozen=True)
class Solution:
    """A profile, and each unit's `influence` on its common parameters."""

    profiler: Profiler
    profile: Profile
    influence: FloatArray
    is_corrected: bool = False

    @classmethod
    def maximum(cls, profiler: Profiler) -> "Solution":
        """Return that of maximum likelihood."""
        profile = profiler.maximise()
        return cls(profiler, profile, profile.influence)

    @property
    def residual_df(self) -> int:
        """The rows, less all that is estimated or absorbed."""
        design = self.profiler.design
        absorbed = design.n_units if design.entity_effects else 0
        return design.nobs - self.profile.rank - absorbed - self._n_levels

    @cached_property
    def _n_levels(self) -> int:
        return levels.count_swept(self.profiler.design)

    @property
    def is_nonlinear(self) -> bool:
        """Whether the family is built in, and has a link that bends."""
        profiler = self.profiler
        return (
            isinstance(profiler, IndexProfiler)
            and not profiler.family.has_identity_link
        )

    @cached_property
    def _spare_rows(self) -> IntArray:
        design, profile = self.profiler.design, self.profile
        spare = design.unit_nobs - profile.geometry.identified.sum(axis=1)
        return (spare - design.entity_effects) * ~profile.diverging.any(axis=1)

    @cached_property
    def dispersion(self) -> float:
        """The variance of a score over its weight: 1 unless that is left free."""
        profiler, profile = self.profiler, self.profile
        if not (
            isinstance(profiler, IndexProfiler) and profiler.family.has_free_intercepts
        ):
            return 1.0
        design = profiler.design
        df = design.total(self._spare_rows, of_rows=False) - self._n_levels
        df -= np.count_nonzero(profile.bread.diagonal())
        if profiler.family.is_least_squares:
            return -2 * profile.loglike / df if df > 0 else np.nan
        squares = design.total(profiler.unit_squares(profile), of_rows=False)
        return (squares / df if df > 0 else 0) or 1.0

    @cached_property
    def trimmed(self) -> BoolArray:
        """Mark the (N, k) slopes of near-stayers."""
        profiler, geometry = self.profiler, self.profile.geometry
        weights = profiler.design.unit_weights
        trimmed = near_stayers(geometry, None, weights)
        if (
            trimmed.any()
            and isinstance(profiler, IndexProfiler)
            and not self.is_nonlinear
        ):
            spare = self._spare_rows
            own = profiler.unit_squares(self.profile) / spare.clip(1)
            noise = np.where(spare < _ROWS_FOR_OWN_VARIANCE, self.dispersion, own)
            trimmed = near_stayers(geometry, np.nan_to_num(noise, nan=1.0), weights)
        return trimmed

    @cached_property
    def estimated(self) -> BoolArray:
        """Mark the (N, k) effects that have a usable estimate."""
        profile = self.profile
        return profile.geometry.identified & ~profile.diverging & ~self.trimmed

    def bounded(self, effects: FloatArray) -> FloatArray:
        """Bring the effects that diverge into the range of the estimated ones."""
        if not self.profile.diverging.any():
            return effects
        has_range = self.estimated.any(axis=0)
        low = effects.min(axis=0, where=self.estimated, initial=np.inf)
        high = effects.max(axis=0, where=self.estimated, initial=-np.inf)
        clipped = effects.clip(
            np.where(has_range, low, 0), np.where(has_range, high, 0)
        )
        return np.where(self.profile.diverging, clipped, effects)

    @cached_property
    def normal(self) -> tuple[Regression, BoolArray, BoolArray] | None:
        """The regression of ``normal.py``, where it stands in for some estimates.

        It does for an intercept; and for slopes, if their bias is to be corrected.
        """
        profiler, profile, geometry = self.profiler, self.profile, self.profile.geometry
        used = geometry.is_ever_identified
        replaced = used & self.is_corrected
        replaced[0] |= geometry.has_intercept
        if not (self.is_nonlinear and replaced.any() and used.sum() in POINTS):
            return None
        assert isinstance(profiler, IndexProfiler)
        if profiler.family.is_duration:  # they are only ever compared within units
            return None
        normal = NormalEffects(profiler, profile, used, self.dispersion)
        regression = normal.fit(self.bounded(profile.effects)[:, used])
        return None if regression is None else (regression, used, replaced)

    @cached_property
    def between(self) -> Between:
        """The averages of the effects, and the steps along the aliases."""
        profiler, profile, design = self.profiler, self.profile, self.profiler.design
        found = Between.of(profile, self.estimated, self.normal, design.unit_weights)
        has_slopes = isinstance(profiler, IndexProfiler) and profiler.slopes
        if has_slopes and profiler.projection is not None:
            assert isinstance(profiler, IndexProfiler)
            through = profiler.influence_through_levels(profile, self.estimated)
            found.own[:, : through.shape[1]] += through
        return found

    def parameters(
        self, move: FloatArray | None = None, unknowns: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return `common` and the working effects, perhaps at other estimates."""
        profile, k = self.profile, self.estimated.shape[1]
        move = np.zeros_like(profile.common) if move is None else move
        unknowns = self.between.unknowns if unknowns is None else unknowns
        common = profile.common + move + profile.geometry.aliases @ unknowns[k:]
        return common, filled_effects(profile, self.estimated, unknowns, move)

    def linearised(
        self, values: FloatArray, in_common: FloatArray, in_unknowns: FloatArray
    ) -> Linearised:
        """Return estimates whose derivatives in those two sets are given."""
        slopes = in_common + in_unknowns @ self.between.slopes
        own = self.between.own @ in_unknowns.T
        return Linearised(values, own, self.influence @ slopes.T, slopes)

    @cached_property
    def common(self) -> Linearised:
        """The common parameters, as far as variation within units tells them."""
        own, slopes = np.zeros_like(self.influence), np.eye(len(self.profile.common))
        return Linearised(self.profile.common, own, self.influence, slopes)

    @cached_property
    def coefficients(self) -> Linearised:
        """The coefficients: infinite or NaN where they are not estimated."""
        profile, geometry, between = self.profile, self.profile.geometry, self.between
        (p, m), k = geometry.aliases.shape, len(geometry.basis)
        in_unknowns = np.block(
            [[np.zeros((p, k)), geometry.aliases], [geometry.basis, np.zeros((k, m))]]
        )
        values = np.pad(profile.common, (0, k)) + in_unknowns @ between.unknowns
        is_lost = (profile.bread.diagonal() == 0) & ~geometry.is_aliased
        is_lost |= geometry.aliases[:, ~between.solved[k:]].any(axis=1)
        values[np.append(is_lost, ~between.solved[geometry.order])] = np.nan
        values[:p][profile.infinite] = np.inf * np.sign(
            profile.common[profile.infinite]
        )
        found = self.linearised(values, np.eye(p + k, p), in_unknowns)
        found.own[:, p:][:, between.counts[geometry.order] == 1] = np.nan
        return found

    @property
    def is_within(self) -> BoolArray:
        """Mark the coefficients that rest on no regression across units.

        Those are common ones, and the slopes' averages.
        """
        geometry = self.profile.geometry
        slopes = (self.estimated.sum(axis=0) > 0) & (
            geometry.moved_effects.sum(axis=1) == 0
        )
        slopes[0] &= not geometry.has_intercept
        return np.append(self.profile.is_within, slopes[geometry.order])
