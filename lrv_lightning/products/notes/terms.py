"""The terms of a note, what they come to on each date, and their words."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from lrv_lightning.core.errors import listing

ByDate = float | tuple[float, ...]  # one for all dates, or a list in which 0 stands for `null`
_WEEK = 7 / 365

_WATCHED = {"maturity": "on that date", "daily": "at any daily close", "continuous": "at any time"}


@dataclass(frozen=True)
class Terms:
    """The notional is 100. Levels are in percent of the initial fixing, and 0 is no level."""

    dates: tuple[float, ...] | tuple[datetime.date, ...]
    coupon: ByDate = 0
    coupon_barrier: ByDate = 0
    memory: bool = False
    call: str = "none"
    first_call: int = 1
    trigger: ByDate = 0
    step_down: float = 0
    premium: ByDate = 0
    final_trigger: float | None = None  # None leaves it to the other terms
    barrier: float = 0
    watched: str = "maturity"
    strike: float = 100
    buffer: float = 0
    bonus: float = 0
    participation: float = 0
    cap: float = 0
    absolute_return: bool = False
    underlying: str = "worst"
    weights: tuple[float, ...] = ()
    calendar: str = ""
    payment_lag: float = 0
    spread: float = 0

    @property
    def years_before_the_end(self) -> list[float]:
        """Each date lies so many years before the last."""
        gaps = [self.dates[-1] - x for x in self.dates]  # type: ignore[operator]
        return [x.days / 365 if isinstance(x, datetime.timedelta) else x for x in gaps]

    @property
    def periods(self) -> list[float]:
        return [a - b for a, b in pairwise(self.years_before_the_end)]

    @property
    def last_date(self) -> datetime.date | None:
        return self.dates[-1] if isinstance(self.dates[-1], datetime.date) else None

    @property
    def life(self) -> float:
        """Its life is the years from the first fixing, which no term states, to the last date."""
        first, periods = self.dates[0], self.periods
        longest = max(periods, default=1)
        if isinstance(first, float) and 0 < first <= max(2 * longest, 1):  # years since it
            return self.years_before_the_end[0] + max([first, *periods[:1]])
        return self.years_before_the_end[0] + longest + _WEEK

    @property
    def call_dates(self) -> list[int]:
        """These dates before the last can call. They are counted from 1."""
        numbers = range(self.first_call, 0 if self.call == "none" else len(self.dates))
        is_listed = isinstance(self.trigger, tuple)
        return [n for n in numbers if not is_listed or self.listed("trigger")[n - 1]]

    def listed(self, name: str) -> list[float]:
        """Returns a term for each date. A shorter list begins on the first call date."""
        value, count = getattr(self, name), len(self.dates)
        if not isinstance(value, tuple):
            return [value] * count
        return list(value) if len(value) == count else [*[0] * (self.first_call - 1), *value, 0]

    @property
    def steps_down_to_the_end(self) -> bool:
        """With a premium and no other word, the last date's trigger follows from the others."""
        is_single = self.call == "trigger" and not isinstance(self.trigger, tuple)
        return self.final_trigger is None and is_single and bool(self.premium)

    @property
    def triggers(self) -> list[float]:
        """Each date has a trigger, the last included, or else 0."""
        count, calls, levels = len(self.dates), self.call_dates, self.listed("trigger")
        levels = [x - self.step_down * (n - self.first_call) for n, x in enumerate(levels, 1)]
        final = self.final_trigger
        if final is None and isinstance(self.trigger, tuple):
            final = self.trigger[-1] if len(self.trigger) == count or self.premium else 0
        elif final is None:
            final = levels[-1] if self.steps_down_to_the_end else 0
        return [*(levels[n - 1] if n in calls else 0 for n in range(1, count)), final]

    @property
    def premiums(self) -> list[float]:
        """A call on each date pays this on top of 100. A listed premium is the whole amount."""
        is_listed = isinstance(self.premium, tuple)
        return [x * (1 if is_listed else n) for n, x in enumerate(self.listed("premium"), 1)]

    @property
    def knock_in_level(self) -> float:
        return 100 - self.buffer if self.buffer else self.barrier

    @property
    def is_watched_on_the_way(self) -> bool:
        return self.watched != "maturity"

    @property
    def final_trigger_has_an_effect(self) -> bool:
        """It has none if all levels above it would repay just 100 anyway."""
        final = self.triggers[-1]
        loses_below = self.knock_in_level if self.buffer else min(self.barrier, self.strike)
        loses_below = self.strike if self.is_watched_on_the_way else loses_below
        pays_more = self.premiums[-1] or self.bonus or self.participation
        return bool(final and (pays_more or final < max(loses_below, 100 * self.absolute_return)))


def schedule(terms: Terms) -> str:
    """Returns a table with a row for each observation, and then the terms of the repayment."""
    rows = [("", "date", "coupon", "if at or above", "call", "repays")]
    coupons = zip(terms.listed("coupon"), terms.listed("coupon_barrier"), strict=True)
    for number, (date, (amount, level)) in enumerate(zip(terms.dates, coupons, strict=True), 1):
        when = str(date) if terms.last_date else f"{date:.4g}"
        coupon = (f"{amount:g}", f"{level:g}" if level else "always") if amount else ("none", "")
        rows.append((str(number), when, *coupon, *_call(terms, number)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    title = f"Schedule, on the level of {_underlying(terms)}:"
    return "\n".join([title, *table, *_last_date(terms), *_payments(terms)])


def _underlying(terms: Terms) -> str:
    if terms.underlying != "basket":
        return f"the {terms.underlying} asset in percent of its fixing"
    weights = f"the weights {listing(f'{x:g}%' for x in terms.weights)}"
    return f"a basket with {weights if terms.weights else 'equal weights'}, which starts at 100"


def _call(terms: Terms, number: int) -> tuple[str, str]:
    repaid, trigger = f"{100 + terms.premiums[number - 1]:g}", terms.triggers[number - 1]
    if trigger:
        return f"at {trigger:g}", repaid
    if number in terms.call_dates:
        return "by the issuer", repaid
    return "none", "see below" if number == len(terms.dates) else ""


def _last_date(terms: Terms) -> Iterator[str]:
    opening = "If it does not call, the" if terms.triggers[-1] else "The"
    repays = f"{opening} last date repays {100 + terms.bonus:g}"
    repays += " and the level's fall from 100" * terms.absolute_return
    if terms.knock_in_level:
        loss = f"100 min(level / {terms.strike:g}, 1)"
        repays += f", or {f'the level plus {terms.buffer:g}' if terms.buffer else loss}"
        repays += f" if the level is below {terms.knock_in_level:g} {_WATCHED[terms.watched]}"
    yield f"{repays}."
    if terms.participation:
        cap = f", up to a level of {terms.cap:g}" * bool(terms.cap)
        yield f"It then also pays {terms.participation:g}% of the level's rise from 100{cap}."


def _payments(terms: Terms) -> Iterator[str]:
    if terms.memory:
        yield "A coupon that is paid brings those that were missed."
    if terms.payment_lag:
        yield f"Each payment is made {terms.payment_lag:g} days after its date."
    if terms.spread:
        yield f"Payments are discounted with the issuer's spread of {terms.spread:.4%}."
