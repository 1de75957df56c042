"""From what a user has written to a note's terms, checked one by one and together."""

import datetime
import statistics
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from lrv_lightning.core.errors import LrvError, unknown
from lrv_lightning.products.notes import values
from lrv_lightning.products.notes.terms import Terms

_IN_PERCENT: dict[str, Callable[[Any], Any]] = {
    "coupon": values.by_date(values.amount),
    "coupon_barrier": values.by_date(values.level),
    "trigger": values.by_date(values.level),
    "step_down": values.amount,
    "premium": values.by_date(values.amount, values.whole_amount),
    "final_trigger": values.or_none(values.level),
    "barrier": values.level,
    "strike": values.level,
    "buffer": values.level,
    "bonus": values.whole_amount,
    "participation": values.level,
    "cap": values.or_none(values.level),
    "weights": values.weights,
}
_READERS = _IN_PERCENT | {
    "dates": values.observations,
    "memory": values.flag,
    "call": values.one_of("trigger", "issuer", "none"),
    "first_call": values.whole,
    "watched": values.one_of("maturity", "daily", "continuous"),
    "absolute_return": values.flag,
    "underlying": values.one_of("worst", "best", "basket"),
    "calendar": values.code,
    "payment_lag": values.days,
    "spread": values.rate,
    "meant": values.names,
}
# Terms of real notes that would change the price, and those that belong elsewhere.
_UNSUPPORTED = """quanto fx currency business_days day_count floor airbag lookback averaging lizard
cash_dividends step_up rebate lock_in coupon_dates payment_dates"""
_ELSEWHERE = {
    "notional": "prices are for a notional of 100, so scale them",
    "model": "choose it on the command line, as model=local_vol",
    "maturity": "the last of `dates` is the maturity",
    "holidays": "name the exchange, as `calendar: XNYS`",
    "basket": "write `underlying: basket`",
    "best_of": "write `underlying: best`",
    **dict.fromkeys(("gearing", "leverage"), "on the upside it is `participation`"),
    **dict.fromkeys(("assets", "underlyings"), "give their number as model.assets=3"),
    **dict.fromkeys(("fixing", "fixings", "initial_fixing"), "give them in the book"),
}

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


class TermError(LrvError):
    """One term is wrong. `position` is that of the item in its list, if any."""

    term: str = ""
    position: int | None = None

    @classmethod
    def of(cls, term: str, message: str, position: int | None = None) -> "TermError":
        error = cls(message)
        error.term, error.position = term, position
        return error


def checked(given: Mapping[str, Any]) -> Terms:
    """Returns the terms, or raises a `TermError` for the first mistake."""
    read = {name: _read(name, value) for name, value in given.items()}
    if "dates" not in read:
        raise TermError.of("", "a note needs `dates`: list its observations, as dates or years.")
    meant = read.pop("meant", [])
    for name in set(meant) - set(_READERS):
        raise TermError.of("meant", f"in `meant`, {unknown('term', name, _READERS)}")
    terms = Terms(**{"call": "trigger" if "trigger" in read else "none", **read})
    for check in (_without_a_use, _impossible_calls, _impossible_ends):
        for term, mistake in check(terms):
            raise TermError.of(term, f"`{term}` {mistake}.")
    for slip in slips_of(terms):
        if slip.term not in meant:
            remedy = f"If it is meant, add `meant: [{', '.join([*meant, slip.term])}]`."
            raise TermError.of(slip.term, f"`{slip.term}` {slip.doubt}. {remedy}", slip.position)
    return terms


def stored(terms: Terms) -> dict[str, Any]:
    """Returns the terms that differ from their defaults, as JSON that `checked` reads."""

    def spelt(name: str, value: Any) -> Any:
        if isinstance(value, tuple):
            return [spelt(name, x) for x in value]
        if isinstance(value, datetime.date):
            return value.isoformat()
        return f"{value!r}%" if name in _IN_PERCENT else value

    defaults = asdict(Terms(()))
    given = {name: spelt(name, x) for name, x in asdict(terms).items() if x != defaults[name]}
    meant = list(dict.fromkeys(slip.term for slip in slips_of(terms)))
    return given | ({"meant": meant} if meant else {})


Mistakes = Iterator[tuple[str, str]]  # each a term, and the words that follow its name


def _without_a_use(terms: Terms) -> Mistakes:
    on_trigger = terms.call == "trigger", f"a trigger's call, and `call` is {terms.call}"
    on_coupon = bool(terms.coupon), "a `coupon`, and there is none"
    has_dated_closes = terms.watched == "daily" and bool(terms.last_date)
    needs = {
        "trigger": on_trigger,
        "step_down": on_trigger,
        "first_call": (terms.call != "none", "a call, and there is none"),
        "premium": (terms.call != "none" or bool(terms.final_trigger), "a call, and there is none"),
        "coupon_barrier": on_coupon,
        "memory": on_coupon,
        "watched": (bool(terms.barrier), "a `barrier`, and there is none"),
        "strike": (bool(terms.barrier), "a `barrier` (the strike, for a plain put)"),
        "cap": (bool(terms.participation), "a `participation`, and there is none"),
        "weights": (terms.underlying == "basket", "`underlying: basket`"),
        "calendar": (has_dated_closes, "real `dates`, and a barrier that is `watched: daily`"),
    }
    for name, (has_use, wanted) in needs.items():
        if not has_use and getattr(terms, name) != getattr(Terms, name):
            yield name, f"needs {wanted}: change one of the two"
    if not terms.strike:
        yield "strike", "must be above 0: the usual one is 100"


def _impossible_calls(terms: Terms) -> Mistakes:
    count, first = len(terms.dates), terms.first_call
    if terms.call != "none" and not 1 <= first < count:
        yield (
            "first_call",
            f"is {first}, but calls run from date 1 to the last but one of the {count} dates: "
            "choose one of those, or set `call` to none",
        )
    for name in ("coupon", "coupon_barrier", "trigger", "premium"):
        value, is_of_calls = getattr(terms, name), name in ("trigger", "premium")
        sizes = (count, count - first) if is_of_calls and terms.call != "none" else (count,)
        if isinstance(value, tuple) and len(value) not in sizes:
            other = f" or {count - first} for dates {first} to {count - 1}," * (len(sizes) > 1)
            yield (
                name,
                f"lists {len(value)} values: list {count}, one for each date,{other} or give one "
                "value for all",
            )
    if terms.call != "trigger":
        return
    if not terms.trigger:
        yield "call", "is trigger, so give a `trigger`, such as 100"
    if isinstance(terms.trigger, tuple) and terms.step_down:
        yield "step_down", "has no use, since `trigger` is a list: leave it out"
    if not terms.call_dates:
        yield "trigger", "has no level before the last date, whose own is `final_trigger`"
    if any(terms.triggers[n - 1] <= 0 for n in terms.call_dates):
        yield "step_down", "takes the trigger to 0: it is the fall on each date"


def _impossible_ends(terms: Terms) -> Mistakes:
    final = terms.triggers[-1]
    if terms.buffer and terms.barrier:
        yield "buffer", "takes the place of `barrier` and `strike`: give one or the other"
    if terms.buffer >= 100:
        yield "buffer", "is the fall that costs nothing, so it must be below 100"
    if 0 < terms.cap <= 100:
        yield "cap", "is a level, so it must be above 100: for a rise of 50% at most, write 150"
    if terms.is_watched_on_the_way and terms.underlying != "worst":
        yield (
            "watched",
            f"is {terms.watched}, which we cannot price with `underlying: {terms.underlying}`: "
            "such a barrier is watched on the worst asset",
        )
    spared = 0 if terms.is_watched_on_the_way else terms.knock_in_level
    lowest_paid = {"bonus": spared, "absolute_return": spared, "participation": 100}
    for name, level in lowest_paid.items():
        if getattr(terms, name) and 0 < final <= level:
            yield (
                name,
                f"would never be paid, since the last date calls from {final:g}: raise "
                "`final_trigger`, or set it to none",
            )
    if terms.cap and 0 < final <= terms.cap:
        yield "cap", f"would never be reached, since the last date calls from {final:g}"
    if isinstance(terms.premium, tuple):
        can_call = [*terms.call_dates, *([len(terms.dates)] if final else [])]
        for number, amount in enumerate(terms.premiums, 1):
            if amount and number not in can_call:
                remedy = "give a `final_trigger`, or " * (number == len(terms.dates))
                yield "premium", f"is listed for date {number}, which cannot call: {remedy}write 0"
        if final and len(terms.premium) < len(terms.dates):
            yield "premium", "has none for the last date: list it, or write `final_trigger: none`"


def _read(name: str, value: Any) -> Any:
    if name in _UNSUPPORTED.split():
        raise TermError.of(
            name, f"`{name}` is a term that we do not support, so no price would be right."
        )
    if name in _ELSEWHERE:
        raise TermError.of(name, f"`{name}` is no term here: {_ELSEWHERE[name]}.")
    if name not in _READERS:
        raise TermError.of(name, str(unknown("term", name, _READERS)))
    try:
        value = value.tolist() if hasattr(value, "tolist") else value
        values.require_short(value)
        return _READERS[name](value)
    except values.Mistake as mistake:
        raise TermError.of(name, f"`{name}` {mistake}.", mistake.position) from None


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
