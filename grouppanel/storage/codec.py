"""Turn records into JSON and plain arrays, and back. Nothing here runs stored code."""

import datetime
import decimal
import math
import re
import uuid
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._records import RECORDS, saved_fields
from grouppanel.families.likelihood import Likelihood
from grouppanel.storage.zones import check_key_or_offset, find_zone, name_zone

# pandas would follow the path in a dtype's time zone, so no other dtype reaches it.
_ARROW_DTYPE = re.compile(r"\w+(\[\w+(?:, tz=(?P<zone>[^\]]+))?\])?\[pyarrow\]")
_ISO_TIME = re.compile(r"NaT|[-+\d:.T]+")


class Contents(NamedTuple):
    """What a file holds: the names of two classes, and the records that make them."""

    model: str
    results: str
    design: Any
    assumptions: Any
    fit: Any
    draws: Any = None


class Stored:
    """A record as a file holds it, which a migration may change before it is built."""

    def __init__(self, record_name: str, /, **fields: Any) -> None:
        self.record_name, self.fields = record_name, fields

    def __getattr__(self, name: str) -> Any:
        if name not in self.fields:
            raise AttributeError(f"{self.record_name} has no field {name!r}")
        return self.fields[name]


def encode(value: Any, store: Callable[[np.ndarray], str]) -> Any:
    """Return `value` as JSON; `store` writes an array away and returns its name.

    JSON's own values stand for themselves. Any other is ``{"type": ..., ...}``.
    """

    def tagged(kind: str, **parts: Any) -> dict[str, Any]:
        return {"type": kind, **{key: encode(parts[key], store) for key in parts}}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else tagged("float", value=repr(value))
    if isinstance(value, list):
        return [encode(item, store) for item in value]
    if isinstance(value, tuple | range):
        return tagged("tuple", items=list(value))
    if isinstance(value, Mapping):
        return tagged("dict", keys=list(value), values=list(value.values()))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {"type": "array", "file": store(value)}
    if isinstance(value, np.ndarray):
        return tagged("objects", items=value.ravel().tolist(), shape=list(value.shape))
    if name := next((n for n, cls in RECORDS.items() if type(value) is cls), None):
        fields = {
            f: encode(getattr(value, f), store) for f in saved_fields(type(value))
        }
        return {"type": "record", "name": name, "fields": fields}
    if isinstance(value, Likelihood):
        return tagged("likelihood")
    if callable(value):
        return None
    kind, parts = _pandas_parts(value)
    return tagged(kind, **parts)


def _pandas_parts(value: Any) -> tuple[str, dict[str, Any]]:
    match value:
        case pd.DataFrame():
            values = [column.array for _, column in value.items()]
            return "frame", {
                "index": value.index,
                "columns": value.columns,
                "values": values,
            }
        case pd.Series():
            return "series", {
                "index": value.index,
                "values": value.array,
                "name": value.name,
            }
        case pd.RangeIndex():
            return "range", {
                "bounds": [value.start, value.stop, value.step],
                "name": value.name,
            }
        case pd.MultiIndex():
            parts = {"levels": list(value.levels), "codes": list(value.codes)}
            return "multiindex", {**parts, "names": list(value.names)}
        case pd.Index():
            return "index", {"values": value.array, "name": value.name}
        case pd.api.extensions.ExtensionArray():
            return _array_parts(value)
        case datetime.datetime() | np.datetime64():
            return "datetime", {"value": pd.Timestamp(value).isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return "timedelta", {"value": pd.Timedelta(value).isoformat()}
        case pd.Period():
            return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
        case pd.Interval():
            ends = {"left": value.left, "right": value.right}
            return "interval", {**ends, "closed": value.closed}
        case pd.offsets.BaseOffset():
            return "offset", {"freq": value.freqstr}
        case datetime.date():
            return "date", {"value": value.isoformat()}
        case datetime.time():
            return "time", {"value": value.isoformat()}
        case decimal.Decimal():
            return "decimal", {"value": str(value)}
        case uuid.UUID():
            return "uuid", {"value": str(value)}
        case bytes():
            return "bytes", {"value": value.hex()}
        case _ if value is pd.NA:
            return "missing", {}
    raise PanelDataError(
        f"A {type(value).__name__}, such as {value!r}, cannot be saved. If it is in "
        "the data's index, make the index text or reset it, and fit again."
    )


def _array_parts(array: Any) -> tuple[str, dict[str, Any]]:
    dtype = array.dtype
    if isinstance(dtype, pd.ArrowDtype):
        values = array.to_numpy(object, na_value=None)
        held = pd.array(values) if dtype.kind in "biuf" else values
        return "arrow", {"values": held, "dtype": str(dtype)}
    if isinstance(dtype, pd.CategoricalDtype):
        parts = {"codes": array.codes, "levels": dtype.categories}
        return "categorical", {**parts, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": array.asi8, "freq": array.freqstr}
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = name_zone(pd.DatetimeIndex(array))
        return "zoned", {"utc": np.asarray(array.tz_convert(None)), "zone": zone}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {
            "left": array.left,
            "right": array.right,
            "closed": array.closed,
        }
    if isinstance(dtype, np.dtype) or isinstance(array, pd.arrays.NumpyExtensionArray):
        return "plain", {"values": np.asarray(array)}
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return "masked", {"values": values, "missing": np.asarray(array.isna())}
    return "plain", {"values": array.to_numpy(object, na_value=None)}


def _objects(items: list[Any], shape: list[int]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _masked(values: np.ndarray, missing: np.ndarray) -> Any:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _datetime(value: str) -> pd.Timestamp:
    if not _ISO_TIME.fullmatch(value):
        raise ValueError(f"{value!r} is not a time")
    return pd.Timestamp(value)


def _zoned(utc: np.ndarray, zone: str) -> Any:
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(find_zone(zone)).array


def _arrow(values: Any, dtype: str) -> Any:
    if not (match := _ARROW_DTYPE.fullmatch(dtype)):
        return values  # a type with parameters, which pandas cannot read back
    if match["zone"]:
        check_key_or_offset(match["zone"])
    try:
        return pd.array(values, dtype=dtype)
    except (ImportError, TypeError, NotImplementedError):
        return values  # the same, without Arrow


def _frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(values)), pd.RangeIndex(len(index)), copy=False)
    return frame.set_axis(index).set_axis(columns, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "float": lambda value: float(value),
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": _objects,
    "frame": _frame,
    "series": lambda index, values, name: pd.Series(values, index, name=name),
    "range": lambda bounds, name: pd.RangeIndex(*bounds, name=name),
    "multiindex": lambda levels, codes, names: pd.MultiIndex(
        levels, codes, names=names
    ),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "datetime": _datetime,
    "date": lambda value: datetime.date.fromisoformat(value),
    "time": lambda value: datetime.time.fromisoformat(value),
    "decimal": lambda value: decimal.Decimal(value),
    "uuid": lambda value: uuid.UUID(value),
    "bytes": lambda value: bytes.fromhex(value),
    "missing": lambda: pd.NA,
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "offset": lambda freq: pd.tseries.frequencies.to_offset(freq),
    "timedelta": lambda value: pd.Timedelta(value),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(
        codes, levels, ordered
    ),
    "periods": lambda ordinals, freq: (
        pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array
    ),
    "zoned": _zoned,
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(
        left, right, closed
    ),
    "plain": lambda values: values,
    "masked": _masked,
    "arrow": _arrow,
}


def decode(
    node: Any, fetch: Callable[[str], np.ndarray], likelihood: Any = None
) -> Any:
    """Undo `encode`, but for records. `likelihood` stands for the unsaved one."""

    def walk(item: Any) -> Any:
        if isinstance(item, list):
            return [walk(part) for part in item]
        if not isinstance(item, dict):
            return item
        match item["type"]:
            case "array":
                return fetch(item["file"])
            case "likelihood":
                return likelihood
            case "record":
                fields = {name: walk(part) for name, part in item["fields"].items()}
                return Stored(item["name"], **fields)
        parts = {key: walk(part) for key, part in item.items() if key != "type"}
        return _BUILDERS[item["type"]](**parts)

    return walk(node)


def build(value: Any) -> Any:
    """Return a decoded value with each `Stored` record made an object of its class."""
    if isinstance(value, list | tuple):
        return type(value)(map(build, value))
    if isinstance(value, dict):
        return {key: build(item) for key, item in value.items()}
    if not isinstance(value, Stored):
        return value
    cls = RECORDS[value.record_name]
    # A file may not, say, call itself trusted.
    if unknown := value.fields.keys() - saved_fields(cls):
        raise KeyError(min(unknown))
    return cls(**build(value.fields))
