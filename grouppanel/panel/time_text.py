"""Read times that are written as text: dates, and numbered labels such as "wave 3"."""

import datetime
import re
from collections.abc import Sequence

import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel.panel.frames import has_times_of_day

_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTHS_IN = {"h": 6, "s": 6, "q": 3}
_YEAR_THEN_PART = re.compile(r"(\d{4})[-_ :]?([qmhs])(\d{1,2})|(\d{4})([-/])(\d{1,2})")
_PART_THEN_YEAR = re.compile(r"(q|h|s|)(\d{1,2})[-_ /](\d{4})")
_NAMED_MONTH = re.compile(
    r"(?:(\d{1,2})[-. ]*)?([a-z]{3,9})[-. ]*(?:(\d\d?), ?)?(\d{4})"
)
_ISO_DATE = re.compile(
    r"\d{4}([-/.])\d{1,2}\1\d{1,2}([t ][\d:.+z-]+( utc| [-+][\d:]+)?)?"
)
_DATE_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")  # a weekly Period
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})")
_NUMBERED_LABEL = re.compile(r"(\D+)(\d{1,9})")


class NotATime(Exception):
    """The text at `position` is not a time like the others."""

    def __init__(self, position: int) -> None:
        self.position = position


def from_text(texts: Sequence[str], name: object, instants: bool | None) -> pd.Index:
    """Return lower-case texts as dates, or as the numbers of numbered labels.

    UTC offsets count if `instants`. None means that they do among times of day, and
    not among dates, since midnight starts a day whatever its offset.
    """
    day_first = _day_comes_first(texts, name)
    dates = []
    for position, text in enumerate(texts):
        try:
            dates.append(_date(text, day_first))
        except (ValueError, OverflowError):
            numbered = [_NUMBERED_LABEL.fullmatch(text) for text in texts]
            if all(numbered) and len({found[1] for found in numbered if found}) == 1:
                return pd.Index([int(found[2]) for found in numbered if found])
            raise NotATime(position) from None
    return _on_one_clock(dates, instants)


def _on_one_clock(
    dates: list[datetime.datetime], instants: bool | None
) -> pd.DatetimeIndex:
    # In microseconds: pandas 2's nanoseconds reach only from 1677 to 2262.
    local = [date.replace(tzinfo=None) for date in dates]
    wall = pd.DatetimeIndex(local, dtype="datetime64[us]")
    if not any(date.tzinfo for date in dates):
        return wall
    offsets = pd.TimedeltaIndex([date.utcoffset() for date in dates]).as_unit("us")
    given = offsets.dropna()
    if not (has_times_of_day(wall) if instants is None else instants):
        return wall
    if offsets.hasnans and given.nunique() > 1:
        raise NotATime(offsets.isna().argmax())
    utc = (wall - offsets.fillna(given[0])).tz_localize("UTC")
    return utc.tz_convert(datetime.timezone(given[0].to_pytimedelta()))


def _day_comes_first(texts: Sequence[str], name: object) -> bool:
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
    if match := _DATE_RANGE.fullmatch(text):
        return datetime.datetime.fromisoformat(match[1])
    if _ISO_DATE.fullmatch(text):
        return pd.Timestamp(text.upper()).to_pydatetime(warn=False)
    raise ValueError(text)


def _part_of_year(year: str, kind: str, part: str) -> datetime.datetime:
    return datetime.datetime(
        int(year), (int(part) - 1) * _MONTHS_IN.get(kind, 1) + 1, 1
    )
