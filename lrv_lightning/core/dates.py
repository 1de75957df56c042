"""Dates and times as people and programs write them."""

import datetime
import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

DAY_FIRST, MONTH_FIRST = ORDERS = ("day-first", "month-first")
SERIALS = range(30_000, 80_000)  # a spreadsheet's numbers for the days of 1982 to 2119
DAY = 86_400  # seconds
_SERIAL_ZERO, _DAYS_TO_1904 = datetime.date(1899, 12, 30), 1462
_EPOCH = datetime.date(1970, 1, 1)
_EPOCH_SECONDS = (6e8, 4.8e9)  # from 1989 to 2122, which is less than a factor of 1,000
_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(
    r"[t ,]+(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))? ?(?P<half>[ap]m)? ?"
    r"(?P<zone>z|utc|gmt|(?P<sign>[+-])(?P<hours>\d\d)(:?(?P<minutes>\d\d))?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_DAY, _YEAR = r"(?P<day>\d\d?)(st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_PLAIN = (
    r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
    r"(?P<year>20\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[-/ ]*{_DAY}[-/, ]+{_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
)
# Not 27-01-28, which may as well begin with its year.
_EITHER_WAY = re.compile(r"(\d\d?)([/.]|-(?=.*\d{4}))(\d\d?)[-/.](\d{4}|\d\d)")


class Moment(NamedTuple):
    """A moment is a day, with the seconds into it and its zone's seconds ahead of UTC.

    Either may be NaN.
    """

    day: datetime.date
    seconds: float = math.nan
    offset: float = math.nan


@lru_cache(maxsize=1 << 16)
def readings(cell: str, counts_from_1904: bool = False) -> dict[str, Moment]:
    """Returns the moment that a cell names, for each order of day and month in which it does."""
    text = " ".join(cell.casefold().split())
    if re.fullmatch(r"\d{5}([.,]\d*)?|\d{9,19}([.,]\d*)?", text):
        moment = _counted(float(text.replace(",", ".")), counts_from_1904)
        return dict.fromkeys(ORDERS, moment) if moment else {}
    seconds = offset = math.nan
    if time := _TIME.search(text):
        text = text[: time.start()]
        seconds, offset = _seconds_into_the_day(time), _offset_of_the_zone(time)
    if seconds > DAY:
        return {}
    return {order: Moment(day, seconds, offset) for order, day in _days(text).items() if day}


def _counted(number: float, counts_from_1904: bool) -> Moment | None:
    """Reads a spreadsheet's day number, or seconds to nanoseconds since 1970 in UTC."""
    if int(number) in SERIALS:
        days, seconds = divmod(round(number * DAY), DAY)
        start = _SERIAL_ZERO + datetime.timedelta(_DAYS_TO_1904 if counts_from_1904 else 0)
        return Moment(start + datetime.timedelta(days), seconds)
    for ticks in (1, 1e3, 1e6, 1e9):
        if _EPOCH_SECONDS[0] <= number / ticks <= _EPOCH_SECONDS[1]:
            whole_days, rest = divmod(number / ticks, DAY)
            return Moment(_EPOCH + datetime.timedelta(whole_days), rest, 0)
    return None


def _seconds_into_the_day(time: re.Match[str]) -> float:
    hour = int(time["hour"])
    if time["half"]:
        hour = hour % 12 + (12 if time["half"] == "pm" else 0)
    second = float((time["second"] or "0").replace(",", "."))
    return 3600 * hour + 60 * int(time["minute"]) + second


def _offset_of_the_zone(time: re.Match[str]) -> float:
    if not time["zone"]:
        return math.nan
    offset = 3600.0 * int(time["hours"] or 0) + 60 * int(time["minutes"] or 0)
    return -offset if time["sign"] == "-" else offset


@lru_cache(maxsize=1 << 16)
def _days(text: str) -> dict[str, datetime.date | None]:
    text = _WEEKDAY.sub("", text)
    if found := _EITHER_WAY.fullmatch(text):
        first, _, second, year = found.groups()
        return {DAY_FIRST: _date(year, second, first), MONTH_FIRST: _date(year, first, second)}
    for pattern in _PLAIN:
        if found := re.fullmatch(pattern, text):
            return dict.fromkeys(ORDERS, _date(found["year"], found["month"], found["day"]))
    return {}


def _date(year: str, month: str, day: str) -> datetime.date | None:
    named = (n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(month))
    with suppress(ValueError):
        number = int(month) if month.isdecimal() else next(named, 0)
        century = 2000 if len(year) == 2 else 0
        return datetime.date(century + int(year), number, int(day))
    return None
