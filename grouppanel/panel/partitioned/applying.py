"""Go back to a Dask frame's rows after a fit: for a value each, or a further column."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import delayed

from grouppanel._errors import silenced
from grouppanel.panel import frames
from grouppanel.panel.design import needs_rows
from grouppanel.panel.labels import factorize
from grouppanel.panel.partitioned import tasks
from grouppanel.panel.partitioned.catalog import PartFrame, concatenated, raw_column
from grouppanel.panel.partitioned.partitions import Partitions, projected

_PARTITION, _POSITION = "<partition>", "<position>"
_FIRST_CALL = threading.Lock()

# A function of a partition that returns a frame with the same rows.
OfRows = Callable[[pd.DataFrame], pd.DataFrame]


class _Shared:
    """A function that caches what it needs, and so is first called by one thread."""

    def __init__(self, function: OfRows) -> None:
        self._function, self._is_warm = function, False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (self._function,)

    def call(self, data: pd.DataFrame) -> pd.DataFrame:
        with _FIRST_CALL:
            if not self._is_warm:
                values = self._function(data)
                self._is_warm = bool(len(data))
                return values
        return self._function(data)


def _apply(data: pd.DataFrame, function: _Shared) -> pd.DataFrame:
    return function.call(data)


def by_row(
    data: Any,
    function: OfRows,
    meta: pd.DataFrame,
    names: Sequence[str],
    unit: str | None,
) -> Any:
    """Return a Dask frame of the function's values, in the partitions of `data`.

    It reads the columns `names`. Given a `unit`, it sees all the rows of each at once.
    """
    data, shared = projected(data, names), tasks.shared(_Shared(function))
    meta = meta.set_axis(data._meta.index)
    if unit is not None:
        parts = data.to_delayed(optimize_graph=False)
        with silenced():
            partitions = Partitions(parts, data._meta, unit)
    if unit is None or partitions.pieces_a_unit <= 1:
        return data.map_partitions(_apply, shared, meta=meta)

    numbered = [delayed(_numbered)(part, number) for number, part in enumerate(parts)]
    buckets = partitions.regrouped(numbered)
    origins: dict[int, list[int]] = {bucket: [] for bucket in buckets}
    for number, placement in enumerate(partitions.placements):
        for bucket in placement.buckets:
            origins[bucket].append(number)
    values = [delayed(_apply_numbered)(part, shared) for part in buckets.values()]
    returned = tasks.exchanged(values, list(origins.values()), _by_origin, _in_order)
    return dd.from_delayed(
        list(returned.values()), meta, divisions=data.divisions, verify_meta=False
    )


def _numbered(data: pd.DataFrame, number: int) -> pd.DataFrame:
    return data.assign(**{_PARTITION: number, _POSITION: np.arange(len(data))})


def _apply_numbered(data: pd.DataFrame, function: _Shared) -> pd.DataFrame:
    places = {name: data[name].to_numpy() for name in (_PARTITION, _POSITION)}
    return function.call(data).assign(**places)


def _by_origin(values: pd.DataFrame, origins: list[int]) -> list[pd.DataFrame]:
    return [values[values[_PARTITION].to_numpy() == origin] for origin in origins]


def _in_order(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    values = pd.concat(pieces).sort_values(_POSITION)
    return values.drop(columns=[_PARTITION, _POSITION])


def by_unit(data: Any, unit: str, name: str) -> pd.Series:
    """Return a column that is constant within units, in normal form and by unit."""
    PartFrame(data._meta).column(name)  # which refuses an unknown name
    parts = projected(data, [unit, name]).to_delayed()
    pairs = [delayed(_pairs)(part, unit, name) for part in parts]
    found = tasks.reduced(_merged_pairs, pairs).compute()
    if found is not None:
        with silenced():
            codes, units = factorize(frames.normalise(found["unit"], unit))
        values = pd.DataFrame(
            {"unit": codes, "value": frames.normalise(found["value"], name)}
        )
        found = _if_constant(values)
    if found is None:
        raise needs_rows(
            f"Column {name!r}, which changes within a unit,",
            "Use one that does not, or fit a pandas frame.",
        )
    found = found[found["unit"] >= 0]
    return found["value"].set_axis(units[found["unit"]]).rename(name)


def _if_constant(pairs: pd.DataFrame) -> pd.DataFrame | None:
    pairs = pairs.drop_duplicates()
    return None if pairs["unit"].duplicated().any() else pairs


def _pairs(data: pd.DataFrame, unit: str, name: str) -> pd.DataFrame | None:
    columns = {"unit": raw_column(data, unit), "value": raw_column(data, name)}
    pairs = pd.DataFrame({key: column.array for key, column in columns.items()})
    return _if_constant(pairs.dropna(subset="unit"))


def _merged_pairs(parts: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    found = [part for part in parts if part is not None]
    if len(found) < len(parts):
        return None
    columns = {key: concatenated([part[key] for part in found]) for key in found[0]}
    return _if_constant(pd.DataFrame(columns))
