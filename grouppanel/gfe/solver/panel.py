"""What one estimation reads, and how the jackknife splits it in halves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grouppanel._typing import BoolArray, IntArray
from grouppanel.families.family import Family
from grouppanel.families.separation import Separation, find_separation
from grouppanel.fixedeffects.instruments import endogenous, has_endogenous_slopes
from grouppanel.gfe.solver.first_stage import with_fitted_values
from grouppanel.gfe.solver.measurements import Measurements
from grouppanel.gfe.solver.moments import Moments, unit_moments
from grouppanel.panel import levels
from grouppanel.panel.design import Design
from grouppanel.panel.within import half_panels, starts_of


@dataclass(frozen=True)
class Panel:
    """A ``grouped()`` design, its family, and what its units are classified on."""

    design: Design
    family: Family
    classify_on: str | Measurements

    @property
    def is_outside(self) -> bool:
        """Whether the classification uses measurements from outside the panel."""
        return isinstance(self.classify_on, Measurements) and self.classify_on.outside

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The names of a group's effects."""
        return self.family.effect_names(self.design)

    @cached_property
    def absorbed(self) -> Design:
        """The design with any unit intercepts taken out."""
        return self.design.absorbed()

    @cached_property
    def n_absorbed(self) -> int:
        """The number of those intercepts, and of the effects of absorbed levels."""
        design = self.design
        return design.n_units * design.entity_effects + levels.count_swept(design)

    @cached_property
    def to_classify(self) -> "Panel":
        """The panel with the first stage's fitted values, if it has instruments."""
        if not endogenous(self.design):
            return self
        return replace(self, design=with_fitted_values(self.design))

    @cached_property
    def separation(self) -> Separation | None:
        """What the regressors predict perfectly, whatever the groups."""
        return find_separation(self.design, self.family)

    @cached_property
    def moments(self) -> Moments:
        """The scaled moments."""
        if has_endogenous_slopes(self.design):
            self.design.require_rows(
                "Classifying on an endogenous slope", "Use method='joint'."
            )
        return unit_moments(self.to_classify.absorbed, self.classify_on, self.family)

    def bic_parameters(self, method: str) -> tuple[int, int]:
        """Return how many parameters BIC counts without any group, and for each."""
        design, per_group = self.design, len(self.effect_names)
        fixed = len(self.family.common_names(design)) + self.n_absorbed
        if method == "joint" or not self.is_outside:  # labels are fitted to the outcome
            fixed += design.n_units
        if design.period is not None and self.effect_names[-1] in design.period_names:
            n_seen = int(np.count_nonzero(np.bincount(design.period)))
            per_group -= design.n_periods - n_seen + int(design.entity_effects)
        return fixed, per_group

    @property
    def split_counts(self) -> IntArray:
        """Each unit's number of the rows that the jackknife splits."""
        if isinstance(self.classify_on, Measurements):
            return np.diff(self.classify_on.starts)
        return self.design.unit_nobs

    def halves(self) -> list[tuple[BoolArray, float]]:
        """Return the rows of each half panel, and its weight in the jackknife.

        With outside measurements it is those that are split, as the bias comes from
        their noise.
        """
        if isinstance(self.classify_on, Measurements):
            return half_panels(self.split_counts)
        return self.design.half_panels()

    def half_units(self) -> list[IntArray]:
        """Return the units that each of `halves` has."""
        return [np.flatnonzero(self._counts_in(rows)) for rows, _ in self.halves()]

    def _counts_in(self, rows: BoolArray) -> IntArray:
        given = self.classify_on
        starts = (given if isinstance(given, Measurements) else self.design).starts
        return np.add.reduceat(rows, starts[:-1], dtype=np.intp)

    def take_half(self, rows: BoolArray) -> tuple["Panel", IntArray]:
        """Return the panel of one of `halves`, and the units that it has."""
        counts = self._counts_in(rows)
        units, classify_on = np.flatnonzero(counts), self.classify_on
        if isinstance(classify_on, Measurements):
            classify_on = classify_on.take(rows, starts_of(counts[units]))
        design = self.design if self.is_outside else self.design.take_rows(rows)
        return Panel(design, self.family, classify_on), units
