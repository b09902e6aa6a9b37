"""Name a time zone in a file, and find it again without following a path.

pandas reads ``dateutil/<anything>`` as a file to open, so a name from a saved file
reaches it only if it is a key of the time zone database.
"""

import datetime
import os
import re
import zoneinfo
from collections.abc import Iterator

import pandas as pd
from dateutil import tz as dateutil_zones

from grouppanel._errors import PanelDataError

# Each part starts with a capital, which rules out "..", "/" and "localtime".
_KEY = r"[A-Z][\w+-]*(?:/[A-Z][\w+-]*){0,2}"
_NAMED = re.compile(rf"(zoneinfo/|dateutil/|)({_KEY})", re.ASCII)
_OFFSET = re.compile(r"(dateutil/|)(?:UTC)?([-+])(\d\d):(\d\d)(?::(\d\d))?")
_DATABASE_FILE = re.compile(rf"(?:^|zoneinfo[^/]*/(?:posix/)?)({_KEY})$", re.ASCII)
_LOCAL = "tzlocal()"
# How version 1 wrote the zones that have no key: as their repr.
_DATEUTIL_FILE = re.compile(r"tzfile\('(.*)'\)")
_DATEUTIL_OFFSET = re.compile(r"tzoffset\(.*, (-?\d+)\)")
_PYTZ_OFFSET = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")


def name_zone(times: pd.DatetimeIndex) -> str:
    """Return a name that `find_zone` turns into a zone with these times' clock."""
    clock = times.tz_localize(None)
    for name in _names(times):
        try:
            if times.tz_convert(find_zone(name)).tz_localize(None).equals(clock):
                return name
        except ValueError:
            continue
    raise PanelDataError(
        f"The time zone {times.tz!r} has no name in the time zone database, so it "
        "cannot be saved. Convert the times, as with tz_convert('Europe/Berlin'), and "
        "fit again."
    )


def _names(times: pd.DatetimeIndex) -> Iterator[str]:
    """Yield the names that the zone may have, with its library's prefix."""
    zone, first = times.tz, times.dropna()[:1]
    library = type(zone).__module__.partition(".")[0]
    prefix = f"{library}/" if library in ("zoneinfo", "dateutil") else ""
    if file := _DATEUTIL_FILE.fullmatch(repr(zone)):
        for path in (file[1], os.path.realpath(file[1])):  # /etc/localtime is a link
            if key := _DATABASE_FILE.search(path):
                yield prefix + key[1]
    elif library in ("zoneinfo", "pytz"):
        yield prefix + str(zone)
    elif repr(zone) == _LOCAL:
        yield _LOCAL
    # The name of a fixed offset is only a label: "CET" must not bring summer time.
    offset = first[0].utcoffset() if len(first) else zone.utcoffset(None)
    name = str(datetime.timezone(offset or datetime.timedelta()))
    yield (prefix if library == "dateutil" else "") + name


def check_key_or_offset(name: str) -> None:
    """Refuse a name that is neither a key of the database nor an offset."""
    if not (re.fullmatch(_KEY, name, re.ASCII) or _OFFSET.fullmatch(name)):
        raise ValueError(f"{name!r} is not a time zone")


def find_zone(name: str) -> datetime.tzinfo | str:
    """Return the zone that a file names, or a name that is safe to give to pandas."""
    if name in ("UTC", _LOCAL):
        return name
    if name in ("dateutil/UTC", "tzutc()"):
        return dateutil_zones.UTC
    if match := _OFFSET.fullmatch(name):
        hours, minutes, seconds = (int(part or 0) for part in match.groups()[2:])
        size = (3600 * hours + 60 * minutes + seconds) * (-1 if match[2] == "-" else 1)
        offset = datetime.timedelta(seconds=size)
        return (
            dateutil_zones.tzoffset(None, offset)
            if match[1]
            else datetime.timezone(offset)
        )
    if match := _DATEUTIL_OFFSET.fullmatch(name):
        return dateutil_zones.tzoffset(None, int(match[1]))
    if match := _PYTZ_OFFSET.fullmatch(name):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    if (file := _DATEUTIL_FILE.fullmatch(name)) and (
        key := _DATABASE_FILE.search(file[1])
    ):
        name = f"dateutil/{key[1]}"
    if not (match := _NAMED.fullmatch(name)):
        raise ValueError(f"{name!r} is not a time zone")
    try:
        zone = zoneinfo.ZoneInfo(match[2])
    except (zoneinfo.ZoneInfoNotFoundError, OSError):
        raise PanelDataError(
            f"The time zone {match[2]!r} is not in this computer's database. Install "
            "or upgrade the tzdata package."
        ) from None
    return zone if match[1] == "zoneinfo/" else name
