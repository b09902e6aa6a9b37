r"""Averages of effects over the rows of a panel.

Every class takes the units as a sample, so an average estimates the population's. With
:math:`J` its derivative in the parameters, :math:`V` their covariance, and :math:`d_i`
unit i's part in it less that part's expectation, its covariance is

.. math:: J V J' + \sum_i d_i d_i'.

Where an effect depends on the unit's outcomes, as a posterior mean does, the two terms
are correlated, and :math:`d_i + J \psi_i` goes into one sandwich instead. Averages take
the design's weights, and the sums over units are by cluster.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel.design import Design
from grouppanel.panel.source import UNIT_WEIGHTS
from grouppanel.panel.weighting import take, weighted


@dataclass(frozen=True)
class Averaging:
    """How r effects, each with one value a row, become (cells, r) averages, flat.

    Attributes
    ----------
    unit, cell
        Each row's unit and cell. A row whose cell is `n_cells` is left out.
    equal_units
        Whether each unit counts once, rather than each row.
    row_weights, unit_weights
        The design's, both by row.
    """

    unit: IntArray
    cell: IntArray
    n_cells: int = 1
    equal_units: bool = False
    row_weights: FloatArray | None = None
    unit_weights: FloatArray | None = None

    @classmethod
    def of(cls, design: Design, equal_units: bool = False) -> Self:
        """Return the averaging of all a design's rows."""
        weights = design.row_weights, design.extra.get(UNIT_WEIGHTS)
        return cls(design.unit, np.zeros_like(design.unit), 1, equal_units, *weights)

    def take(self, rows: IntArray | BoolArray, unit: IntArray) -> Self:
        """Return the averaging of some rows, which now belong to `unit`."""
        return replace(
            self,
            unit=unit,
            cell=self.cell[rows],
            row_weights=take(self.row_weights, rows),
            unit_weights=take(self.unit_weights, rows),
        )

    @cached_property
    def weights(self) -> FloatArray:
        """The rows' weights, which add up to 1 in each cell."""
        weights = weighted(np.ones(len(self.cell)), self.row_weights)
        if self.equal_units:
            weights /= np.bincount(self.unit, weights)[self.unit]
        weights = weighted(weights, self.unit_weights)
        return weights / np.bincount(self.cell, weights)[self.cell]

    def means(self, effects: Sequence[FloatArray]) -> FloatArray:
        """Return the averages: NaN in a cell that has no rows."""
        is_empty = np.bincount(self.cell, minlength=self.n_cells)[: self.n_cells] == 0
        means = self.by_group(effects, np.zeros_like(self.cell), 1)[0]
        return np.where(np.repeat(is_empty, len(effects)), np.nan, means)

    def by_group(
        self, effects: Sequence[FloatArray], group: IntArray, n_groups: int
    ) -> FloatArray:
        """Return the part of the averages that the rows of each `group` make."""
        slot = group * (self.n_cells + 1) + self.cell
        size = n_groups * (self.n_cells + 1)
        sums = [np.bincount(slot, effect * self.weights, size) for effect in effects]
        by_cell = np.stack(sums, axis=1, dtype=np.float64).reshape(
            n_groups, self.n_cells + 1, -1
        )
        return by_cell[:, :-1].reshape(n_groups, -1)

    def deviations(self, effects: Sequence[FloatArray]) -> Any:
        """Return each unit's d_i, as the rows of a sparse matrix."""
        from scipy.sparse import csr_array

        r, weights, cell = len(effects), self.weights, self.cell
        total = csr_array((self.unit.max() + 1, (self.n_cells + 1) * r))
        for j, effect in enumerate(effects):
            gaps = (effect - np.bincount(cell, effect * weights)[cell]) * weights
            total += csr_array((gaps, (self.unit, cell * r + j)), shape=total.shape)
        return total[:, :-r]
