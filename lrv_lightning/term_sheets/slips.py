"""Terms that a note could have, but that are far more likely slips of the pen."""

import datetime
import statistics
from collections.abc import Iterator
from typing import NamedTuple

from lrv_lightning.term_sheets.terms import Terms

_LONGEST_LIFE, _MOST_WHOLE_YEARS, _FEWEST_MONTHS_APART = 20, 10, 3
_A_YEAR_MORE, _FAR_LONGER = 0.9, 2.5  # a period against the others: in years, and as a factor
_USUAL_LEVELS = {
    "barrier": (0, 100),
    "coupon_barrier": (0, 120),
    "trigger": (30, 150),
    "final_trigger": (30, 150),
    "strike": (30, 150),
}
_MOST_A_YEAR, _MOST_BUFFER, _MOST_SPREAD = 50, 50, 0.08  # in percent, but for the last


class Slip(NamedTuple):
    """`doubt` follows the term's name. `position` is that of an item in its list."""

    term: str
    doubt: str
    position: int | None = None


def slips_of(terms: Terms) -> Iterator[Slip]:
    periods = terms.periods
    yield from _of_dates(terms, periods)
    for name, (low, high) in _USUAL_LEVELS.items():
        value = getattr(terms, name)
        for position, level in enumerate(value) if isinstance(value, tuple) else [(None, value)]:
            if level and not low <= level <= high:
                side = f"above {high}" if level > high else f"below {low}"
                comma = "" if position is None else "; in a list, decimals take a point"
                yield Slip(name, f"has {level:g}% of the fixing, which is {side}{comma}", position)
    for name in ("coupon", "premium") if periods else ():
        value = getattr(terms, name)
        if isinstance(value, tuple):  # a listed premium is the whole amount
            value = max(value) / (len(terms.dates) if name == "premium" else 1)
        if (yearly := value / statistics.median(periods)) > _MOST_A_YEAR:
            yield Slip(name, f"is for each date, and so comes to {yearly:.0f}% a year")
    if terms.buffer > _MOST_BUFFER:
        yield Slip("buffer", "is the fall that costs nothing: for a level of 80, write 20")
    if terms.memory and not terms.coupon_barrier:
        yield Slip("memory", "has no effect, since with no `coupon_barrier` none is ever missed")
    if isinstance(terms.trigger, tuple) and any(terms.listed("trigger")[: terms.first_call - 1]):
        yield Slip("trigger", "has a level before `first_call`, with no effect: write null", 0)
    if abs(terms.spread) > _MOST_SPREAD:
        yield Slip("spread", f"is {terms.spread:.0%} a year: half a percent is 0.5% or 50bp")


def _of_dates(terms: Terms, periods: list[float]) -> Iterator[Slip]:
    dates, last = terms.dates, terms.dates[-1]
    if all(isinstance(x, float) and x.is_integer() for x in dates):
        assert not isinstance(last, datetime.date)
        if last > _MOST_WHOLE_YEARS or min(periods, default=0) >= _FEWEST_MONTHS_APART:
            yield Slip("dates", f"run for {last:g} years: for months, write {last:g}m")
    for i, period in enumerate(periods):
        usual = statistics.median([*periods[:i], *periods[i + 1 :]] or [period])
        if period > max(usual + _A_YEAR_MORE, _FAR_LONGER * usual):
            doubt = f"have {period:.3g} years from {dates[i]} to {dates[i + 1]}: check those two"
            yield Slip("dates", doubt, i + 1 if i else 0)
    if sum(periods) > _LONGEST_LIFE:
        yield Slip("dates", f"span {sum(periods):.0f} years, from {dates[0]} to {last}")
