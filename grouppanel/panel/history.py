"""Join new rows to the fitted rows that their lags and leads may reach.

Several new rows may share a unit and a period, as scenarios do. Each keeps its own
values. To the other periods, one stand-in speaks for them: it has the scenarios' value
where they agree, and otherwise the fitted frame's.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel import frames
from grouppanel.panel.labels import match_labels
from grouppanel.panel.layout import Layout


@dataclass(frozen=True)
class _ScenarioLayout(Layout):
    """A layout in which row `speaker` speaks for each row's unit and period."""

    speaker: IntArray = field(kw_only=True)

    def shifted_rows(self, periods: int, user: str) -> IntArray:
        rows = np.arange(len(self.unit))
        if not periods:
            return rows
        unit = np.where(self.speaker == rows, self.unit, -1)
        distinct = Layout(unit, self.units, self.period, self.axis)
        return distinct.shifted_rows(periods, user)[self.speaker]

    def means(self, values: FloatArray, codes: IntArray, size: int) -> FloatArray:
        stands_in = np.bincount(self.speaker) > 1
        return super().means(np.where(stands_in, np.nan, values), codes, size)


class History:
    """The new rows, then the fitted rows that they do not replace, then stand-ins.

    `old` holds the codes of the fitted periods on the axis of the `new` rows.
    """

    def __init__(self, new: Layout, fitted: Layout, old: IntArray) -> None:
        assert new.axis is not None and new.period is not None
        size, self._n_new = len(new.axis.labels), len(new.unit)
        owner = np.append(match_labels(new.units, fitted.units), -1)[fitted.unit]
        fitted_cell = _cells(owner, np.append(old, -1)[fitted.period], size)
        reachable = np.flatnonzero(fitted_cell >= 0)
        cell, known = _cells(new.unit, new.period, size), fitted_cell[reachable]
        cells, first, counts = np.unique(cell, return_index=True, return_counts=True)
        repeats = (counts > 1) & (cells >= 0)
        added = np.append(known[~np.isin(known, cells)], cells[repeats])
        found = pd.Index(known).get_indexer(np.append(cell, added))

        # Each row's place in the fitted frame, and each new row's set of scenarios.
        self._fitted_row = np.append(reachable, -1)[found]
        self._scenario = pd.Index(cells[repeats]).get_indexer(cell)
        self._first = first[repeats]
        self._stand_ins = np.arange(len(found) - repeats.sum(), len(found))
        self.layout = replace(
            new,
            unit=np.append(new.unit, added // size),
            period=np.append(new.period, added % size),
        )
        if repeats.any():
            speaker, rows = np.arange(len(found)), np.flatnonzero(self._scenario >= 0)
            speaker[rows] = self._stand_ins[self._scenario[rows]]
            self.layout = _ScenarioLayout(**vars(self.layout), speaker=speaker)

    def column(self, new: pd.Series | None, fitted: pd.Series) -> pd.Series:
        """Return a column on all the rows; `new` is None if the new rows lack it."""
        name, added = str(fitted.name), self._fitted_row[self._n_new :]
        if new is None:
            return frames.normalise(fitted.reindex(self._fitted_row), name)
        if not len(added):
            return new
        old, given = frames.take(fitted, added[added >= 0]), new
        if new.dtype != old.dtype:
            new, old = new.astype(object), old.astype(object)
        pool = pd.concat([new, old], ignore_index=True)
        if len(self._stand_ins):
            held = np.append(np.ones(self._n_new, dtype=bool), added >= 0)
            source = np.where(held, np.cumsum(held) - 1, -1)
            agree = ~self._disagree(given)
            source[self._stand_ins[agree]] = self._first[agree]
            pool = pool.reindex(source)
        return frames.normalise(pool, name)

    def is_ambiguous(self, new: pd.Series, periods: int) -> bool:
        """Say whether a lag of some new row falls on scenarios that disagree."""
        if not len(self._stand_ins):
            return False
        reached = self.layout.shifted_rows(periods, "A lag")[: self._n_new]
        return bool(np.isin(reached, self._stand_ins[self._disagree(new)]).any())

    def _disagree(self, new: pd.Series) -> np.ndarray:
        codes, rows = pd.factorize(new)[0], np.flatnonzero(self._scenario >= 0)
        scenario = self._scenario[rows]
        return np.bincount(scenario, codes[rows] != codes[self._first[scenario]]) > 0


def _cells(unit: IntArray, period: IntArray, n_periods: int) -> IntArray:
    return np.where((unit >= 0) & (period >= 0), unit * n_periods + period, -1)
