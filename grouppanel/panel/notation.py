"""Turn time labels, however they are written, into moments: numbers or dates."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from grouppanel._errors import PanelDataError
from grouppanel.panel import year_codes
from grouppanel.panel.frames import has_times_of_day
from grouppanel.panel.labels import whole_as_integers
from grouppanel.panel.time_text import NotATime, from_text

_PLAIN_NUMBER = re.compile(r"[-+]?\d{1,15}(\.\d{1,15})?")
_PACKED_DAY = {8: "%Y%m%d"}  # formats by their number of digits
_PACKED_DATES = _PACKED_DAY | {
    7: "%Y%j",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}


@dataclass(frozen=True)
class Notation:
    """How a column writes its times, so that new rows can be read in the same way.

    Attributes
    ----------
    waves
        Labels that have nothing but their declared order, used or not.
    code
        The form of a year and a period of it.
    doubt
        The reading that was taken and another that fits, with the way to choose.
    legacy
        Whether the rules are those of release 0.1, for a fit that it saved.
    """

    waves: pd.Index | None = None
    code: year_codes.YearCode | None = None
    doubt: str | None = None
    legacy: bool = False


def read_labels(
    labels: pd.Index, declared: pd.Index | None, time_step: Any, legacy: bool
) -> tuple[pd.Index, Notation]:
    """Return the labels' moments and notation. `declared` is their order, if given."""
    try:
        values = _parse(labels)
        dates, code, doubt = year_codes.guess(values, time_step, only_months=legacy)
        if dates is None:
            # A step that is a number counts in the column's own units.
            only_days = legacy or isinstance(time_step, Real)
            formats = _PACKED_DAY if only_days else _PACKED_DATES
            dates = _moments(values, formats, False if legacy else None)
        return dates, Notation(code=code, doubt=doubt, legacy=legacy)
    except NotATime as error:
        if declared is None or any(re.search(r"\d{4}", label) for label in labels):
            raise _not_a_time(labels, error.position) from None
    waves = labels if legacy else declared  # "before", "during", "after"
    return pd.Index(waves.get_indexer(labels)), Notation(waves, legacy=legacy)


def read_more_labels(
    labels: pd.Index, notation: Notation, known: pd.Index
) -> pd.Index | None:
    """Return moments of the same kind as those `known`, or None if there are none."""
    if notation.waves is not None:
        position = notation.waves.get_indexer(labels)
        return None if (position < 0).any() else pd.Index(position)
    try:
        values, code = _parse(labels), notation.code
        if code is not None and (pair := year_codes.split(values, code.form)):
            return code.dates(*pair)
        if code is not None and code.per_year == year_codes.WEEKS:
            return None
        if not isinstance(known, pd.DatetimeIndex):
            numbers = _moments(values, {}, False)
            return None if isinstance(numbers, pd.DatetimeIndex) else numbers
        dates = year_codes.guess(values, None, only_months=True).dates
        if dates is None:
            dates = _moments(values, _PACKED_DATES, known.tz is not None)
    except NotATime as error:
        raise _not_a_time(labels, error.position) from None
    is_dates = isinstance(dates, pd.DatetimeIndex)
    return _in_zone_of(known, dates, notation.legacy) if is_dates else None


def _in_zone_of(
    known: pd.DatetimeIndex, dates: pd.DatetimeIndex, legacy: bool
) -> pd.DatetimeIndex | None:
    if dates.tz is None:
        return dates if known.tz is None else None
    if known.tz is not None or legacy:  # 0.1 held polars' times as UTC, with no zone
        return dates.tz_convert(known.tz)
    return None if has_times_of_day(known) else dates.tz_localize(None)


def _parse(labels: pd.Index) -> pd.Index:
    """Return labels as dates, as int64 or float numbers, or as lower-case text."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    if isinstance(labels, pd.TimedeltaIndex):
        return pd.Timestamp(0) + labels
    if labels.dtype.kind in "biuf" or not len(labels):
        sizes = np.abs(labels.to_numpy(np.float64))
        if (sizes >= 2.0**62).any():
            raise PanelDataError(
                f"Time column {labels.name!r} holds {labels[sizes.argmax()]}. Set it "
                "to NaN to drop those rows."
            )
        return labels if labels.dtype.kind == "f" else labels.astype(np.int64)
    if types.infer_dtype(labels) != "string":
        raise PanelDataError(
            f"Time column {labels.name!r} holds {labels[0]!r}, not a time."
        )
    texts = [label.strip().lower() for label in labels]
    numeric = [bool(_PLAIN_NUMBER.fullmatch(text)) for text in texts]
    if all(numeric):
        return whole_as_integers(pd.Index([float(text) for text in texts]))
    if 2 * sum(numeric) >= len(texts):
        raise NotATime(numeric.index(False))
    return pd.Index(texts, dtype=object, name=labels.name)


def _moments(
    values: pd.Index, formats: dict[int, str], instants: bool | None
) -> pd.Index:
    """Read text, and whole numbers that are dates in one of these `formats`."""
    if values.dtype == object:
        return from_text(list(values), values.name, instants)
    if values.dtype.kind != "i" or not len(values):
        return values
    low, high = str(values.min()), str(values.max())
    in_range = len(low) == len(high) and "1800" <= low[:4] <= high[:4] <= "2200"
    if not in_range or len(low) not in formats:
        return values
    dates = pd.to_datetime(
        values.astype(str), format=formats[len(low)], errors="coerce"
    )
    return values if dates.hasnans else dates


def _not_a_time(labels: pd.Index, position: int) -> PanelDataError:
    return PanelDataError(
        f"Time column {labels.name!r} holds {labels[position]!r}, which is not a time "
        "like the others. Use years or other numbers, '2001Q3', '2001m7', '2001w27', "
        "'2001-07' or '2001-07-31', or convert it with pd.to_datetime."
    )
