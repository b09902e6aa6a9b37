"""Turn a column of labels into integer codes, in an order that rows do not affect."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from grouppanel._errors import PanelDataError, warn
from grouppanel._typing import IntArray
from grouppanel.panel.frames import is_categorical, missing_markers
from grouppanel.panel.within import run_starts

_PADDED_NUMBER = re.compile(r"(\d+)(?:\.0*)?")


def factorize(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Return each row's code (-1 if missing) and the labels in use, in order.

    Whole floats become ints, so that 1980.0 from Stata and 1980 are one label.
    """
    if is_categorical(column):
        codes = column.cat.codes.to_numpy(np.intp)
        codes, used = compact(codes, len(column.cat.categories))
        labels = column.cat.categories[used]
    elif column.dtype == np.int64 and len(column):
        codes, values = _factorize_integers(column.to_numpy())
        return codes, pd.Index(values, name=column.name, copy=False)
    else:
        codes, labels = pd.factorize(column, sort=True)
    if labels.dtype.kind in "biu" and not isinstance(labels.dtype, np.dtype):
        labels = pd.Index(labels.to_numpy(labels.dtype.numpy_dtype))
    if labels.dtype.kind == "f":
        labels = whole_as_integers(labels)
    return codes.astype(np.intp, copy=False), labels.rename(column.name)


def whole_as_integers(labels: pd.Index) -> pd.Index:
    """Return float labels as ints if all are whole."""
    values = labels.to_numpy()
    whole = np.all((values == np.floor(values)) & (np.abs(values) < 2.0**63))
    return labels.astype(np.int64) if whole else labels


def _factorize_integers(values: np.ndarray) -> tuple[IntArray, np.ndarray]:
    if (values[1:] >= values[:-1]).all():  # as ids usually are
        starts = run_starts(values)
        codes = np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])
        return codes, values[starts[:-1]]
    low, high = int(values.min()), int(values.max())
    if high - low > 2 * len(values):
        return pd.factorize(values, sort=True)
    codes, used = compact(values - low, high - low + 1)  # faster than hashing
    return codes, used + low


def compact(codes: IntArray, n_labels: int) -> tuple[IntArray, IntArray]:
    """Renumber codes to skip unused labels; return them and the labels in use."""
    present = np.zeros(n_labels + 1, dtype=bool)
    present[codes] = True
    used = np.flatnonzero(present[:-1])
    if len(used) == n_labels:
        return codes, used
    renumbered = np.full(n_labels + 1, -1, dtype=np.intp)
    renumbered[used] = np.arange(len(used))
    return renumbered[codes], used


def factorize_units(column: pd.Series) -> tuple[IntArray, pd.Index]:
    """Factorize ids, in the same order whether they are numbers, text or categories."""
    codes, labels = factorize(column)
    if _holds_floats(column) and len(labels):
        largest = np.abs(labels.to_numpy(np.float64)).max()
        if np.isinf(largest):
            raise PanelDataError(
                f"Column {column.name!r} has the id inf. Set it to NaN to drop it."
            )
        if largest > 2.0**53:
            warn(
                f"Column {column.name!r} holds ids as floats up to {largest:.3g}, "
                "where neighbouring ids round to one. Read it as text or as Int64."
            )
        else:
            warn_if_rounded_to_float32(column, labels)
    if not is_categorical(column):
        return codes, labels
    order = labels.argsort()
    if types.infer_dtype(labels) == "string":
        order = _natural_order(labels, order)
        _warn_if_split(labels)
    rank = np.append(np.argsort(order), -1)
    return rank[codes], labels[order]


def _holds_floats(column: pd.Series) -> bool:
    return (
        column.cat.categories if is_categorical(column) else column
    ).dtype.kind == "f"


def warn_if_rounded_to_float32(column: pd.Series, labels: pd.Index) -> None:
    """Warn if labels are too long for float32, and yet all are exact in it.

    The values tell where the dtype does not, as after a merge or a trip through CSV.
    """
    if not _holds_floats(column):
        return
    sizes = np.abs(labels.to_numpy(np.float64))
    long = sizes[(sizes >= 2**24) & (sizes <= 2**53)]
    # Round numbers, such as 20,000,000, are exact without having been rounded.
    if (long % 10).any() and (long == long.astype(np.float32)).all():
        warn(
            f"Column {column.name!r} holds values up to {long.max():,.0f} that seem "
            "to have been stored as float32 (Stata's float), where neighbouring ones "
            "round to one. Make it again from its source, as integers or as text."
        )


def _warn_if_split(labels: pd.Index) -> None:
    """Warn of ids that may be one. They stay apart, as case can tell ids apart."""
    first_seen: dict[str, str] = {}
    for label in labels.tolist():
        number = _PADDED_NUMBER.fullmatch(label)
        key = number[1].lstrip("0") if number else label.casefold()
        other = first_seen.setdefault(key, label)
        if other != label:
            warn(
                f"Column {labels.name!r} holds {other!r} and {label!r}, which differ "
                f"only in {'zeros' if number else 'case'}, and are read as two ids. If "
                "they are one, spell them alike; if not, number the ids."
            )
            return


def _natural_order(labels: pd.Index, order: IntArray) -> IntArray:
    """Put "u2" before "u10" when the ids are one prefix and a number."""
    stems = labels.str.rstrip("0123456789")
    distinct = stems.unique()
    if len(distinct) == 1:
        return order[np.argsort(labels.str.len().to_numpy()[order], kind="stable")]
    if "" in distinct and len(missing_markers(distinct)) == len(distinct) - 1:
        raise PanelDataError(
            f"Column {labels.name!r} has {missing_markers(distinct)[0]!r} among "
            "numeric ids, which would become a unit. If it means missing, read the "
            "file with na_values=."
        )
    return order


def match_labels(known: pd.Index, labels: pd.Index) -> IntArray:
    """Return each label's position in `known`, or -1. The id 13 matches "13"."""
    if (known.dtype.kind in "iuf") != (labels.dtype.kind in "iuf"):
        known, labels = known.astype(str), labels.astype(str)
    if known.is_unique:
        return known.get_indexer(labels)
    firsts = np.flatnonzero(~known.duplicated())  # a resample's units repeat
    return np.append(firsts, -1)[known[firsts].get_indexer(labels)]
