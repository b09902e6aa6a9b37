"""Line up values that a user gives by row or by unit with a design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel.panel import foreign, frames
from grouppanel.panel.design import Design, needs_rows
from grouppanel.panel.labels import factorize, match_labels
from grouppanel.panel.source import Source


def named_column(design: Design, name: str) -> pd.Series:
    """Return a column of the user's data, on the design's rows."""
    if design.source is None:
        raise PanelDataError(
            f"{name!r} names a column, but this model was built from arrays. Pass "
            "the values instead."
        )
    if design.is_condensed:
        return frames.take(_read_by_unit(design, design.source, name), design.unit)
    return frames.take(design.source.column(name), design.sample.rows)


def _read_by_unit(design: Design, source: Source, name: str) -> pd.Series:
    """Read a column of a Dask frame, for each of the design's units."""
    if source.dask_frame is None:
        raise needs_rows(f"Reading the column {name!r}", "Pass its values by unit.")
    from grouppanel.panel.partitioned import applying

    values = applying.by_unit(source.dask_frame, str(design.units.name), name)
    return frames.take(values, match_labels(values.index, design.units))


def by_row(design: Design, values: Any, option: str) -> pd.Series:
    """Put a user's values, by input row or by unit, on the design's rows."""
    name = str(getattr(values, "name", None) or option)
    refuse_values_by_row(design, values, option)
    values = foreign.as_array(values)
    if _holds_rows(design, values):
        return frames.take(frames.normalise(values, name), design.sample.rows)
    aligned = frames.normalise(by_unit(design, values, option), name)
    return frames.take(aligned, design.unit)


def refuse_values_by_row(design: Design, values: Any, option: str) -> None:
    """Refuse values for a Dask frame's rows, whose labels could pass for units."""
    if not design.is_condensed:
        return
    is_by_row = foreign.is_dask(values)
    if isinstance(values, pd.Series | pd.DataFrame) and values.index.is_unique:
        names = [*values.index.names, *getattr(values, "columns", ())]
        n_units = design.n_units + design.sample.lost_units
        is_by_row = design.units.name not in names and len(values) > n_units
    if is_by_row:
        remedy = f"Name a column, or index the values by {design.units.name}."
        raise needs_rows(f"{option}= with a value for every row", remedy)


def _holds_rows(design: Design, values: Any) -> bool:
    index = design.sample.index
    if np.shape(values) != (len(index),):
        return False
    if not isinstance(values, pd.Series):
        return len(index) != len(design.units)
    by_label = values.index.name == design.units.name and values.index.is_unique
    return values.index.equals(index) and not by_label


def by_unit(design: Design, values: Any, option: str) -> Any:
    """Align a user's values with the units; absent units get NaN.

    `values` is a Series, dict or frame keyed by unit, a sequence in the units'
    order, or a column (by name, or one value a row) that is constant within units.
    """
    if isinstance(values, str):
        return _constant_within_units(design, named_column(design, values), option)
    refuse_values_by_row(design, values, option)
    values = foreign.as_array(foreign.keyed_as_frame(values, design.units.name))
    if isinstance(values, Mapping):
        values = pd.Series(values)
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    if isinstance(values, pd.DataFrame) and design.units.name in values.columns:
        values = values.set_index(design.units.name)
    if _holds_rows(design, values):
        column = frames.take(frames.normalise(values, option), design.sample.rows)
        return _constant_within_units(design, column, option)
    if not labelled:
        if np.shape(values)[:1] != (len(design.units),):
            raise PanelDataError(
                f"{option}= must be a Series indexed by unit, or hold one value "
                f"for each of the {len(design.units):,} units."
            )
        kind = pd.Series if np.ndim(values) == 1 else pd.DataFrame
        return kind(values, index=design.units)
    codes, labels = factorize(frames.normalise(values.index.to_flat_index(), option))
    values, codes = values[codes >= 0], codes[codes >= 0]
    if len(labels) < len(codes):
        repeated = labels[np.bincount(codes).argmax()]
        raise PanelDataError(f"{option}= lists unit {repeated} more than once.")
    position = match_labels(labels[codes], design.units)
    if (position < 0).all():
        raise PanelDataError(
            f"{option}= must be indexed by unit, but its index has none of the "
            f"units: it starts {list(labels[:3])}, and they {list(design.units[:3])}."
        )
    return values.reset_index(drop=True).reindex(position).set_axis(design.units)


def _constant_within_units(design: Design, column: pd.Series, option: str) -> pd.Series:
    grouped = column.groupby(design.unit)
    varies = grouped.nunique().to_numpy() > 1
    if varies.any():
        raise PanelDataError(
            f"{option}= must be constant within units, but {column.name!r} changes "
            f"within unit {design.units[varies.argmax()]}."
        )
    return grouped.first().set_axis(design.units)
