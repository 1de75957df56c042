"""The value of one term, as Python gives it or as people type it."""

import datetime
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from lrv_lightning.core import dates, numerals
from lrv_lightning.core.errors import listing

MOST_DATES, LONGEST_VALUE = 120, 100  # the latter in characters
_LEAST_LEVEL, _MOST_LEVEL = 5, 500  # percent; below, it is more likely a fraction
_LEAST_AMOUNT, _LEAST_WHOLE_AMOUNT, _MOST_AMOUNT = 0.1, 0.5, 50
_OF_A_WHOLE, _NONE = 0.011, ("none", "null", "~", "-", "")
_MOST_SPREAD, _MOST_DAYS, _MOST_YEARS = 0.3, 90, 50
_YES, _NO = ("true", "yes", "on"), ("false", "no", "off")
_NUMBER = re.compile(r"([-+\u2212]?[\d.,]+(?:e[-+]?\d+)?)\s*(%|[a-z]*)")
_YEARS, _MONTHS = ("y", "year", "years"), ("m", "month", "months")
_LIKE_A_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+|.*[a-z]{3}.*\d{4}", re.IGNORECASE)


Reader = Callable[[Any], float]


class Mistake(Exception):
    """A mistake's message follows the term's name. `position` is that of an item in a list."""

    def __init__(self, message: str, position: int | None = None) -> None:
        super().__init__(message)
        self.position = position


def require_short(value: Any) -> None:
    """Messages repeat a value, so this comes before any of them."""
    items = value if _is_list(value) else [value]
    if len(items) > MOST_DATES:
        raise Mistake(f"lists {len(items):,} items, over the limit of {MOST_DATES}")
    for position, item in enumerate(items):
        is_huge = isinstance(item, int) and abs(item) >= 10**LONGEST_VALUE
        if is_huge or _is_list(item) or len(str(item)) > LONGEST_VALUE:
            message = f"has a value that is a list, or over the limit of {LONGEST_VALUE} characters"
            raise Mistake(message, position if _is_list(value) else None)


def names(value: Any) -> list[str]:
    return [str(x).strip().casefold() for x in (value if _is_list(value) else [value])]


def level(value: Any) -> float:
    return _percent(value, _LEAST_LEVEL, _MOST_LEVEL, "percent of the initial fixing")


def amount(value: Any) -> float:
    return _percent(value, _LEAST_AMOUNT, _MOST_AMOUNT, "percent, on each date")


def whole_amount(value: Any) -> float:
    return _percent(value, _LEAST_WHOLE_AMOUNT, _MOST_LEVEL, "percent of the notional")


def or_none(read: Reader) -> Reader:
    """Reads `none` or `null` as 0."""
    return lambda value: 0.0 if str(value).strip().casefold() in _NONE else read(value)


def by_date(read: Reader, read_item: Reader | None = None) -> Callable[[Any], Any]:
    """Reads one value for all dates, or a list."""
    item = or_none(read_item or read)
    return lambda value: tuple(_each(item, value)) if _is_list(value) else read(value)


def weights(value: Any) -> tuple[float, ...]:
    """Returns them in percent. They may be given as fractions, or rounded as 33.3 is."""
    if not _is_list(value):
        raise Mistake("must list one for each asset, as [50, 30, 20]")
    numbers = _each(lambda x: _number(x, "50, 50% or 0.5", ("%",))[0], value)
    total = math.fsum(numbers)
    if min(numbers, default=0) <= 0 or min(abs(total / x - 1) for x in (1, 100)) > _OF_A_WHOLE:
        raise Mistake(f"add up to {total:g}: they must be positive, and add up to 100")
    return tuple(x * (100 if total < 2 else 1) for x in numbers)


def code(value: Any) -> str:
    if _is_list(value):
        raise Mistake("must name one exchange, as XNYS")
    return str(value).strip().upper()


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
    are_dates = any(dates.readings(str(x)) or _LIKE_A_DATE.fullmatch(str(x)) for x in value)
    found = _calendar(value) if are_dates else _each(_years, value)
    for i in range(1, len(found)):
        if found[i] <= found[i - 1]:
            hint = "so check both years" if are_dates else "and decimals take a point, not a comma"
            raise Mistake(
                f"are out of order, as {value[i]} follows {value[i - 1]}: they must rise, {hint}", i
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
    if fraction:
        number = int(fraction[1]) / int(fraction[2])
    else:
        number, unit = _number(value, "0.5 for years, or 6m", (*_YEARS, *_MONTHS))
        number /= 12 if unit in _MONTHS else 1
    if not 0 <= number <= _MOST_YEARS:
        raise Mistake(f"hold {value}: give years from 0 to {_MOST_YEARS}, months as 6m, or dates")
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
    # No term is in the thousands, so a comma is a decimal one.
    number = numerals.readings([found[1]])[0, int("," in found[1])] if found else math.nan
    if not found or (found[2] and found[2] not in units) or not math.isfinite(number):
        raise Mistake(f"has {value!r} where one number belongs: write it as {example}")
    return float(number), found[2]


def _each(read: Reader, items: Sequence[Any]) -> list[Any]:
    found = []
    for position, item in enumerate(items):
        try:
            found.append(read(item))
        except Mistake as mistake:
            raise Mistake(str(mistake), position) from None
    return found


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)
