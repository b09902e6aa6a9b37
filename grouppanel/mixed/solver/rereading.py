"""Each unit's E, found again from its rows whenever it is needed.

In a wide and short panel the units' E would be many times the size of the data, and
even their roots as large. To rotate a unit again costs no more than to whiten its E.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.numerics.batches import IN_MEMORY
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.statistics import UnitStatistics, unit_statistics
from grouppanel.panel.weighting import product, take


def is_wide_and_short(design: Design) -> bool:
    """Say whether the units' E are too large to keep."""
    k = len(design.x_names) + 1
    return design.n_units * k * k > max(2 * design.n_rows * k, IN_MEMORY)


@dataclass(frozen=True)
class Rereader:
    """The rows of a `ScaledPanel`, and how it scaled them."""

    design: Design
    scaling: Scaling

    def take(self, units: IntArray) -> Self:
        """Return some of the units."""
        return replace(self, design=self.design.take_units(units))

    def roots(self, batch: slice) -> FloatArray:
        """Return roots of some units' E, padded with zeros to (n, ., k)."""
        found = self._rotate(batch, keep="E_roots")
        assert found.E_roots is not None
        counts = np.diff(found.root_starts)
        roots = np.zeros((len(counts), counts.max(), found.p + 1))
        roots[np.arange(roots.shape[1]) < counts[:, None]] = found.E_roots
        return roots[:, : found.within_df.max()]

    def sum_of_E(self, batch: slice, weights: FloatArray) -> FloatArray:
        """Return the sum of some units' E, each times its weight."""
        # A unit's means need a weight that is above zero.
        return self._rotate(batch, np.maximum(weights[batch], 1e-100)).E

    def _rotate(
        self, batch: slice, unit_weights: FloatArray | None = None, **options: Any
    ) -> UnitStatistics:
        design = self.design
        starts = design.starts[batch.start : batch.stop + 1]
        rows = slice(starts[0], starts[-1])
        by_row = None if unit_weights is None else unit_weights.repeat(np.diff(starts))
        return unit_statistics(
            design.Z[rows],
            design.X[rows],
            design.y[rows],
            starts - starts[0],
            weights=product(take(design.weights, rows), by_row),
            scaling=self.scaling,
            demean=design.entity_effects,
            **options,
        )
