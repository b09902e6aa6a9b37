"""Sort rows by unit and time, and move values along each unit's periods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from grouppanel._errors import Counted, PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.times import TimeAxis, irregular


@dataclass(frozen=True)
class Layout:
    """Where each row of a frame stands in the panel; -1 marks a missing label."""

    unit: IntArray
    units: pd.Index
    period: IntArray | None = None
    axis: TimeAxis | None = None

    def sorted_rows(self) -> IntArray | None:
        """Return the rows that have labels, by unit and time; None if all are so."""
        placed, key = self.unit >= 0, self.unit
        if self.period is not None and self.axis is not None:
            placed &= self.period >= 0
            key = key * len(self.axis.labels)
            key += self.period
        rows = None if placed.all() else np.flatnonzero(placed)
        key = key if rows is None else key[rows]
        rises = key[1:] >= key[:-1] if self.period is None else key[1:] > key[:-1]
        if rises.all():
            return rows
        if self.period is None:
            order = np.argsort(key, kind="stable")
        else:
            order = np.argsort(key)
            key = key[order]
            repeats = order[1:][key[1:] == key[:-1]]
            if len(repeats):
                raise self._duplicates(repeats if rows is None else rows[repeats])
        return order if rows is None else rows[order]

    def _duplicates(self, rows: IntArray) -> PanelDataError:
        assert self.axis is not None and self.period is not None
        units, periods = self.units, self.axis.labels
        rest = (
            f"extra row(s), the first at {units.name}={units[self.unit[rows[0]]]}, "
            f"{periods.name}={periods[self.period[rows[0]]]}. Drop or aggregate them, "
            "or leave out time= if nothing needs it."
        )
        fault = f"Duplicate ({units.name}, {periods.name}) pairs:"
        return PanelDataError(Counted.of(fault, len(rows), rest))

    def shifted_rows(self, periods: int, user: str) -> IntArray:
        """Return, for each row, the unit's row `periods` earlier, or -1."""
        if self.period is None or self.axis is None:
            raise _needs_time(user)
        ticks = self.axis.ticks
        if ticks is None:
            raise irregular(self.axis.labels, user)
        earlier = pd.Index(ticks).get_indexer(ticks - periods * self.axis.stride)
        earlier = np.append(earlier, -1)[self.period]
        keys, rows = self._sorted_keys
        source = np.full(len(self.unit), -1, dtype=np.intp)
        # Sorted queries keep the search in cache.
        wanted = self.unit[rows] * len(ticks) + earlier[rows]
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        hit = (keys[found] == wanted) & (earlier[rows] >= 0)
        source[rows[hit]] = rows[found[hit]]
        return source

    @cached_property
    def _sorted_keys(self) -> tuple[IntArray, IntArray]:
        assert self.axis is not None and self.period is not None
        rows = self.sorted_rows()
        rows = np.arange(len(self.unit)) if rows is None else rows
        return self.unit[rows] * len(self.axis.labels) + self.period[rows], rows

    def cells(self, of_periods: bool, user: str) -> tuple[IntArray, pd.Index]:
        """Return the rows' codes and the labels: of the units, or of the periods."""
        if not of_periods:
            return self.unit, self.units
        if self.period is None or self.axis is None:
            raise _needs_time(user)
        return self.period, self.axis.moments

    def means(self, values: FloatArray, codes: IntArray, size: int) -> FloatArray:
        """Return each code's mean over the rows where `values` is present."""
        seen = (codes >= 0) & ~np.isnan(values)
        counts = np.bincount(codes[seen], minlength=size)
        sums = np.bincount(codes[seen], values[seen], minlength=size)
        return sums / np.where(counts > 0, counts, np.nan)


def _needs_time(user: str) -> PanelDataError:
    return PanelDataError(
        f"{user} needs to know the periods: pass time= with the name of the time "
        "column."
    )
