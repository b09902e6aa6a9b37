"""Turn polars and Arrow objects into what the same data would be in pandas.

Neither library is imported, and polars needs no pyarrow here.
"""

from typing import Any

import pandas as pd


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_polars_frame(value: Any) -> bool:
    """Say whether this is a polars frame, lazy or not."""
    return _library(value) == "polars" and hasattr(value, "lazy")


def is_dask(value: Any) -> bool:
    """Say whether this is any Dask collection."""
    return _library(value) in ("dask", "dask_expr")


def is_dask_frame(value: Any) -> bool:
    """Say whether this is a Dask DataFrame."""
    return is_dask(value) and hasattr(type(value), "merge")


def is_frame(value: Any) -> bool:
    """Say whether this is a polars frame or an Arrow table."""
    is_table = _library(value) == "pyarrow" and hasattr(value, "column_names")
    return is_table or is_polars_frame(value)


def is_vector(value: Any) -> bool:
    """Say whether this is a polars Series or an Arrow array."""
    is_foreign = _library(value) in ("polars", "pyarrow")
    return is_foreign and hasattr(value, "null_count") and not is_frame(value)


def as_frame(frame: Any) -> pd.DataFrame:
    """Return a polars frame or an Arrow table as a pandas frame."""
    if is_polars_frame(frame):
        return pd.DataFrame({c.name: _from_polars(c) for c in frame.lazy().collect()})
    return frame.to_pandas(types_mapper=pd.ArrowDtype)


def keyed_as_frame(value: Any, key: object) -> Any:
    """Convert a frame that has the column `key`, and return all else as it is.

    Without a key its rows count by position, and must not gain an index to match on.
    """
    frame = as_frame(value) if is_frame(value) else None
    return frame if frame is not None and key in frame else value


def as_array(values: Any) -> Any:
    """Convert a vector of polars or Arrow, and return all else as it is.

    The result is a pandas array, so that it still has no index.
    """
    if not is_vector(values):
        return values
    if _library(values) == "polars":
        return _from_polars(values).array
    return pd.arrays.ArrowExtensionArray(values)


def decode_arrow(column: pd.Series) -> pd.Series:
    """Give a column of Arrow times or categories the dtype that pandas has for them."""
    dtype = column.dtype
    if not isinstance(dtype, pd.ArrowDtype):
        return column
    if dtype.kind not in "mM" and not _is_coded(dtype.pyarrow_dtype):
        return column
    decoded = column.array.__arrow_array__().to_pandas(date_as_object=False)
    if isinstance(decoded.dtype, pd.CategoricalDtype) and not decoded.cat.ordered:
        # Such a dictionary follows the order of the rows, which must not matter.
        return decoded.cat.reorder_categories(decoded.cat.categories.sort_values())
    return decoded


def _is_coded(arrow_type: Any) -> bool:
    """Say whether an Arrow type stands for categories, periods or intervals."""
    return hasattr(arrow_type, "index_type") or hasattr(arrow_type, "extension_name")


def _from_polars(column: Any) -> pd.Series:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_numpy(), levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(column.to_numpy(), dtype="category")
    if kind in ("Int128", "UInt128") or column.dtype.is_nested():  # NumPy has none
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():  # floats would round big ids
        filled, missing = column.fill_null(0).to_numpy(), column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, missing))
    values = pd.Series(column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    return values
