"""Condense rows to their means and cross-products, and let a few rows stand for those.

A *cell* is a unit, or a half of one. With T rows and k columns, it has a count, a total
weight, k means, and a triangular root of the cross-products about those means. Any
min(T, k + 1) rows with the same weight, means and cross-products give the same least
squares and the same Gaussian likelihood, so the estimators run on such *stand-ins*.
A column that is constant within a cell stays exactly so.

Beside their weights, a design of stand-ins has these in ``extra``:

============= =====================================================================
MULTIPLICITY  How many rows each stands for
LOG_WEIGHTS   Its share of the sum of the logs of any ``weights=``
HALF          With a lagged outcome: 0, 1 or 2 for early, an odd middle row, or late
FIRST_VALUES  The lagged outcomes in the unit's first row
PRODUCT_GAPS  For each slope z in the bar, the stand-in for z y, less that for z times
              that for y. Shifting z or y does not change it
============= =====================================================================
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel import within
from grouppanel.panel.statistics import unit_statistics


class StandIns(NamedTuple):
    """Rows that are sorted by cell."""

    cell: IntArray
    columns: FloatArray  # (n, k), Fortran-ordered
    weights: FloatArray | None = None
    multiplicities: FloatArray | None = None
    log_weights: FloatArray | None = None


@dataclass(frozen=True)
class Cells:
    """The statistics of some cells."""

    codes: IntArray
    counts: IntArray
    masses: FloatArray  # the sums of the weights
    log_weights: FloatArray  # and of their logs
    means: FloatArray  # (N, k)
    roots: FloatArray  # min(count - 1, k) rows of k for each cell

    @classmethod
    def of(cls, rows: StandIns) -> "Cells":
        """Condense some rows, or stand-ins for them."""
        starts, columns = within.run_starts(rows.cell), rows.columns
        sizes = np.diff(starts)

        def totals(values: FloatArray | None, otherwise: np.ndarray) -> np.ndarray:
            return otherwise if values is None else within.unit_sums(values, starts)

        found = unit_statistics(
            columns[:, :0],
            columns[:, :-1],
            columns[:, -1],
            starts,
            weights=rows.weights,
            demean=True,
            keep="E_roots",
        )
        assert found.E_roots is not None
        means = columns[starts[:-1]]  # measured from a first row, a constant is exact
        for mean, column in zip(means.T, columns.T, strict=True):
            mean += within.unit_means(column - mean.repeat(sizes), starts, rows.weights)
        return cls(
            codes=rows.cell[starts[:-1]],
            counts=np.rint(totals(rows.multiplicities, sizes)).astype(np.intp),
            masses=totals(rows.weights, sizes.astype(np.float64)),
            log_weights=totals(rows.log_weights, np.zeros(len(sizes))),
            means=means,
            roots=found.E_roots,
        )

    @classmethod
    def merged(cls, parts: Sequence["Cells | None"]) -> "Cells | None":
        """Return the statistics of all the parts' rows; a cell may be in several."""
        found = [part for part in parts if part is not None and len(part.codes)]
        if len(found) < 2:
            return next(iter(found), None)
        names = [each.name for each in fields(cls)]
        joined = cls(*(np.concatenate([getattr(p, n) for p in found]) for n in names))
        joined = joined.take(np.argsort(joined.codes, kind="stable"))
        return joined if np.diff(joined.codes).all() else cls.of(joined.stand_ins())

    @property
    def _ranks(self) -> IntArray:
        return np.minimum(self.counts - 1, self.means.shape[1])

    def take(self, cells: IntArray) -> "Cells":
        """Return some of the cells."""
        rows, _ = within.take_units(within.starts_of(self._ranks), cells)
        return Cells(
            self.codes[cells],
            self.counts[cells],
            self.masses[cells],
            self.log_weights[cells],
            self.means[cells],
            self.roots[rows],
        )

    def stand_ins(self) -> StandIns:
        """Return rows that have these statistics."""
        ranks, sizes = self._ranks, self._ranks + 1
        starts, root_starts = within.starts_of(sizes), within.starts_of(ranks)
        columns = np.repeat(self.means.T, sizes, axis=1)
        for rank in np.unique(ranks[ranks > 0]):
            cells = np.flatnonzero(ranks == rank)
            rows = starts[cells, None] + np.arange(rank + 1)
            root_rows = root_starts[cells, None] + np.arange(rank)
            scales = np.sqrt((rank + 1) / self.masses[cells, None])
            contrasts = helmert(rank + 1)  # orthonormal, and each adds up to zero
            for column, root in zip(columns, self.roots.T, strict=True):
                column[rows] += scales * root[root_rows] @ contrasts

        def shared_out(totals: np.ndarray) -> FloatArray:
            return np.repeat(totals / sizes, sizes)

        return StandIns(
            np.repeat(self.codes, sizes),
            columns.T,
            shared_out(self.masses),
            shared_out(self.counts),
            shared_out(self.log_weights),
        )
