"""The terms of a note, checked one by one and against each other."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from lrv_lightning.errors import LrvError, unknown
from lrv_lightning.term_sheets import values
from lrv_lightning.term_sheets.slips import slips_of

_READERS: dict[str, Callable[[Any], Any]] = {
    "dates": values.observations,
    "coupon": values.amount,
    "coupon_barrier": values.level,
    "memory": values.flag,
    "call": values.one_of("trigger", "issuer", "none"),
    "first_call": values.whole,
    "trigger": values.levels,
    "step_down": values.amount,
    "premium": values.amount,
    "barrier": values.level,
    "watched": values.one_of("maturity", "daily"),
    "strike": values.level,
    "payment_lag": values.days,
    "spread": values.rate,
    "meant": values.names,
}
_IN_PERCENT = ("coupon", "coupon_barrier", "trigger", "step_down", "premium", "barrier", "strike")
# Terms of real notes that would change the price, and those that belong elsewhere.
_UNSUPPORTED = """quanto fx currency holidays calendar business_days day_count cap floor gearing
participation leverage airbag lookback averaging basket weights best_of lizard cash_dividends
step_up rebate lock_in coupon_dates payment_dates"""
_ELSEWHERE = {
    "notional": "prices are for a notional of 100, so scale them",
    "model": "choose it on the command line, as model=local_vol",
    "maturity": "the last of `dates` is the maturity",
    **dict.fromkeys(("assets", "underlyings"), "give their number as model.assets=3"),
    **dict.fromkeys(("fixing", "fixings", "initial_fixing"), "give them in the book"),
}


class TermError(LrvError):
    """One term is wrong. `position` is that of the item in its list, if any."""

    term: str = ""
    position: int | None = None

    @classmethod
    def of(cls, term: str, message: str, position: int | None = None) -> "TermError":
        error = cls(message)
        error.term, error.position = term, position
        return error


@dataclass(frozen=True)
class Terms:
    """The notional is 100, and levels are in percent of the initial fixing."""

    dates: tuple[float, ...] | tuple[datetime.date, ...]
    coupon: float = 0
    coupon_barrier: float = 0
    memory: bool = False
    call: str = "none"
    first_call: int = 1
    trigger: float | tuple[float, ...] = 0
    step_down: float = 0
    premium: float = 0
    barrier: float = 0
    watched: str = "maturity"
    strike: float = 100
    payment_lag: float = 0
    spread: float = 0

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> "Terms":
        """Returns the terms, or raises a `TermError` for the first mistake."""
        read = {name: _read(name, value) for name, value in given.items()}
        if "dates" not in read:
            raise TermError.of(
                "", "a note needs `dates`: list its observations, as dates or years."
            )
        meant = read.pop("meant", [])
        for name in set(meant) - set(_READERS):
            raise TermError.of("meant", f"`meant` lists terms: {unknown('term', name, _READERS)}")
        terms = cls(**{"call": "trigger" if "trigger" in read else "none", **read})
        terms._require_a_use_for_each()
        terms._require_a_possible_call()
        for slip in slips_of(terms):
            if slip.term not in meant:
                remedy = f"If it is meant, add `meant: [{', '.join([*meant, slip.term])}]`."
                raise TermError.of(
                    slip.term, f"`{slip.term}` {slip.doubt}. {remedy}", slip.position
                )
        return terms

    @property
    def years_before_the_end(self) -> list[float]:
        """Each date lies so many years before the last."""
        gaps: list[Any] = [self.dates[-1] - x for x in self.dates]  # type: ignore[operator]
        return [x.days / 365 if self.last_date else x for x in gaps]

    @property
    def last_date(self) -> datetime.date | None:
        return self.dates[-1] if isinstance(self.dates[-1], datetime.date) else None

    @property
    def call_dates(self) -> range:
        """The call dates are counted from 1."""
        return range(self.first_call, 0 if self.call == "none" else len(self.dates))

    @property
    def listed_triggers(self) -> tuple[float, ...]:
        """Each call date has a listed trigger, unless one trigger serves for all."""
        if not isinstance(self.trigger, tuple):
            return ()
        is_for_all_dates = len(self.trigger) == len(self.dates)
        return self.trigger[self.first_call - 1 : -1] if is_for_all_dates else self.trigger

    @property
    def stored(self) -> dict[str, Any]:
        """The terms that differ from their defaults are stored, as JSON that `checked` reads."""

        def spelt(name: str, value: Any) -> Any:
            if isinstance(value, tuple):
                return [spelt(name, x) for x in value]
            if isinstance(value, datetime.date):
                return value.isoformat()
            return f"{value!r}%" if name in _IN_PERCENT else value

        defaults = asdict(Terms(()))
        stored = {name: spelt(name, x) for name, x in asdict(self).items() if x != defaults[name]}
        meant = list(dict.fromkeys(slip.term for slip in slips_of(self)))
        return stored | ({"meant": meant} if meant else {})

    def _require_a_use_for_each(self) -> None:
        on_trigger = f"a trigger's call, and `call` is {self.call}"
        needs = {
            "trigger": (self.call == "trigger", on_trigger),
            "step_down": (self.call == "trigger", on_trigger),
            "first_call": (self.call != "none", "a call, and there is none"),
            "premium": (self.call != "none", "a call, and there is none"),
            "coupon_barrier": (bool(self.coupon), "a `coupon`, and there is none"),
            "memory": (bool(self.coupon), "a `coupon`, and there is none"),
            "watched": (bool(self.barrier), "a `barrier`, and there is none"),
            "strike": (bool(self.barrier), "a `barrier` (the strike, for a plain put)"),
        }
        for name, (has_use, wanted) in needs.items():
            if not has_use and getattr(self, name) != getattr(Terms, name):
                raise TermError.of(name, f"`{name}` needs {wanted}: change one of the two.")
        if not self.strike:
            raise TermError.of("strike", "`strike` must be above 0: the usual one is 100.")

    def _require_a_possible_call(self) -> None:
        count, calls = len(self.dates), len(self.call_dates)
        if self.call == "none":
            return
        if not 1 <= self.first_call < count:
            raise TermError.of(
                "first_call",
                f"`first_call` is {self.first_call}, but calls run from date 1 to the last but one "
                f"of the {count} dates: choose one of those, or set `call` to none.",
            )
        if self.call == "trigger" and not self.trigger:
            raise TermError.of("call", "`call` is trigger, so give a `trigger`, such as 100.")
        if isinstance(self.trigger, tuple):
            if len(self.trigger) not in (calls, count):
                raise TermError.of(
                    "trigger",
                    f"`trigger` lists {len(self.trigger)} levels, but dates {self.first_call} to "
                    f"{count - 1} can call: list {calls}, or give one level for all.",
                )
            if self.step_down:
                raise TermError.of("step_down", "`trigger` is a list, so leave out `step_down`.")
        elif self.call == "trigger" and self.trigger <= self.step_down * (calls - 1):
            raise TermError.of(
                "step_down", "`step_down` takes the trigger to 0: it is the fall on each date."
            )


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
