"""What a note pays on one path, from today's close on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.core.caching import cached_property
from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.products.exercise import Exercise
from lrv_lightning.products.notes.terms import Terms
from lrv_lightning.products.paths.grid import NO_CLOSE
from lrv_lightning.products.paths.path import Path

_MOMENT, _HOURS = 1e-5, NO_CLOSE / 365  # a date is today from a moment before it to hours after
_NEVER, _ALWAYS = 1e6, 1e-6  # levels that no asset reaches, and that every asset does


@dataclass(frozen=True)
class Schedule:
    """These are a note's dates as some contracts `p` see them. Results are (..., dates)."""

    terms: Terms
    p: Parameters

    @cached_property
    def dates(self) -> Tensor:
        """They are years from today, and exactly 0 for a date that is today."""
        dates = self._unrounded
        return torch.where((dates > -_HOURS) & (dates < _MOMENT), 0, dates)

    @cached_property
    def _unrounded(self) -> Tensor:
        return self.p.maturity[..., None] - self.before_the_end

    @property
    def before_the_end(self) -> Tensor:
        return self.p.maturity.new_tensor(self.terms.years_before_the_end)

    @property
    def passed(self) -> Tensor:
        """So many dates lie before today: (...)."""
        return (~self.is_due).sum(-1)

    @property
    def knock_in_level(self) -> Tensor:
        return 100 - self.p.buffer if self.terms.buffer else self.p.barrier

    @property
    def is_due(self) -> Tensor:
        return self.dates >= 0

    @property
    def paid_on(self) -> Tensor:
        return self._unrounded + self.p.payment_lag[..., None] / 365

    @property
    def awaits_payment(self) -> Tensor:
        return ~self.is_due & (self.paid_on > _HOURS)

    @property
    def may_call(self) -> Tensor:
        """It leaves out the last date, on which the note ends anyway."""
        calls = self.terms.call_dates
        flags = [n in calls for n in range(1, len(self.terms.dates) + 1)]
        return self.dates.new_tensor(flags) > 0

    @property
    def triggers(self) -> Tensor:
        """A date with no trigger has 0."""
        terms, p, calls = self.terms, self.p, self.terms.call_dates
        count, none = len(terms.dates), torch.zeros_like(p.maturity)
        levels = {count: p.final_trigger} if "final_trigger" in p else {}
        if isinstance(terms.trigger, tuple):
            levels |= zip(calls, p.trigger.unbind(-1), strict=True)
        elif terms.call == "trigger":
            stepped = [*calls, count] if terms.steps_down_to_the_end else calls
            levels |= {n: p.trigger - p.step_down * (n - terms.first_call) for n in stepped}
        return torch.stack([levels.get(n, none) for n in range(1, count + 1)], -1)

    def by_date(self, term: str) -> Tensor:
        values = self.p[term]
        is_listed = isinstance(getattr(self.terms, term), tuple)
        return values if is_listed else values[..., None].expand(self.dates.shape)


class NotePayoff:
    """It is one contract on one path. A term whose `ranges` are 0 costs no arithmetic.

    `in_logarithms` finds the worst asset there. That is the same level, but under a smile's heavy
    tails clouds average it with a quarter less error, and a fifth less work.
    """

    def __init__(self, schedule: Schedule, ranges: Ranges, path: Path, in_logarithms: bool) -> None:
        self._terms, self._ranges, self._p, self._path = schedule.terms, ranges, schedule.p, path
        self._schedule = schedule
        logs = path.log_return + (schedule.p.spot / 100).log() if in_logarithms else None
        self._is_due, self._level = schedule.is_due, self._level_of(path.spot, logs)

    def value(self) -> Tensor | Exercise:
        """Returns the discounted coupons and repayment, up to the first call."""
        coupons, owed = self._coupons()
        coupons, repaid = self._discount * coupons, self._discount * self._repayments()
        if "unpaid" in self._p:
            coupons = torch.cat([coupons[:1] + self._value_of_unpaid(), coupons[1:]])

        if self._terms.call == "issuer":
            known = [self._path.state, *([self._level] if self._path.spot.ndim > 1 else [])]
            known += [self.knocked_in] if self._terms.is_watched_on_the_way else []
            known += [owed] if self._terms.memory else []
            state = torch.column_stack([x.to(self._level) for x in known])
            may_call = self._is_due & self._schedule.may_call
            return Exercise(coupons.cumsum(0) + repaid, state, may_call, by="issuer")

        value = coupons[-1] + repaid[-1]
        for date in reversed(range(len(coupons) - 1)):
            if date + 1 in self._terms.call_dates:
                value = torch.where(self.is_triggered[date], repaid[date], value)
            value = coupons[date] + value
        return value

    @cached_property
    def is_triggered(self) -> Tensor:
        """Says for each date whether the level is at or above a trigger."""
        triggers = self._schedule.triggers
        return self._level >= self._observed(triggers.where(self._is_due & (triggers > 0), _NEVER))

    @cached_property
    def knocked_in(self) -> Tensor:
        """Says for each date whether the barrier has been hit. The last entry settles the note."""
        p = self._p
        if not (self._has("barrier") or self._has("buffer")):
            return torch.zeros_like(self._is_due)
        if not self._terms.is_watched_on_the_way:
            barrier = self._schedule.knock_in_level
            return self._level < self._observed(barrier.expand(self._level.shape))
        is_hit = (p.knocked_in > 0) | (
            self._spots.where(p.knocked_in <= 0, _NEVER) < p.barrier
        ).any()
        lowest = torch.where(self._is_due, self._level_of(self._path.low), _NEVER).cummin(0).values
        return lowest < torch.where(is_hit, 2 * _NEVER, p.barrier)

    @cached_property
    def has_ended(self) -> Tensor:
        """A note has ended if its last date has passed, or if its repayment is `unpaid`."""
        has_ended = ~self._is_due[-1]
        return has_ended | (self._p.unpaid >= 100) if "unpaid" in self._p else has_ended

    def _repayments(self) -> Tensor:
        """Returns what each date repays if the note ends on it."""
        p, level, is_knocked_in = self._p, self._level[-1], self.knocked_in[-1]
        premiums = self._schedule.by_date("premium")
        if not isinstance(self._terms.premium, tuple):
            premiums = premiums * torch.arange(1, len(premiums) + 1)

        spared: Tensor | float = 100
        if self._has("bonus"):
            spared = spared + p.bonus
        if self._terms.absolute_return:
            spared = spared + self._absolute_return(level)
        last = torch.where(is_knocked_in, self._after_a_knock_in(level), spared)
        if self._has("participation"):
            capped = level.minimum(p.cap) if self._has("cap") else level
            last = last + p.participation / 100 * (capped - 100).relu()
        if self._terms.triggers[-1]:
            last = torch.where(self.is_triggered[-1], 100 + premiums[-1], last)
        return torch.cat([100 + premiums[:-1], last[None]])

    @property
    def _spots(self) -> Tensor:
        return self._p.spot

    def _absolute_return(self, level: Tensor) -> Tensor:
        return (100 - level).relu()

    def _after_a_knock_in(self, level: Tensor) -> Tensor:
        p = self._p
        return level + p.buffer if self._has("buffer") else 100 / p.strike * level.minimum(p.strike)

    def _remembered(self, owed: Tensor) -> Tensor:
        return owed

    def _coupons(self) -> tuple[Tensor, Tensor]:
        """Returns what each date pays, and how much is still owed after it, in mean coupons."""
        amounts, is_due = self._schedule.by_date("coupon"), self._is_due
        is_paid = is_due
        if self._has("coupon_barrier"):
            levels = self._schedule.by_date("coupon_barrier").clamp(min=_ALWAYS)
            is_paid = self._level >= self._observed(levels.where(is_due, _NEVER))
        if not self._terms.memory:
            return amounts * is_paid, torch.zeros_like(self._level)

        unit, shares, owed = amounts[0], torch.ones_like(amounts), self._p.missed
        if isinstance(self._terms.coupon, tuple):  # those of the latest dates were missed
            unit, dates_back = (
                amounts.mean().clamp(min=_ALWAYS),
                (~is_due).flip(0).cumsum(0).flip(0),
            )
            shares = amounts / unit
            owed = shares.where(~is_due & (dates_back <= self._p.missed), 0).sum()
        paid, still_owed = [], []
        for date in range(len(amounts)):
            owed = owed + is_due[date] * shares[date]
            paid.append(torch.where(is_paid[date], owed, 0))
            owed = torch.where(is_paid[date], 0, self._remembered(owed))
            still_owed.append(owed)
        return unit * torch.stack(paid), torch.stack(still_owed)

    @cached_property
    def _discount(self) -> Tensor:
        """It is 0 for a date that has passed, and for all if the note has ended."""
        p, path = self._p, self._path
        paid_on = self._schedule.paid_on.where(self._is_due, 0)
        counts = self._is_due & ~self.has_ended
        return counts * path.discount * path.bond(paid_on) * torch.exp(-p.spread * paid_on)

    def _value_of_unpaid(self) -> Tensor:
        schedule, p = self._schedule, self._p
        paid_on = schedule.paid_on.where(schedule.awaits_payment, 0).amax()
        value = p.unpaid * self._path.discount_today(paid_on) * torch.exp(-p.spread * paid_on)
        return value.where(paid_on > 0, 0)

    def _observed(self, levels: Tensor) -> Tensor:
        """Settles a date that is today by the row's own spots, so that no path has a say."""
        is_today = self._schedule.dates == 0
        today = self._level_of(self._p.spot.where(is_today.any(), _NEVER)[None])
        is_reached = today.where(is_today, 0) >= levels
        return torch.where(is_today, torch.where(is_reached, _ALWAYS, _NEVER), levels)

    def _level_of(self, spots: Tensor, logs: Tensor | None = None) -> Tensor:
        """Maps (dates,) or (dates, assets) to (dates,). Any `logs` are those of `spots / 100`."""
        terms = self._terms
        if spots.ndim == 1:
            return spots
        if terms.underlying != "basket":
            extreme = torch.amin if terms.underlying == "worst" else torch.amax
            return extreme(spots, 1) if logs is None else 100 * extreme(logs, 1).exp()
        weights = spots.new_tensor(terms.weights or [1] * spots.shape[1])
        return (spots * weights).sum(1) / weights.sum()

    def _has(self, term: str) -> bool:
        is_listed = isinstance(getattr(self._terms, term), tuple)
        return is_listed or tuple(self._ranges.get(term, (0, 0))) != (0, 0)
