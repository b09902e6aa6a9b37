"""Work out how long one period is, and count numbers or dates in such steps."""

import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_between

_LENGTH = re.compile(r"(\d{0,6}) ?([yqmwbd])(?:[es]|ears?|uarters?|onths?|eeks?|ays?)?")
_LETTERS = {
    "y": ("month", 12),
    "q": ("month", 3),
    "m": ("month", 1),
    "w": ("wall", 7),
    "d": ("wall", 1),
    "b": ("weekday", 1),
}
_WORDS: dict[str, dict[str, float]] = {
    "month": {"year": 12, "half-year": 6, "quarter": 3, "month": 1},
    "week": {"week": 1},
    "weekday": {"weekday": 1},
    "wall": {"week": 7, "day": 1},
    "utc": {"hour": 3600e6, "minute": 60e6, "second": 1e6, "microsecond": 1},
}
_NANOSECONDS_A_DAY = 86_400 * 10**9


class Step(NamedTuple):
    """One period, as `size` times a `unit`.

    The unit is "number", "month", "week" (counted afresh from each 1 January),
    "weekday", "wall" (days on the local calendar) or "utc" (microseconds).
    """

    unit: str
    size: float

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.size:,.0f}" if self.size % 1 == 0 else f"{self.size:.4g}"
        words = _WORDS[self.unit]
        word = next((w for w in words if self.size % words[w] == 0), [*words][-1])
        count = self.size / words[word]
        return f"{count:g} {word}" + ("" if count == 1 else "s")


def positions(moments: pd.Index, unit: str) -> np.ndarray:
    """Return where sorted moments stand, counted in a `Step`'s unit."""
    if unit == "number":
        return moments.to_numpy()
    if unit == "month":
        return (moments.year * 12 + moments.month).to_numpy(np.int64)
    if unit == "week":  # a year has 52, unless the panel shows a 53rd
        years = moments.year.to_numpy(np.int64)
        weeks = (moments.day_of_year.to_numpy(np.int64) - 1) // 7
        return 52 * years + weeks + np.searchsorted(years[weeks == 52], years)
    local = moments.tz_localize(None).to_numpy()
    if unit == "weekday":
        return np.busday_count(np.datetime64(0, "D"), local.astype("datetime64[D]"))
    if unit == "wall":
        return local.astype("datetime64[D]").astype(np.int64)
    return moments.as_unit("us").asi8


def natural_step(moments: pd.Index, *, legacy: bool = False) -> Step:
    """Return the calendar unit that sorted moments are counted in."""
    if not isinstance(moments, pd.DatetimeIndex):
        return Step("number", 1)
    days = np.diff(positions(moments, "wall"))
    if (days == 0).any():
        return Step("utc", 10**6)
    months = np.diff(positions(moments, "month"))
    on_same_day = moments.day.nunique() == 1 or moments.is_month_end.all()
    # A few dates that are months apart may start Stata's weeks by chance.
    telling = not on_same_day and (len(days) > 4 or (days < 25).any())
    if telling and not legacy and are_stata_weeks(moments):
        return Step("week", 1)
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


def are_stata_weeks(dates: pd.DatetimeIndex) -> bool:
    """Say whether dates are Stata's %tw, whose 52nd week has eight or nine days."""
    weeks, days = np.divmod(dates.day_of_year.to_numpy() - 1, 7)
    return not days.any() and (weeks < 52).all() and dates.day_of_week.nunique() > 1


def in_weeks(step: Step) -> Step:
    """Return a step of whole weeks as weeks of the year, and any other as it is."""
    whole = step.unit == "wall" and step.size % 7 == 0
    return Step("week", step.size // 7) if whole else step


def choose_step(moments: pd.Index, natural: Step, time_step: Any) -> Step:
    """Return the user's step or else the largest that fits all the moments."""
    if isinstance(time_step, Real):
        return Step(natural.unit, natural.size * check_between("time_step", time_step))
    if time_step is not None:
        step = _given_length(time_step, natural)
        return in_weeks(step) if natural.unit == "week" else step
    gaps = np.diff(positions(moments, natural.unit))
    if not len(gaps):
        return natural
    whole = gaps.dtype.kind == "i"
    return Step(natural.unit, int(np.gcd.reduce(gaps)) if whole else float(gaps.min()))


def calendar_step(time_step: Any) -> Step | None:
    """Return the step that a length such as "2Y" or "W" names, if it is one."""
    text = getattr(time_step, "freqstr", time_step)
    match = isinstance(text, str) and _LENGTH.fullmatch(text.lower().partition("-")[0])
    if not match or not (count := int(match[1] or 1)):
        return None
    unit, size = _LETTERS[match[2]]
    return Step(unit, size * count)


def _given_length(time_step: Any, natural: Step) -> Step:
    if natural.unit != "number":
        if step := calendar_step(time_step):
            return step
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
