"""Dates as people type them, and as years from a given day: actual days over 365."""

import datetime
import re
from contextlib import suppress
from functools import lru_cache

from lrv_lightning.errors import LrvError

DAY_FIRST, MONTH_FIRST = ORDERS = ("day-first", "month-first")
SERIALS = range(30_000, 80_000)  # a spreadsheet's numbers for the days of 1982 to 2119
_SERIAL_ZERO = datetime.date(1899, 12, 30)
_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(r"[t ,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d(:?\d\d)?)?$")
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

Readings = dict[str, datetime.date]  # for each order in which a cell is a date


@lru_cache(maxsize=1 << 16)
def readings(cell: str) -> Readings:
    """A time of day is dropped."""
    text = _WEEKDAY.sub("", _TIME.sub("", " ".join(cell.casefold().split())))
    if found := _EITHER_WAY.fullmatch(text):
        first, _, second, year = found.groups()
        days = _date(year, second, first), _date(year, first, second)
        return {order: day for order, day in zip(ORDERS, days, strict=True) if day}
    day = None
    if found := next(filter(None, (re.fullmatch(x, text) for x in _PLAIN)), None):
        day = _date(found["year"], found["month"], found["day"])
    elif (found := re.fullmatch(r"(\d{5})([.,]\d*)?", text)) and int(found[1]) in SERIALS:
        day = _SERIAL_ZERO + datetime.timedelta(int(found[1]))
    return dict.fromkeys(ORDERS, day) if day else {}


def _date(year: str, month: str, day: str) -> datetime.date | None:
    named = (n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(month))
    with suppress(ValueError):
        number = int(month) if month.isdecimal() else next(named, 0)
        return datetime.date(int(year) + 2000 * (len(year) == 2), number, int(day))
    return None


def read_as_of(text: str) -> datetime.date:
    if len(days := set(readings(text).values())) != 1:
        raise LrvError(f"--as-of {text} is not one clear date: write it as 2026-12-21.")
    return days.pop()


class Order:
    """Whether a column puts the day or the month first, which only all of it can settle."""

    def __init__(self, chosen: str | None) -> None:
        self._chosen, self._doubt = chosen, ""
        self._proofs: dict[str, str] = {}  # the first cell that has this order alone
        self.first_date = ""

    def observe(self, cell: str, place: str) -> None:
        if not (found := readings(cell)):
            return
        where = f"{place}: {cell.strip()!r}"
        self.first_date = self.first_date or where
        if len(found) == 1:
            self._proofs.setdefault(next(iter(found)), where)
        elif found[DAY_FIRST] != found[MONTH_FIRST] and not self._doubt:
            self._doubt = f"{where} is {found[DAY_FIRST]} or {found[MONTH_FIRST]}"

    def settled(self) -> str:
        if self._chosen or len(self._proofs) == 1:
            return self._chosen or next(iter(self._proofs))
        if self._proofs:
            both = ", but ".join(f"{where} is {order}" for order, where in self._proofs.items())
            raise LrvError(f"{both}. Write the column's dates one way, such as 2027-01-17.")
        if self._doubt:
            raise LrvError(
                f"{self._doubt}, and no other cell settles it. Give --dates {DAY_FIRST} or "
                f"--dates {MONTH_FIRST}, or write dates as 2027-01-17."
            )
        return DAY_FIRST
