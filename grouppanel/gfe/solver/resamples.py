"""The draws of a Gaussian fit with unit effects, from the units' statistics.

Each is what fitting the resample's rows would give, or None where only they can tell.
"""

from dataclasses import dataclass

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.fixedeffects.between import filled_effects
from grouppanel.fixedeffects.resamples import MARGIN, Resample, UnitFits
from grouppanel.gfe.options import Options
from grouppanel.gfe.solver.classify import clustered
from grouppanel.gfe.solver.within import effect_moments
from grouppanel.grouping.labels import group_order, nearest_groups
from grouppanel.numerics.bordered import sum_by_group
from grouppanel.numerics.elimination import diagonal, invert
from grouppanel.panel.weighting import take, weighted


@dataclass(frozen=True)
class WithinDraws:
    """Draws that line up with a fit whose units have `labels`."""

    fits: UnitFits
    options: Options
    shown: IntArray  # where `params` stand among the coefficients
    labels: IntArray
    group_values: FloatArray
    effect_names: tuple[str, ...]
    kmeans_weights: FloatArray | None

    @property
    def has_groups(self) -> bool:
        """Whether `with_groups` serves: groups that need the likelihood need rows."""
        options = self.options
        return options.method == "fixed-effects" or not (
            options.iterate or options.selection == "bic" or options.groups is not None
        )

    def _resample(self, units: IntArray) -> Resample | None:
        options = self.options
        has_count = options.method == "within" and options.selection != "noise"
        is_short = has_count and len(units) < options.n_groups
        return None if is_short else self.fits.resample(units)

    def params(self, units: IntArray, _rng: np.random.Generator) -> FloatArray | None:
        """Return a resample's, which do not depend on its groups."""
        found = self._resample(units)
        return None if found is None else found.values[self.shown]

    def with_groups(
        self, units: IntArray, _rng: np.random.Generator
    ) -> FloatArray | None:
        """Return its coefficients, and then the values of the fit's groups in it."""
        if (found := self._resample(units)) is None:
            return None
        if self.options.method == "fixed-effects":  # a unit's rows never change
            return np.append(found.values, np.full(self.group_values.size, np.nan))
        weights = take(self.kmeans_weights, units)
        moments = effect_moments(found, self.effect_names, weights)
        labels = clustered(moments, self.options).labels
        if (effects := _group_effects(found, labels)) is None:
            return None
        order, n_groups = group_order(effects), len(self.group_values)
        nearest = nearest_groups(self.labels[units], order.argsort()[labels], n_groups)
        is_known = np.isfinite(self.group_values) & (nearest[:, None] >= 0)
        values = np.where(is_known, effects[order][nearest], np.nan)
        return np.append(found.values, values)


def _group_effects(found: Resample, labels: IntArray) -> FloatArray | None:
    """Return the (G, k) least-squares effects, if every group clearly has them all."""
    profile, geometry, n_groups = (
        found.profile,
        found.profile.geometry,
        labels.max() + 1,
    )
    own = filled_effects(profile, geometry.identified, found.between.unknowns)
    information = weighted(profile.information, found.unit_weights)
    blocks = sum_by_group(information, labels, n_groups)
    totals = sum_by_group(np.einsum("njk,nk->nj", information, own), labels, n_groups)
    inverse = invert(blocks, MARGIN * (diagonal(blocks) + geometry.mean_squares))
    if not diagonal(inverse).all():
        return None
    return geometry.reported(np.einsum("gjk,gk->gj", inverse, totals))
