"""A Dask frame's partitions: where the units lie, and how to make each one whole.

The units are cut, in the order of their codes, into as many *buckets* as there are
partitions, of about equal numbers of rows. A partition sends only to the buckets that
it reaches, so a frame that is sorted by unit exchanges little.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from grouppanel._typing import IntArray
from grouppanel.panel.partitioned import tasks
from grouppanel.panel.partitioned.catalog import (
    Catalog,
    holds_labels,
    merge_tallies,
    raw_column,
    tally,
)

_MOST_CELLS_TO_MARK = 2**28  # units times periods
_SAMPLE_ROWS = 2_000


class Placement(NamedTuple):
    """Which buckets a partition reaches, and how many units it has."""

    buckets: list[int]
    n_units: int


def projected(data: Any, names: Sequence[str]) -> Any:
    """Return the columns with these names, in the frame's order."""
    return data[[column for column in data.columns if str(column) in names]]


class Partitions:
    """Some pandas frames that are yet to be computed, and their `catalog`.

    Attributes
    ----------
    on_workers
        The catalog, as an argument for tasks.
    """

    def __init__(
        self,
        parts: Sequence[Delayed],
        meta: pd.DataFrame,
        unit: str,
        time: str | None = None,
        time_step: Any = None,
        *,
        others: Sequence[str] = (),
    ) -> None:
        self.parts, self._unit, self._time = list(parts), unit, time
        labelled = [name for name in others if holds_labels(raw_column(meta, name))]
        names = list(dict.fromkeys(filter(None, [unit, time, *labelled])))
        tallies = [delayed(tally)(part, names) for part in self.parts]
        merged = tasks.reduced(merge_tallies, tallies)
        step = tasks.shared(time_step)
        found = delayed(tasks.attempt)(Catalog.of, merged, unit, time, step).persist()
        self.catalog: Catalog = tasks.settled([found.compute()])[0]
        self.on_workers = delayed(_value)(found).persist()

    @cached_property
    def edges(self) -> IntArray:
        """The first unit of each bucket but the first."""
        ends = np.cumsum(self.catalog.unit_rows)
        shares = np.arange(1, len(self.parts)) / len(self.parts)
        return np.searchsorted(ends, shares * ends[-1:].sum(), side="right")

    @cached_property
    def placements(self) -> list[Placement]:
        """Where each partition's units belong."""
        edges = tasks.shared(self.edges)
        return tasks.run(_placement, self.parts, self.on_workers, self._unit, edges)

    @property
    def pieces_a_unit(self) -> float:
        """The average number of partitions that hold some of a unit's rows."""
        n_pieces = sum(placement.n_units for placement in self.placements)
        return n_pieces / max(len(self.catalog.units), 1)

    def may_repeat_a_period(self) -> bool:
        """Say whether a unit may have two rows for one period, in any partitions."""
        if self.catalog.axis is None:
            return False
        n_cells = len(self.catalog.units) * len(self.catalog.axis.labels)
        if n_cells > _MOST_CELLS_TO_MARK:
            return True
        arguments = self.on_workers, self._unit, self._time
        marks = [delayed(_mark_cells)(part, *arguments) for part in self.parts]
        return delayed(_has_repeats)(tasks.reduced(_merge_marks, marks)).compute()

    def regrouped(self, parts: Sequence[Delayed] | None = None) -> dict[int, Delayed]:
        """Return frames of whole units, by bucket. A unit's rows keep their order.

        Other `parts`, with the same units, may be computed after this object is gone.
        """
        return tasks.exchanged(
            self.parts if parts is None else parts,
            [placement.buckets for placement in self.placements],
            _split,
            _joined,
            self.on_workers if parts is None else tasks.shared(self.catalog),
            self._unit,
            tasks.shared(self.edges),
        )

    def sample(self) -> Delayed:
        """Return a frame of the first few units, on a worker."""
        n_units = np.searchsorted(np.cumsum(self.catalog.unit_rows), _SAMPLE_ROWS) + 1
        last = np.searchsorted(self.edges, n_units - 1, side="right")
        pieces = [
            delayed(_first_units)(part, self.on_workers, self._unit, int(n_units))
            for part, placement in zip(self.parts, self.placements, strict=True)
            if placement.buckets[0] <= last
        ]
        return delayed(_joined)(pieces)


def _value(outcome: tasks.Outcome) -> Any:
    return outcome.value


def buckets_of(unit: IntArray, edges: IntArray) -> IntArray:
    """Return the buckets of some units. Rows that have none go to the first."""
    return np.searchsorted(edges, unit, side="right")


def rows_by_bucket(buckets: IntArray, wanted: Sequence[int]) -> list[IntArray]:
    """Return the rows of each of the `wanted` buckets, which are all there are."""
    order = np.argsort(buckets, kind="stable")
    return np.split(order, np.searchsorted(buckets[order], wanted[1:]))


def _placement(
    data: pd.DataFrame, catalog: Catalog, unit: str, edges: IntArray
) -> Placement:
    units = pd.unique(catalog.codes_in(data, unit))
    buckets = np.unique(buckets_of(units, edges)).tolist()
    return Placement(buckets or [0], int(np.count_nonzero(units >= 0)))


def _split(
    data: pd.DataFrame, wanted: list[int], catalog: Catalog, unit: str, edges: IntArray
) -> list[pd.DataFrame]:
    buckets = buckets_of(catalog.codes_in(data, unit), edges)
    return [data.take(rows) for rows in rows_by_bucket(buckets, wanted)]


def _joined(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([piece for piece in pieces if len(piece)] or pieces[:1])


def _first_units(
    data: pd.DataFrame, catalog: Catalog, unit: str, n_units: int
) -> pd.DataFrame:
    return data[np.isin(catalog.codes_in(data, unit), np.arange(n_units))]


class _Marks(NamedTuple):
    """A bit for each unit and period, from byte `first` on; and the rows marked."""

    first: int
    bits: np.ndarray
    n_rows: int


def _mark_cells(data: pd.DataFrame, catalog: Catalog, unit: str, time: str) -> _Marks:
    assert catalog.axis is not None
    units, periods = catalog.codes_in(data, unit), catalog.codes_in(data, time)
    cells = (units * len(catalog.axis.labels) + periods)[(units >= 0) & (periods >= 0)]
    first = int(cells.min()) // 8 if len(cells) else 0
    is_seen = np.zeros(cells.max(initial=-1) + 1 - 8 * first, dtype=bool)
    is_seen[cells - 8 * first] = True
    return _Marks(first, np.packbits(is_seen), len(cells))


def _merge_marks(parts: list[_Marks]) -> _Marks:
    first = min(part.first for part in parts)
    size = max(part.first + len(part.bits) for part in parts) - first
    bits = np.zeros(size, dtype=np.uint8)
    for part in parts:
        bits[part.first - first :][: len(part.bits)] |= part.bits
    return _Marks(first, bits, sum(part.n_rows for part in parts))


def _has_repeats(marks: _Marks) -> bool:
    return int(np.bitwise_count(marks.bits).sum()) < marks.n_rows


def persisted(parts: Sequence[Delayed]) -> list[Delayed]:
    """Keep parts on the workers, which may spill them, for several passes."""
    return list(dask.persist(*parts))
