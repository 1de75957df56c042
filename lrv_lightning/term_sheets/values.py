"""The value of one term, as Python gives it or as people type it."""

import datetime
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from lrv_lightning import dates
from lrv_lightning.errors import listing

MOST_DATES = 120
_LEAST_LEVEL, _MOST_LEVEL = 5, 500  # percent; below, it is more likely a fraction
_LEAST_AMOUNT, _MOST_AMOUNT = 0.1, 50
_MOST_SPREAD, _MOST_DAYS, _MOST_YEARS = 0.3, 90, 50
_YES, _NO = ("true", "yes", "on"), ("false", "no", "off")
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?(%|bps?|d|days?)?")


class Mistake(Exception):
    """A mistake's message follows the term's name. `position` is that of an item in a list."""

    def __init__(self, message: str, position: int | None = None) -> None:
        super().__init__(message)
        self.position = position


def level(value: Any) -> float:
    return _percent(value, _LEAST_LEVEL, _MOST_LEVEL, "percent of the initial fixing")


def amount(value: Any) -> float:
    return _percent(value, _LEAST_AMOUNT, _MOST_AMOUNT, "percent, on each date")


def levels(value: Any) -> float | tuple[float, ...]:
    return tuple(_each(level, value)) if _is_list(value) else level(value)


def rate(value: Any) -> float:
    number, unit = _number(value, "0.005, 0.5% or 50bp", ("%", "bp", "bps"))
    number /= {"": 1, "%": 100}.get(unit, 10_000)
    if abs(number) > _MOST_SPREAD:
        raise Mistake(f"is {value}, which is {100 * number:g}% a year: write 0.005, 0.5% or 50bp")
    return number


def days(value: Any) -> float:
    number, _ = _number(value, "5", ("d", "day", "days"))
    if not (0 <= number <= _MOST_DAYS and number.is_integer()):
        raise Mistake(f"is {value}: give whole calendar days, from 0 to {_MOST_DAYS}")
    return number


def whole(value: Any) -> int:
    number, _ = _number(value, "2, for the second date")
    if not number.is_integer():
        raise Mistake(f"is {value}: give the number of a date, counted from 1")
    return int(number)


def flag(value: Any) -> bool:
    if (word := str(value).casefold()) not in (*_YES, *_NO):
        raise Mistake(f"is {value!r}: write true or false")
    return word in _YES


def one_of(*options: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if (word := str(value).casefold()) not in options:
            raise Mistake(f"is {value!r}, which we do not support: choose from {listing(options)}")
        return word

    return read


def observations(value: Any) -> tuple[Any, ...]:
    """Returns rising years, or rising dates."""
    if not _is_list(value) or not 1 <= len(value) <= MOST_DATES:
        raise Mistake(f"must list 1 to {MOST_DATES} observations, as [0.5, 1] or [2027-06-18, ...]")
    found = _calendar(value) if dates.readings(str(value[0])) else _each(_years, value)
    for i in range(1, len(found)):
        if found[i] <= found[i - 1]:
            raise Mistake(
                f"are out of order, as {value[i]} follows {value[i - 1]}: they must rise", i
            )
    return tuple(found)


def _calendar(items: Sequence[Any]) -> list[datetime.date]:
    """All of them together must settle the order of day and month."""
    readings = [dates.readings(str(item)) for item in items]
    if not all(readings):
        i = [bool(x) for x in readings].index(False)
        raise Mistake(f"hold {items[i]!r}, which is no date: write it as 2027-06-18", i)
    orders = [order for order in dates.ORDERS if all(order in x for x in readings)]
    lists = {tuple(x[order].day for x in readings) for order in orders}
    if len(lists) != 1:
        raise Mistake("do not show whether the day or the month comes first: write 2027-06-18")
    return list(lists.pop())


def _years(value: Any) -> float:
    fraction = re.fullmatch(r"(\d+)/([1-9]\d*)", str(value))
    number = int(fraction[1]) / int(fraction[2]) if fraction else _number(value, "0.5, in years")[0]
    if not 0 <= number <= _MOST_YEARS:
        raise Mistake(f"hold {value}: give years from 0 to {_MOST_YEARS}, or dates as 2027-06-18")
    return number


def _percent(value: Any, least: float, most: float, meaning: str) -> float:
    number, unit = _number(value, "70 or 70%", ("%",))
    if not 0 <= number <= most:
        raise Mistake(f"is {value}: give 0 to {most:g}, in {meaning}")
    if 0 < number < least and not unit:
        raise Mistake(
            f"is {value}, but is in {meaning}: write {100 * number:g} for {100 * number:g}%, or "
            f"{number:g}% if you mean that"
        )
    return number


def _number(value: Any, example: str, units: Sequence[str] = ()) -> tuple[float, str]:
    found = None if isinstance(value, bool) else _NUMBER.fullmatch(str(value).strip().casefold())
    if not found or (found[2] and found[2] not in units) or not math.isfinite(float(found[1])):
        raise Mistake(f"has {value!r} where one number belongs: write it as {example}")
    return float(found[1]), found[2] or ""


def _each(read: Callable[[Any], float], items: Sequence[Any]) -> list[Any]:
    found = []
    for position, item in enumerate(items):
        try:
            found.append(read(item))
        except Mistake as mistake:
            raise Mistake(str(mistake), position) from None
    return found


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)
