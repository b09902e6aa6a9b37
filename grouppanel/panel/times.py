"""Read a time column, and work out how long one period is."""

import datetime
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from grouppanel._errors import PanelDataError, check_between
from grouppanel._typing import IntArray
from grouppanel.panel.frames import is_categorical
from grouppanel.panel.labels import factorize, whole_as_integers

_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTHS_IN = {"y": 12, "a": 12, "h": 6, "s": 6, "q": 3, "m": 1}
_YEAR_THEN_PART = re.compile(r"(\d{4})[-_ :]?([qmh])(\d{1,2})|(\d{4})([-/])(\d{1,2})")
_PART_THEN_YEAR = re.compile(r"(q|h|)(\d{1,2})[-_ /](\d{4})")
_NAMED_MONTH = re.compile(
    r"(?:(\d{1,2})[-. ]*)?([a-z]{3,9})[-. ]*(?:(\d\d?), ?)?(\d{4})"
)
_ISO_DATE = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}([t ][\d:.+z-]+)?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})")
_PLAIN_NUMBER = re.compile(r"[-+]?\d{1,15}(\.\d{1,15})?")
_NUMBERED_LABEL = re.compile(r"(\D+)(\d{1,9})")
_STEP = re.compile(r"(\d{0,6}) ?([yqmwbd])(?:[es]|ears?|uarters?|onths?|eeks?|ays?)?")
_NANOSECONDS_A_DAY = 86_400 * 10**9


class Step(NamedTuple):
    """One period: `size` of "number", "month", "weekday", "wall" or "utc" time."""

    unit: str
    size: float


@dataclass(frozen=True)
class TimeAxis:
    """The panel's periods in order.

    The period before ``ticks[t]`` is ``ticks[t] - stride``. `ticks` is None when the
    times lie on no regular grid, which matters only to what needs a step.
    """

    labels: pd.Index
    moments: pd.Index
    step: Step
    ticks: IntArray | None
    stride: int


def read_time(column: pd.Series, time_step: Any = None) -> tuple[IntArray, TimeAxis]:
    """Return each row's period code (-1 if missing) and the axis that they index."""
    codes, labels = factorize(column)
    declared_order = is_categorical(column) and column.cat.ordered
    moments = _to_moments(labels, declared_order=declared_order)
    if not moments.is_unique or not moments.is_monotonic_increasing:
        rank, moments = pd.factorize(moments, sort=True)
        labels = labels[np.unique(rank, return_index=True)[1]]
        codes = np.append(rank, -1)[codes]
    return codes, _make_axis(labels, moments, _choose_step(moments, time_step))


def _make_axis(labels: pd.Index, moments: pd.Index, step: Step) -> TimeAxis:
    """Put sorted, distinct moments on the grid of `step`."""
    if not len(moments):
        return TimeAxis(labels, moments, step, np.empty(0, np.intp), 1)
    positions = _positions(moments, step.unit)
    offsets = positions - positions[0]
    if offsets.dtype.kind in "iu" and float(step.size).is_integer():
        unit = np.gcd.reduce(np.append(offsets, int(step.size)))
        ticks, stride = offsets // unit, int(step.size) // int(unit)
    else:
        unit = np.diff(offsets).min(initial=step.size)
        stride = round(step.size / unit)
        # Stata's float32 puts 2001 + 1/12 a thousandth of a month off the grid.
        gaps = np.append(np.diff(offsets), step.size) / unit
        ticks = np.append(0, np.rint(gaps[:-1]).cumsum())
        if np.abs(gaps - np.rint(gaps)).max() > 0.05:
            return TimeAxis(labels, moments, step, None, 1)
    if max(ticks[-1], stride) > 2**40 or (np.diff(ticks) <= 0).any():
        return TimeAxis(labels, moments, step, None, 1)
    return TimeAxis(labels, moments, step, ticks.astype(np.intp), stride)


def extend_axis(
    axis: TimeAxis, column: pd.Series
) -> tuple[IntArray, IntArray, TimeAxis]:
    """Read new times on a fitted panel's step.

    Return the codes of the new rows and of the old periods, on the joint axis.
    """
    codes, labels = factorize(column)
    position = (
        axis.labels.get_indexer(labels) if labels.dtype == axis.labels.dtype else None
    )
    if not len(labels) or (position is not None and (position >= 0).all()):
        known = np.append([] if position is None else position, -1).astype(np.intp)
        return known[codes], np.arange(len(axis.labels)), axis
    moments = _to_moments(labels)
    if getattr(moments, "tz", "numbers") != getattr(axis.moments, "tz", "numbers"):
        raise PanelDataError(
            f"Time column {column.name!r} holds {labels[0]!r}, but the model was "
            f"fitted to times such as {axis.labels[0]!r}. Use the same form."
        )
    rank, joint = pd.factorize(axis.moments.append(moments), sort=True)
    names = axis.labels.astype(object).append(labels.astype(object))
    names = names[np.unique(rank, return_index=True)[1]]
    old, new = np.split(rank, [len(axis.labels)])
    return np.append(new, -1)[codes], old, _make_axis(names, joint, axis.step)


def irregular(labels: pd.Index, user: str) -> PanelDataError:
    """Return the error for `user`, which needs a step that the times do not have."""
    shown = ", ".join(str(label) for label in labels[:4])
    return PanelDataError(
        f"{user} needs periods on a regular grid, but {labels.name!r} holds {shown}, "
        "... Number the periods 1, 2, 3 in a column of their own, or set time_step=."
    )


def _to_moments(labels: pd.Index, *, declared_order: bool = False) -> pd.Index:
    """Return time labels as numbers or dates."""
    name = labels.name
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
                f"Time column {name!r} holds {labels[sizes.argmax()]}. Set it to NaN "
                "to drop those rows."
            )
        whole = labels.dtype.kind != "f"
        return _packed_dates(labels.astype(np.int64)) if whole else labels
    if types.infer_dtype(labels) != "string":
        raise PanelDataError(f"Time column {name!r} holds {labels[0]!r}, not a time.")
    try:
        return _from_text([label.strip().lower() for label in labels], name)
    except _NotATime as error:
        if declared_order and not any(re.search(r"\d{4}", label) for label in labels):
            return pd.Index(np.arange(len(labels)))  # "before", "during", "after"
        raise PanelDataError(
            f"Time column {name!r} holds {labels[error.position]!r}, which is not a "
            "time like the others. Use years or other numbers, '2001Q3', '2001m7', "
            "'2001-07' or '2001-07-31', or convert it with pd.to_datetime."
        ) from None


def _packed_dates(numbers: pd.Index) -> pd.Index:
    """Read 200112 and 20011231 as dates, so that January follows December."""
    if len(numbers) and numbers.min() >= 1800_01_01 and numbers.max() <= 2200_12_31:
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        return numbers if dates.hasnans else dates
    if len(numbers) and numbers.min() >= 1800_01 and numbers.max() <= 2200_12:
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m", errors="coerce")
        return numbers if dates.hasnans else dates
    return numbers


class _NotATime(Exception):
    def __init__(self, position: int) -> None:
        self.position = position


def _from_text(texts: list[str], name: object) -> pd.Index:
    numeric = [bool(_PLAIN_NUMBER.fullmatch(text)) for text in texts]
    if all(numeric):
        return _to_moments(whole_as_integers(pd.Index([float(text) for text in texts])))
    if 2 * sum(numeric) >= len(texts):
        raise _NotATime(numeric.index(False))
    day_first = _day_comes_first(texts, name)
    dates = []
    for position, text in enumerate(texts):
        try:
            dates.append(_date(text, day_first))
        except (ValueError, OverflowError):
            numbered = [_NUMBERED_LABEL.fullmatch(text) for text in texts]
            if all(numbered) and len({found[1] for found in numbered if found}) == 1:
                return pd.Index([int(found[2]) for found in numbered if found])
            raise _NotATime(position) from None
    return pd.DatetimeIndex(dates)


def _day_comes_first(texts: list[str], name: object) -> bool:
    found = [match for text in texts if (match := _DAY_AND_MONTH.fullmatch(text))]
    if any(int(match[1]) > 12 for match in found):
        return True
    if any(int(match[3]) > 12 for match in found):
        return False
    for match in found:
        if int(match[1]) != int(match[3]):
            raise PanelDataError(
                f"Time column {name!r} holds {match[0]!r}, where the day and the month "
                "cannot be told apart. Convert it with pd.to_datetime(..., "
                "dayfirst=True) or dayfirst=False."
            )
    return True


def _date(text: str, day_first: bool) -> datetime.datetime:
    if match := _YEAR_THEN_PART.fullmatch(text):
        year, kind, part = match.group(1, 2, 3) if match[1] else match.group(4, 5, 6)
        return _part_of_year(year, kind, part)
    if match := _PART_THEN_YEAR.fullmatch(text):
        return _part_of_year(match[3], match[1], match[2])
    if match := _NAMED_MONTH.fullmatch(text):
        month = _MONTH_NAMES.index(match[2][:3]) + 1
        return datetime.datetime(int(match[4]), month, int(match[1] or match[3] or 1))
    if match := _DAY_AND_MONTH.fullmatch(text):
        day, month = (int(match[i]) for i in ((1, 3) if day_first else (3, 1)))
        return datetime.datetime(int(match[4]), month, day)
    if _ISO_DATE.fullmatch(text):
        return pd.Timestamp(text.upper()).tz_localize(None).to_pydatetime(warn=False)
    raise ValueError(text)


def _part_of_year(year: str, kind: str, part: str) -> datetime.datetime:
    return datetime.datetime(
        int(year), (int(part) - 1) * _MONTHS_IN.get(kind, 1) + 1, 1
    )


def _positions(moments: pd.Index, unit: str) -> np.ndarray:
    if unit == "number":
        return moments.to_numpy()
    if unit == "month":
        return (moments.year * 12 + moments.month).to_numpy(np.int64)
    local = moments.tz_localize(None).to_numpy()
    if unit == "weekday":
        return np.busday_count(np.datetime64(0, "D"), local.astype("datetime64[D]"))
    if unit == "wall":
        return local.astype("datetime64[D]").astype(np.int64)
    return moments.as_unit("us").asi8


def _natural_step(moments: pd.Index) -> Step:
    """Return the calendar unit that the times are counted in."""
    if not isinstance(moments, pd.DatetimeIndex):
        return Step("number", 1)
    days = np.diff(_positions(moments, "wall"))
    if (days == 0).any():
        return Step("utc", 10**6)
    months = np.diff(_positions(moments, "month"))
    on_same_day = moments.day.nunique() == 1 or moments.is_month_end.all()
    whole_weeks = (
        len(days) > 2 and days.min() % 7 == 0 and not (days % days.min()).any()
    )
    if months.all() and (on_same_day or (days.min() >= 25 and not whole_weeks)):
        return Step("month", next(n for n in (12, 3, 1) if not (months % n).any()))
    weekdays = moments.day_of_week
    if (
        weekdays.max() < 5
        and days.min() == 1
        and (days[weekdays[:-1] == 4] == 3).sum() > 1
    ):
        return Step("weekday", 1)
    return Step("wall", 1 if (days % 7).any() else 7)


def _choose_step(moments: pd.Index, time_step: Any) -> Step:
    natural = _natural_step(moments)
    if isinstance(time_step, Real):
        return Step(natural.unit, natural.size * check_between("time_step", time_step))
    if time_step is not None:
        return _calendar_step(time_step, natural)
    gaps = np.diff(_positions(moments, natural.unit))
    if not len(gaps):
        return natural
    whole = gaps.dtype.kind == "i"
    return Step(natural.unit, int(np.gcd.reduce(gaps)) if whole else float(gaps.min()))


def _calendar_step(time_step: Any, natural: Step) -> Step:
    if natural.unit != "number":
        text = getattr(time_step, "freqstr", time_step)
        if isinstance(text, str) and (
            match := _STEP.fullmatch(text.lower().partition("-")[0])
        ):
            count = int(match[1] or 1)
            unit, size = {"w": ("wall", 7), "d": ("wall", 1), "b": ("weekday", 1)}.get(
                match[2], ("month", _MONTHS_IN.get(match[2], 0))
            )
            if count:
                return Step(unit, size * count)
        try:
            length = pd.Timedelta(time_step).value
        except (TypeError, ValueError, OverflowError):
            length = 0
        if length >= 1000:
            days, rest = divmod(length, _NANOSECONDS_A_DAY)
            by_day = not rest and natural.unit != "utc"
            return Step("wall", days) if by_day else Step("utc", length // 1000)
    raise PanelDataError(
        f"time_step={time_step!r} must be a positive number or, for dates, a length "
        "such as '2Y', 'Q', 'M', 'W', 'B', 'D' or '6h'."
    )
