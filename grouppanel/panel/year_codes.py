"""Read times that are written as a year and a period of it: 200152, 20013, 2001.3.

Such a code seldom says how many periods a year has. The periods in use decide, or
``time_step=`` does. Where two readings fit, the choice comes with a doubt.
"""

import datetime
import re
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from grouppanel._typing import IntArray
from grouppanel.panel.steps import Step, calendar_step

WEEKS = 52
# What makes the code a whole number, and what a year is worth in that number.
_NUMBER_FORMS = {
    "YYYYP": (1, 10),
    "YYYYPP": (1, 100),
    "YYYY.P": (10, 10),
    "YYYY.PP": (100, 100),
}
_YEAR, _PERIOD, _WEEK = r"(?P<year>[12]\d{3})", r"(?P<period>\d\d?)", "w(?:k|eek)? ?"
_TEXT_FORMS = {
    "YYYY-P": (f"{_YEAR}[-_ /:]{_PERIOD}", f"{_PERIOD}[-_ /]{_YEAR}"),
    "YYYYwP": (f"{_YEAR}[-_ /:]?{_WEEK}{_PERIOD}", f"{_WEEK}{_PERIOD}[-_ /]{_YEAR}"),
}
_MONTH_FORMS = ("YYYYPP", "YYYY-P")

# Each doubt completes "The times are read as ...".
_AS_NUMBERS = (
    "plain numbers, but look like a year and a period of it. If they are, number the "
    "periods 1, 2, 3 in a column of their own; if not, pass time_step="
)
_AS_HALVES = (
    "halves of a year, but could be its first two quarters. Say which with "
    "time_step='6M' or 'Q'"
)
_AS_QUARTERS = (
    "quarters without the fourth, but could be thirds of a year. Say which with "
    "time_step='Q' or '4M'"
)
_AS_MONTHS = (
    "the first months of each year, but could be quarters or halves. Say which with "
    "time_step='M', 'Q' or '6M'"
)
_AS_WEEKS = (
    "some of the weeks of each year, but could be longer periods that fill it. Pass "
    "time_step='W' for weeks, or number the periods 1, 2, 3 in a column of their own"
)


class YearCode(NamedTuple):
    """A way of writing times, and the number of periods in its year."""

    form: str
    per_year: int

    @property
    def step(self) -> Step | None:
        """One period; None for months, which may stand for quarters or years."""
        if self.per_year == WEEKS:
            return Step("week", 1)
        return None if self.per_year == 12 else Step("month", 12 // self.per_year)

    def dates(self, years: IntArray, periods: IntArray) -> pd.DatetimeIndex | None:
        """Return each period's first day, or None if the year has no such period."""
        if self.per_year == 1 and _end_next_year(years, periods):
            periods = np.ones_like(periods)
        last = self.per_year + (self.per_year == WEEKS)
        if periods.min() < 1 or periods.max() > last:
            return None
        starts = (years - 1970).astype("datetime64[Y]")
        if self.per_year == WEEKS:
            days = starts + (7 * (periods - 1)).astype("timedelta64[D]")
        else:
            days = starts + (12 // self.per_year * (periods - 1)).astype(
                "timedelta64[M]"
            )
        return pd.DatetimeIndex(days.astype("datetime64[us]"))


class Guess(NamedTuple):
    """The dates that codes stand for, their form, and how else they could be read."""

    dates: pd.DatetimeIndex | None = None
    code: YearCode | None = None
    doubt: str | None = None


class _Seen(NamedTuple):
    """Which periods of the year a column uses."""

    first: int
    last: int
    consecutive: bool  # whether any two are neighbours
    spans_years: bool

    @classmethod
    def of(cls, years: IntArray, periods: IntArray) -> Self:
        used = np.unique(periods)
        return cls(used[0], used[-1], 1 in np.diff(used), years.min() < years.max())


def split(values: pd.Index, form: str) -> tuple[IntArray, IntArray] | None:
    """Return the years and periods of numbers or lower-case text in this form."""
    if form in _TEXT_FORMS:
        return (
            _split_text(values, _TEXT_FORMS[form]) if values.dtype == object else None
        )
    scale, year = _NUMBER_FORMS[form]
    if values.dtype.kind != ("i" if scale == 1 else "f"):
        return None
    scaled = values.to_numpy() * scale
    if not 1800 * year <= scaled.min() <= scaled.max() < 2201 * year:
        return None
    whole = np.rint(scaled).astype(np.intp)
    # Stata's float32 puts 2001.01 a hundredth of a month off.
    return np.divmod(whole, year) if np.abs(scaled - whole).max() < 0.02 else None


def _split_text(
    texts: pd.Index, patterns: tuple[str, str]
) -> tuple[IntArray, IntArray] | None:
    pairs = []
    for text in texts:
        match = re.fullmatch(patterns[0], text) or re.fullmatch(patterns[1], text)
        if not match:
            return None
        pairs.append((int(match["year"]), int(match["period"])))
    years, periods = np.array(pairs).T
    return years, periods


def guess(values: pd.Index, time_step: Any, *, only_months: bool = False) -> Guess:
    """Return how to read values, with no dates or code if they are not such codes."""
    for form in _MONTH_FORMS if only_months else (*_NUMBER_FORMS, *_TEXT_FORMS):
        if len(values) and (pair := split(values, form)):
            per_year, doubt = (
                (12, None) if only_months else _choose(form, *pair, time_step)
            )
            code = YearCode(form, per_year) if per_year else None
            dates = code.dates(*pair) if code else None
            return Guess(dates, None if dates is None else code, doubt)
    return Guess()


def _choose(
    form: str, years: IntArray, periods: IntArray, time_step: Any
) -> tuple[int | None, str | None]:
    """Return the periods in a year (None for plain numbers), and any doubt."""
    scale, year = _NUMBER_FORMS.get(form, (1, 100))
    seen = _Seen.of(years, periods)
    if form == "YYYYwP":
        per_year, doubt = WEEKS, _missing_week_53(years, periods)
    elif _are_plain_numbers(form, seen, time_step):
        return None, None
    elif form in _MONTH_FORMS and seen.spans_years and _end_next_year(years, periods):
        per_year, doubt = 1, None
    elif named := _named_by_step(calendar_step(time_step), seen, two_digits=year > 10):
        per_year, doubt = named, None
    elif not seen.spans_years and (scale > 1 or year == 10):
        return None, None  # within a year, they count as numbers do
    elif seen.first == 0 or seen.last > (4 if year == 10 else 53):
        looks_coded = seen.consecutive and seen.last <= (6 if year == 10 else 53)
        in_doubt = looks_coded and seen.spans_years and time_step is None
        return None, _AS_NUMBERS if in_doubt else None
    elif year == 10:
        per_year = 2 if seen.last == 2 else 4
        doubt = {2: _AS_HALVES, 3: _AS_QUARTERS}.get(seen.last)
    elif seen.last <= 12:
        in_doubt = seen.consecutive and seen.spans_years and seen.last <= 4
        per_year, doubt = 12, _AS_MONTHS if in_doubt else None
    elif seen.spans_years and seen.last < 49:
        per_year, doubt = WEEKS, _AS_WEEKS
    else:
        per_year, doubt = WEEKS, _missing_week_53(years, periods)
    return per_year, None if calendar_step(time_step) else doubt


def _are_plain_numbers(form: str, seen: _Seen, time_step: Any) -> bool:
    if form not in _NUMBER_FORMS:
        return False
    scale, year = _NUMBER_FORMS[form]
    has_step = isinstance(time_step, Real)
    if scale > 1:  # 2001.25 and 2001.5 are fractions of a year
        return has_step or not seen.consecutive
    if form in _MONTH_FORMS and seen.first > 0 and seen.last <= 12:
        return False
    # time_step=100 takes 200205 back to 200105, in the numbers as they are.
    return (has_step and time_step >= year) or seen.first == seen.last


def _named_by_step(step: Step | None, seen: _Seen, two_digits: bool) -> int | None:
    """Return the periods in a year, if `step` can be the length of one of them."""
    if step == Step("wall", 7) and two_digits:
        return WEEKS
    if step is None or step.unit != "month" or 12 % step.size or not seen.consecutive:
        return None
    per_year = int(12 // step.size)
    # Among months, "2M" is every second month, and not a sixth of the year.
    return per_year if seen.last <= per_year <= (4 if two_digits else 12) else None


def _end_next_year(years: IntArray, periods: IntArray) -> bool:
    """Say whether the codes are school or fiscal years, such as 2001-02."""
    return bool((periods == (years + 1) % 100).all())


def _missing_week_53(years: IntArray, weeks: IntArray) -> str | None:
    """Return a doubt if the panel leaves a year without the 53rd week that ISO has."""
    for year in np.setdiff1d(np.arange(years.min(), years.max()), years[weeks == 53]):
        if datetime.date(year, 12, 28).isocalendar().week == 53:
            return (
                f"weeks, with 52 in {year}, but ISO's {year} has a week 53. If it has "
                "none here, pass time_step='W'; if that week is a gap, use dates"
            )
    return None
