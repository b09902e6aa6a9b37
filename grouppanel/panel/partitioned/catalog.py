"""The distinct labels of a whole Dask frame, so that all partitions code them alike."""

import threading
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from grouppanel._typing import IntArray
from grouppanel.panel import foreign, frames
from grouppanel.panel.inputs import take_or_missing
from grouppanel.panel.labels import factorize_units
from grouppanel.panel.times import TimeAxis, read_time

# An index builds its hash table at the first lookup, which threads must not share.
_LOOKUP = threading.Lock()

# For each column: its distinct values as the frame holds them, and their counts.
Tallies = dict[str, tuple[pd.Series, IntArray]]


def raw_column(data: pd.DataFrame, name: str) -> pd.Series:
    """Return a column, or else the index, as the frame holds it."""
    names = [str(column) for column in data.columns]
    if name in names:
        return data.iloc[:, names.index(name)]
    return pd.Series(data.index, name=name)


def holds_labels(column: pd.Series) -> bool:
    """Say whether a column's normal form may depend on the values in other rows."""
    dtype = foreign.decode_arrow(column).dtype
    is_categorical = isinstance(dtype, pd.CategoricalDtype)
    return is_categorical or not (
        dtype.kind in "biufcmM" or isinstance(dtype, pd.PeriodDtype)
    )


def concatenated(columns: Sequence[pd.Series]) -> pd.Series:
    """Join parts of a column. Categories that differ are united, as Dask does it."""
    columns = [column for column in columns if len(column)] or columns[:1]
    is_categorical = all(map(frames.is_categorical, columns))
    if is_categorical and any(c.dtype != columns[0].dtype for c in columns):
        united = union_categoricals(columns, ignore_order=True)
        return pd.Series(united, name=columns[0].name)
    return pd.concat(columns, ignore_index=True)


def _tally(column: pd.Series, counts: IntArray | None = None) -> tuple[Any, IntArray]:
    try:
        codes, values = column.array.factorize()
    except TypeError:
        frames.normalise(column, str(column.name))  # which says what is wrong
        raise
    totals = np.bincount(codes + 1, counts, len(values) + 1)[1:]
    return pd.Series(values, name=column.name, dtype=column.dtype), totals.astype(int)


def tally(data: pd.DataFrame, names: Collection[str]) -> Tallies:
    """Return the distinct values of some of a partition's columns."""
    return {name: _tally(raw_column(data, name)) for name in names}


def merge_tallies(parts: Sequence[Tallies]) -> Tallies:
    """Return those of several partitions."""
    merged = {}
    for name in parts[0]:
        values, counts = zip(*(part[name] for part in parts), strict=True)
        merged[name] = _tally(concatenated(values), np.concatenate(counts))
    return merged


@dataclass(frozen=True)
class Catalog:
    """The distinct values of the unit, the time and each column of labels.

    Attributes
    ----------
    raw, normal
        By column: those values as the frame holds them, and in normal form.
    codes
        For the unit and the time: each value's code, and last the -1 of a missing one.
    unit_rows
        Each unit's number of rows, complete or not.
    """

    raw: dict[str, pd.Index]
    normal: dict[str, pd.Series]
    codes: dict[str, IntArray]
    units: pd.Index
    unit_rows: IntArray
    axis: TimeAxis | None

    @classmethod
    def of(
        cls, tallies: Tallies, unit: str, time: str | None, time_step: Any
    ) -> "Catalog":
        """Read the values as those of one frame, with the same warnings and errors."""
        raw = {name: _as_index(values) for name, (values, _) in tallies.items()}
        normal = {name: frames.normalise(tallies[name][0], name) for name in tallies}
        unit_codes, units = factorize_units(normal[unit])
        codes, axis = {unit: np.append(unit_codes, -1)}, None
        if time is not None:
            period, axis = read_time(normal[time], time_step)
            codes[time] = np.append(period, -1)
        rows = np.bincount(unit_codes + 1, tallies[unit][1], len(units) + 1)[1:]
        return cls(raw, normal, codes, units, rows.astype(np.intp), axis)

    def _positions(self, data: pd.DataFrame, name: str) -> IntArray:
        codes, values = raw_column(data, name).array.factorize()
        with _LOOKUP:
            found = self.raw[name].get_indexer(_as_index(pd.Series(values)))
        return np.append(found, -1)[codes]

    def codes_in(self, data: pd.DataFrame, name: str) -> IntArray:
        """Return the codes of a partition's units, or periods: -1 if missing."""
        return self.codes[name][self._positions(data, name)]

    def column_of(self, data: pd.DataFrame, name: str) -> pd.Series:
        """Return a partition's part of a column's normal form."""
        return take_or_missing(self.normal[name], self._positions(data, name))


def _as_index(values: pd.Series) -> pd.Index:
    if frames.is_categorical(values):
        return values.cat.categories[values.cat.codes]
    return pd.Index(values, tupleize_cols=False)


class PartFrame(frames.Frame):
    """A partition, whose columns of labels have the whole frame's categories."""

    is_whole = False

    def __init__(self, data: pd.DataFrame, catalog: Catalog | None = None) -> None:
        super().__init__(data)
        self._catalog = catalog

    def column(self, name: str) -> pd.Series:
        """Return a column or the index, in normal form."""
        catalog = self._catalog
        if catalog and name in catalog.raw and self.columns.count(name) < 2:
            return catalog.column_of(self._data, name)
        return super().column(name)
