"""Read the columns of a user's frame, whatever their dtype, into a few plain ones.

A normal column is a Series with a RangeIndex that holds float64 or int64 numbers,
booleans, a Categorical, dates or periods. Missing values are NaN, NA or NaT.
"""

import re
import unicodedata
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from grouppanel._errors import PanelDataError, suggestion, warn
from grouppanel._typing import IntArray
from grouppanel.panel import foreign

_NUMBER_AS_TEXT = re.compile(
    r"[-+\u2212($€£\s]{0,4}[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?[-%$€£)\s]{0,4}"
)
_MISSING_AS_TEXT = re.compile(
    r"\.[a-z]?|\.{2,}|[-\u2013\u2014?]+|#?n/?a|nan|null", re.I
)
_INVISIBLE = re.compile("[\x00\u200b\ufeff]")
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
# Names the levels of a column that the user did not declare as categories.
_WAS_TEXT = "<text>"
# Names the levels of a column that seems to be numbers with Stata's value labels.
_WAS_LABELLED = "<labelled>"
VALUE_LABELS = (
    "pandas does that to a Stata variable with a value label: read the file with "
    "convert_categoricals=False, and set any codes for missing values to NaN."
)
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Frame:
    """The columns and index levels of a user's data, by name. Never writes to it."""

    is_whole = True  # and not a part of a Dask frame, which no vector can line up with

    def __init__(self, data: Any) -> None:
        self._polars = None
        if foreign.is_polars_frame(data):  # converted column by column, as asked for
            self._polars = data.lazy().collect()
            self._data = pd.DataFrame(index=pd.RangeIndex(self._polars.height))
        elif foreign.is_dask_frame(data):
            raise PanelDataError(
                "This needs the rows in memory, and so cannot take a Dask frame. Pass "
                "data.compute(), or a sample of it."
            )
        elif foreign.is_frame(data):
            self._data = foreign.as_frame(data)
        elif isinstance(data, pd.DataFrame):
            self._data = data.copy(deep=False)
        elif isinstance(data, pd.Series):  # one row, as frame.iloc[0] gives it
            self._data = data.to_frame().T.infer_objects()
        elif isinstance(data, Mapping):
            self._data = _frame_from_mapping(data)
        else:
            raise PanelDataError(
                "data must be a pandas or polars frame, or an Arrow table, not a "
                f"{type(data).__name__}."
            )
        self.index: pd.Index = self._data.index
        held = self._data.columns if self._polars is None else self._polars.columns
        labels = list(held)
        self.columns = [str(name) for name in labels]
        self._labels_are_text = all(isinstance(name, str) for name in labels)
        self.levels = [None if n is None else str(n) for n in self.index.names]

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.columns or name in self.levels

    def unknown(self, name: str) -> PanelDataError:
        """Return the error for a name that is not in the data."""
        known = [*self.columns, *filter(None, self.levels)]
        listed = ", ".join(map(repr, known[:12])) + (", ..." if known[12:] else "")
        headed = [column for column in known if not column.startswith("Unnamed: ")]
        hint = suggestion(name, headed) or f" The columns are {listed}."
        if len(headed) == 1 or 2 * len(headed) < len(known):
            hint += " If they come from a file, check its sep= and header=."
        return PanelDataError(f"There is no column {name!r} in the data.{hint}")

    def column(self, name: str) -> pd.Series:
        """Return a column or index level in normal form."""
        if self.columns.count(name) > 1:
            raise PanelDataError(
                f"The data has {self.columns.count(name)} columns named {name!r}. "
                "Rename or drop all but one."
            )
        if name in self.columns and self._polars is not None:
            values = self._polars.get_column(name)
        elif name in self.columns:
            values = self._held(name)
            if _is_normal_number(values, name):
                return values
        elif name in self.levels:
            values = self.index.get_level_values(self.levels.index(name))
        else:
            raise self.unknown(name)
        return normalise(values, name)

    def _held(self, name: str) -> pd.Series:
        if self._labels_are_text:  # which is far quicker than by position
            return self._data[name]
        return self._data.iloc[:, self.columns.index(name)]

    def aligned(self, values: Any, name: str) -> pd.Series:
        """Return a vector from outside the frame as a normal column of it."""
        values = foreign.as_array(values)
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if not (values.index.is_unique and self.index.isin(values.index).all()):
                raise PanelDataError(
                    f"The index of {name!r} does not match the data's. Make it a "
                    "column of the data."
                )
            values = values.reindex(self.index)
        if np.shape(values) != (len(self),):
            raise PanelDataError(
                f"{name!r} has shape {np.shape(values)}, but the data has "
                f"{len(self):,} rows. Make it a column of the data."
            )
        return normalise(pd.Series(values, copy=True), name)


def _frame_from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: foreign.as_array(values) for name, values in data.items()}
    one_row = all(np.ndim(values) == 0 for values in columns.values())
    try:
        return pd.DataFrame(columns, index=[0] if one_row else None)
    except ValueError as error:
        raise PanelDataError(f"data cannot be made a frame: {error}") from None


def _is_normal_number(column: pd.Series, name: str) -> bool:
    """Say whether a column that was just taken from a frame can serve as it is."""
    index = column.index
    return (
        _COPY_ON_WRITE
        and isinstance(column.dtype, np.dtype)
        and column.dtype in (np.float64, np.int64)
        and isinstance(index, pd.RangeIndex)
        and (index.start, index.step, index.name) == (0, 1, None)
        and type(column) is pd.Series
        and not column.attrs
        and column.name == name
    )


def normalise(values: Any, name: str) -> pd.Series:
    """Return `values` as a normal column."""
    values = foreign.as_array(values)
    column = values if isinstance(values, pd.Series) else pd.Series(values, copy=False)
    column = foreign.decode_arrow(column).copy(deep=not _COPY_ON_WRITE)
    column.index, column.name = pd.RangeIndex(len(column)), name
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return normalise(column.sparse.to_dense(), name)
    if isinstance(dtype, pd.CategoricalDtype):
        return _tidy_categories(column, name)
    if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        return column
    if dtype.kind == "c":
        raise PanelDataError(f"Column {name!r} holds complex numbers. Use real ones.")
    if dtype.kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if dtype.kind in "iu":
        return _integers(column)
    if dtype.kind == "f":
        if isinstance(dtype, np.dtype):
            return column if dtype == np.float64 else column.astype(np.float64)
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan), name=name)
    if dtype.kind in "mM" and isinstance(dtype, np.dtype):
        return column
    if isinstance(dtype, pd.StringDtype):
        return _text(column, name)
    return _from_objects(column.astype(object), name)


def _integers(column: pd.Series) -> pd.Series:
    missing = not isinstance(column.dtype, np.dtype) and column.hasnans
    unsigned = column.dtype.kind == "u" and column.count() and column.max() >= 2**63
    if unsigned:
        return column.astype("UInt64" if missing else np.uint64)
    if missing or column.dtype != np.int64:
        return column.astype("Int64" if missing else np.int64)
    return column


def _from_objects(column: pd.Series, name: str) -> pd.Series:
    column = column.where(column.notna(), None)
    kind = types.infer_dtype(column.dropna())
    if kind.startswith("mixed"):  # read_stata(convert_missing=True) leaves objects
        is_missing = [type(value).__name__ == "StataMissingValue" for value in column]
        if any(is_missing):
            return _from_objects(column.mask(is_missing, None), name)
    if kind == "decimal" and _are_long_ids(column.dropna()):
        whole = [None if value is None else int(value) for value in column]
        return _from_objects(pd.Series(whole, dtype=object, name=name), name)
    if kind == "boolean":
        return normalise(column.astype("boolean"), name)
    if kind == "integer" and column.dropna().abs().max() < 2**63:
        return _integers(column.astype("Int64"))
    if kind == "integer":  # only labels are this long
        return _text(column, name)
    if kind in _NUMBER_KINDS:
        return column.astype(np.float64)
    if kind in ("date", "datetime", "datetime64"):
        return _dates(column)
    if kind in ("period", "timedelta"):
        return pd.Series(column.tolist(), name=name)
    return _text(column, name)


def _are_long_ids(decimals: pd.Series) -> bool:
    is_long = 2**53 < decimals.abs().max() < np.inf
    return is_long and all(value == int(value) for value in decimals)


def _dates(column: pd.Series) -> pd.Series:
    """Convert date objects. With several UTC offsets, days keep their local date."""
    distinct = column.dropna().unique()
    if len({str(getattr(value, "tzinfo", None)) for value in distinct}) == 1:
        return pd.to_datetime(column)
    wall = pd.to_datetime(column.map(lambda v: pd.Timestamp(v).tz_localize(None)))
    return pd.to_datetime(column, utc=True) if has_times_of_day(wall) else wall


def has_times_of_day(times: pd.Series | pd.DatetimeIndex) -> bool:
    """Say whether two different times fall on one day."""
    return pd.DatetimeIndex(times.unique()).normalize().has_duplicates


def _text(column: pd.Series, name: str) -> pd.Series:
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        raise PanelDataError(
            f"Column {name!r} holds values such as {column.dropna().iloc[0]!r}. "
            "Each cell must be one number, date or label."
        ) from None
    if types.infer_dtype(values) != "string":
        values = pd.Index([_as_text(value) for value in values], tupleize_cols=False)
    return _recode(codes, pd.Index(values, name=_WAS_TEXT), name, sort=True)


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    whole = isinstance(value, float) and value.is_integer()
    return f"{value:.0f}" if whole else str(value)


def _tidy_categories(column: pd.Series, name: str) -> pd.Series:
    levels = column.cat.categories
    kind = types.infer_dtype(levels)
    if kind in ("mixed", "mixed-integer", "bytes", "interval"):
        has_numbers = any(isinstance(level, Real) for level in levels)
        origin = _WAS_LABELLED if has_numbers and len(levels) > 2 else None
        levels = pd.Index([_as_text(level) for level in levels], name=origin)
    elif kind != "string":
        # This is all that read_stata leaves of a label that no row has.
        ordered_numbers = column.cat.ordered and levels.dtype.kind in "iuf"
        origin = _WAS_LABELLED if ordered_numbers and len(levels) > 2 else None
        return column.cat.rename_categories(
            pd.Index(normalise(levels, name)).rename(origin)
        )
    tidy = _recode(column.cat.codes.to_numpy(), levels, name, sort=False)
    return tidy.cat.as_ordered() if column.cat.ordered else tidy


def _recode(codes: Any, labels: pd.Index, name: str, *, sort: bool) -> pd.Series:
    """Trim text labels, and join those that look alike. Empty text is missing."""
    trimmed = labels.astype(object).astype(str).str.strip()
    looks = pd.Index([_look(label) for label in trimmed], dtype=object)
    if looks.has_duplicates:
        repeated = looks[looks.duplicated() & (looks != "")]
        if len(repeated):
            warn(
                f"Column {name!r} spells {repeated[0]!r} in more than one way (with "
                "other spaces, or as a number and as text). They are read as one value."
            )
        trimmed = trimmed.where(~looks.duplicated(keep=False), looks)
    recoded, levels = pd.factorize(trimmed.where(looks != ""), sort=sort)
    levels = levels.rename(labels.name)
    values = pd.Categorical.from_codes(np.append(recoded, -1)[codes], levels)
    return pd.Series(values, name=name)


def _look(label: str) -> str:
    """Return a label as it looks on screen: one form of each space and accent."""
    if not (label.isascii() and label.isprintable()):
        label = _INVISIBLE.sub("", unicodedata.normalize("NFC", label))
    return " ".join(label.split())


def is_categorical(column: pd.Series) -> bool:
    """Say whether a normal column holds labels."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def has_value_labels(column: pd.Series) -> bool:
    """Say whether a normal column's categories seem to be labelled numbers."""
    return is_categorical(column) and column.cat.categories.name == _WAS_LABELLED


def is_number(column: pd.Series) -> bool:
    """Say whether a normal column holds numbers or booleans."""
    return not is_categorical(column) and column.dtype.kind in "biuf"


def as_floats(column: pd.Series) -> np.ndarray:
    """Return a numeric normal column as float64, without a copy where it is so."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy(np.float64)
    return column.to_numpy(np.float64, na_value=np.nan)


def take(column: pd.Series, rows: IntArray | None) -> pd.Series:
    """Return the given rows of a normal column; None means all of them."""
    if rows is None:
        return column
    return pd.Series(column.array.take(rows), name=column.name, copy=False)


def missing_markers(labels: pd.Index) -> list[str]:
    """Return the labels that look like a spreadsheet's or Stata's missing value."""
    return [label for label in labels if _MISSING_AS_TEXT.fullmatch(label)]


def refuse_numbers_as_text(column: pd.Series) -> None:
    """Raise if a column of labels is really numbers that were read as text."""
    levels = column.cat.categories
    few_and_declared = levels.name != _WAS_TEXT and len(levels) <= 50
    if few_and_declared or types.infer_dtype(levels) != "string":
        return
    sample = levels[:: max(1, len(levels) // 2000)]
    numbers = [label for label in sample if _NUMBER_AS_TEXT.fullmatch(label)]
    if not numbers or 2 * len(numbers) < len(sample) - len(missing_markers(sample)):
        return
    unread = levels[pd.isna(pd.to_numeric(levels, errors="coerce"))]
    example, name = (unread if len(unread) else levels)[0], column.name
    remedy = (
        VALUE_LABELS
        if has_value_labels(column)
        else "Convert it with pd.to_numeric, or read the file with decimal=, "
        "thousands= or na_values=."
    )
    raise PanelDataError(
        f"Column {name!r} holds numbers as text, such as {example!r}. {remedy} If "
        f"categories are meant, write C({name})."
    )
