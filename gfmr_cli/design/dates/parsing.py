"""Parsing dates, in the layouts that tables have, into a number of days."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from gfmr_cli.errors import InputError

_MONTHS = "january february march april may june july august september october november december"
_EPOCH = datetime(1970, 1, 1)
_TIME = (
    r"(?:(?:[t_:]|,? )(?P<H>\d\d?):?(?P<M>\d\d)(?::?(?P<S>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_RECENT = r"(?P<y>(?:1[89]|20)\d\d)"
_YEAR, _ANY_YEAR = r"(?P<y>[12]\d{3})", r"(?P<y>[12]\d{3}|\d\d)"
# In a layout, a and b are the day and the month, in either order.
_LAYOUTS = [
    re.compile(layout, re.IGNORECASE | re.ASCII)
    for layout in (
        rf"{_YEAR}[-/._ ](?P<m>\d\d?|[a-z]{{3,9}})[-/._ ](?P<d>\d\d?){_TIME}",  # 2019-12-31
        rf"{_RECENT}(?P<m>\d\d)(?P<d>\d\d){_TIME}",  # 20191231
        rf"{_RECENT}(?P<m>\d\d)(?P<d>\d\d)(?P<H>\d\d)(?P<M>\d\d)(?P<S>\d\d(?:\.\d+)?)?",
        rf"(?P<a>\d\d?)[-/._] ?(?P<b>\d\d?)[-/._] ?{_YEAR}{_TIME}",  # 31/12/2019
        rf"(?P<a>\d\d?)/(?P<b>\d\d?)/(?P<y>\d\d){_TIME}",  # 12/31/19
        rf"(?P<a>\d\d)[-.](?P<b>\d\d)[-.](?P<y>\d\d){_TIME}",  # 31.12.19, but not version 5.3.10
        rf"(?P<a>\d\d?)(?P<b>\d\d){_RECENT}",  # 31122019
        rf"(?P<d>\d\d?)[-/. ]*(?P<m>[a-z]{{3,9}})[-/., ]*{_ANY_YEAR}{_TIME}",  # 31dec2019
        rf"(?P<m>[a-z]{{3,9}})[-/. ]+(?P<d>\d\d?)[-/, ]+{_ANY_YEAR}{_TIME}",  # Dec 31, 2019
        rf"{_RECENT}[-/]?(?P<m>\d\d)",  # 2019-12
        rf"(?P<m>\d\d?|[a-z]{{3,9}})[-/ ]{_RECENT}",  # Dec 2019
        r"(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)",  # 191231
    )
]


def is_date(cell: str) -> bool:
    return _days(cell, True) is not None or _days(cell, False) is not None


def to_days(cells: Sequence[str]) -> NDArray:
    """Return the days from 1970-01-01 to each date. Refuse dates that can be read in two ways."""
    distinct = list(dict.fromkeys(cells))
    readings = [{cell: _days(cell, day_first) for cell in distinct} for day_first in (True, False)]
    unread = [[cell for cell in distinct if reading[cell] is None] for reading in readings]
    if all(unread):
        raise InputError(
            f"'{min(unread, key=len)[0]}' is not a date like the others. Write it as 2019-12-31, "
            "or list it in --na-values if it marks a missing value."
        )
    for cell in distinct:
        matches = filter(None, (layout.fullmatch(cell) for layout in _LAYOUTS))
        if any(len(match["y"]) == 2 for match in matches) and not is_month(cell):
            raise InputError(f"'{cell}' has no century. Write the dates as 2019-12-31.")
        if not any(unread) and readings[0][cell] != readings[1][cell]:
            raise InputError(
                f"'{cell}' could begin with its day or its month. Write the dates as 2019-12-31."
            )
    reading = readings[bool(unread[0])]
    return np.array([reading[cell] for cell in cells], float)


def is_month(cell: str) -> bool:
    """Return whether six digits are a year and its month, such as 201912."""
    return bool(re.fullmatch(rf"{_RECENT}(0[1-9]|1[0-2])", cell))


def _days(cell: str, day_first: bool) -> float | None:
    """Return the days from 1970-01-01, or None if the cell is no date when it is read so."""
    for layout in _LAYOUTS:
        if match := layout.fullmatch(cell):
            with suppress(ValueError):
                return (_moment(match.groupdict(""), day_first) - _EPOCH) / timedelta(days=1)
    return None


def _moment(parts: dict[str, str], day_first: bool) -> datetime:
    """Return the time that a layout's parts give, in UTC if they have a zone."""
    day, month = parts.get("d", "1"), parts.get("m", "").lower()
    if "a" in parts:
        day, month = (parts["a"], parts["b"]) if day_first else (parts["b"], parts["a"])
    named = (i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(month))
    hour, minute, zone, zone_minutes = (
        int(parts.get(key) or 0) for key in ("H", "M", "zone", "zone_minutes")
    )
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.lower() == "pm")
    sign = -1 if parts.get("zone", "").startswith("-") else 1
    year = int(parts["y"]) + 2000 * (len(parts["y"]) == 2)
    local = datetime(year, next(named, 0) or int(month), int(day), hour, minute)
    seconds = float(parts.get("S") or 0)
    return local + timedelta(hours=-zone, minutes=-sign * zone_minutes, seconds=seconds)
