"""A structured note on the worst of its assets, at any day of its life."""

import math
import os
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from lrv_lightning import features
from lrv_lightning.domain import OneOf, Parameters, Ranges, Whole
from lrv_lightning.domain.parameters import (
    NON_NEGATIVE,
    POINTS,
    POSITIVE_POINTS,
    RATE,
    USUAL_MEANINGS,
    numbered,
)
from lrv_lightning.errors import LrvError
from lrv_lightning.exercise.choice import Exercise
from lrv_lightning.models import Model
from lrv_lightning.paths.path import Path
from lrv_lightning.products.on_a_path import PathProduct
from lrv_lightning.term_sheets import sheet
from lrv_lightning.term_sheets.schedule import schedule
from lrv_lightning.term_sheets.terms import Terms

_TODAY = 1e-5  # years: a date this near is today, whatever the rounding
_NEVER = 1e6  # a level that no asset reaches
_LAST_DAY, _WEEK = 0.002, 7 / 365
_MOST_ASSETS = 5
_POINTS = ("coupon", "coupon_barrier", "trigger", "step_down", "premium", "barrier", "strike")


class Note(PathProduct):
    """A note is on a notional of 100, and its spots are in percent of their initial fixings.

    `terms` is the path of a term sheet or a mapping, and further keywords are terms too. The box
    has `maturity`, the years to the last date, and the note's state: the coupons `missed`, with
    memory, and whether it is `knocked_in`, if watched daily. Each numeric term is a fixed
    parameter.
    """

    option = "note"
    meanings = USUAL_MEANINGS | dict.fromkeys(_POINTS, POINTS)
    meanings |= {"spot": POSITIVE_POINTS, "payment_lag": NON_NEGATIVE, "spread": RATE}
    percent_levels = ("spot", *_POINTS, "coupon_a_year")
    has_fixings = True

    def __init__(
        self,
        model: Model | None = None,
        domain: Ranges | None = None,
        time_steps: int | None = None,
        terms: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        **more_terms: Any,
    ) -> None:
        if isinstance(terms, str | os.PathLike):
            self.sheet = sheet.read(terms, more_terms)
        elif isinstance(terms, Mapping) or (terms is None and more_terms):
            self.sheet = Terms.checked({**(terms or {}), **more_terms})
        else:
            raise LrvError("a note needs its term sheet: give problem.terms=FILE, a YAML file.")
        if getattr(model, "assets", 1) > _MOST_ASSETS:
            raise LrvError(f"a note is on 1 to {_MOST_ASSETS} assets: lower model.assets.")
        self.terms, self.box = self.sheet.stored, _box(self.sheet)
        self.features = _features(self.sheet)
        self.terms_in_words = schedule(self.sheet)
        self.fixed_terms = tuple(_numbers(self.sheet))
        self.known_dates = {"maturity": end} if (end := self.sheet.last_date) else {}
        super().__init__(model, domain, time_steps)

    @classmethod
    def migrated(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """Whatever a stored run was trained on was meant."""
        return settings | {"terms": {**settings["terms"], "meant": list(vars(Terms(())))}}

    def dates(self, p: Parameters) -> Tensor:
        return p.maturity - torch.tensor(self.sheet.years_before_the_end)

    def value(self, p: Parameters, path: Path) -> Tensor | Exercise:
        """Returns the discounted coupons and repayment, up to the first call."""
        dates = self.dates(p)
        is_due, numbers = dates > _TODAY, torch.arange(1, len(dates) + 1)
        paid_on = dates.relu() + p.payment_lag / 365
        discount = is_due * path.discount * path.bond(paid_on) * torch.exp(-p.spread * paid_on)
        worst = _worst(path.spot)

        coupons, owed = self._coupons(p, worst, is_due)
        coupons = p.coupon * discount * coupons
        knocked_in = self._knocked_in(p, path, is_due)
        at_maturity = torch.where(knocked_in[-1], 100 / p.strike * worst[-1].minimum(p.strike), 100)
        repaid = discount * torch.cat([100 + p.premium * numbers[:-1], at_maturity[None]])
        may_call = is_due & (numbers >= self.sheet.first_call)

        if self.sheet.call == "issuer":
            known = [path.state, *([worst] if path.spot.ndim > 1 else [])]
            known += [knocked_in] if self.sheet.watched == "daily" else []
            known += [owed] if self.sheet.memory else []
            state = torch.column_stack([x.to(worst) for x in known])
            return Exercise(coupons.cumsum(0) + repaid, state, may_call, by="issuer")
        if self.sheet.call == "none":
            return coupons.sum() + repaid[-1]
        is_called = worst >= torch.where(may_call, self._triggers(p), _NEVER)
        value = coupons[-1] + repaid[-1]
        for date in reversed(range(len(dates) - 1)):
            value = coupons[date] + torch.where(is_called[date], repaid[date], value)
        return value

    def hardest(self, p: Parameters, u: Tensor) -> dict[str, Tensor]:
        """Returns contracts 1 to 10 days before a date, with the worst asset near a level."""
        if "spot" not in p:
            return {}
        before_end = p.maturity.new_tensor(self.sheet.years_before_the_end)
        date = (p.maturity[:, None] <= before_end).sum(1).clamp(max=len(before_end) - 1)
        left = 10 ** u[:, 0] / 365
        trigger = self._triggers(p).gather(1, date[:, None])[:, 0]
        levels = torch.stack([trigger, p.coupon_barrier, p.barrier], 1)
        # A level that this note lacks is 0, and is never the one drawn.
        chosen = (u[:, 1:4] * (levels > 0)).argmax(1, keepdim=True)
        near = levels.gather(1, chosen) * torch.exp(0.8 * left.sqrt() * (u[:, 4] - 0.5))[:, None]
        spots = p.spot.reshape(len(u), -1)
        spots = torch.where(spots == spots.amin(1, keepdim=True), near, spots.maximum(near))
        return {"maturity": before_end[date] + left, **dict(zip(self.spots, spots.T, strict=True))}

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        before_end = self.sheet.years_before_the_end
        dates = p.maturity[..., None] - p.maturity.new_tensor(before_end)
        gaps = sorted(a - b for a, b in pairwise(before_end)) or [math.nan]
        period = torch.full_like(p.maturity, gaps[len(gaps) // 2])
        first_call = 0 if self.sheet.call == "none" else self.sheet.first_call
        return {
            "dates_left": (dates > _TODAY).sum(-1).to(period),
            "next_date": dates.where(dates > _TODAY, math.inf).amin(-1),
            "period": period,
            "coupon_a_year": p.coupon * (1 / period).round(),
            "first_call": torch.full_like(period, first_call),
            "lockout": torch.full_like(period, max(first_call - 1, 0)),
        }

    def _coupons(self, p: Parameters, worst: Tensor, is_due: Tensor) -> tuple[Tensor, Tensor]:
        """Returns how many coupons each date pays, and how many are still owed after it."""
        is_paid = is_due
        if self._has("coupon_barrier"):
            is_paid = worst >= torch.where(is_due, p.coupon_barrier, _NEVER)
        if not self.sheet.memory:
            return is_paid.to(worst), torch.zeros_like(worst)
        owed, paid, still_owed = p.missed, [], []
        for date in range(len(worst)):
            owed = owed + is_due[date]
            paid.append(torch.where(is_paid[date], owed, 0))
            owed = torch.where(is_paid[date], 0, owed)
            still_owed.append(owed)
        return torch.stack(paid), torch.stack(still_owed)

    def _knocked_in(self, p: Parameters, path: Path, is_due: Tensor) -> Tensor:
        """Says for each date whether the barrier has been hit. The last entry settles the note."""
        if not self._has("barrier"):
            return torch.zeros_like(is_due)
        if self.sheet.watched == "maturity":
            return _worst(path.spot) < p.barrier
        lowest = torch.where(is_due, _worst(path.low), _NEVER).cummin(0).values
        return lowest < torch.where(p.knocked_in > 0, 2 * _NEVER, p.barrier)

    def _triggers(self, p: Parameters) -> Tensor:
        """Returns one for each date, and 0 where there is none."""
        first, calls = self.sheet.first_call, len(self.sheet.call_dates)
        if self.sheet.call != "trigger":
            return p.maturity.new_zeros(*p.maturity.shape, len(self.sheet.dates))
        triggers = p.trigger if self.sheet.listed_triggers else p.trigger[..., None]
        triggers = triggers - p.step_down[..., None] * torch.arange(calls)
        return torch.nn.functional.pad(triggers, (first - 1, 1))

    def _has(self, term: str) -> bool:
        return self.domain.ranges[term] != (0, 0)


def _worst(levels: Tensor) -> Tensor:
    return levels.amin(1) if levels.ndim > 1 else levels


def _features(terms: Terms) -> tuple[str, ...]:
    found = [features.CALL, features.PUT, features.DIGITAL]
    found += [features.MEMORY] if terms.memory else []
    if terms.barrier:
        watched = features.DAILY if terms.watched == "daily" else features.AT_MATURITY
        found += [features.BARRIER, features.KNOCK_IN, watched]
    if terms.call == "trigger":
        found += [features.AUTOCALL, features.KNOCK_OUT, features.UP]
    if terms.call == "issuer":
        found += [features.ISSUER_CALL]
    return tuple(found)


def _numbers(terms: Terms) -> dict[str, float]:
    """Returns the numeric terms by the names of their parameters."""
    numbers = {"coupon": terms.coupon, "coupon_barrier": terms.coupon_barrier}
    if isinstance(terms.trigger, tuple):
        numbers |= zip(
            numbered("trigger", len(terms.call_dates), ()), terms.listed_triggers, strict=True
        )
    elif terms.call == "trigger":
        numbers["trigger"] = terms.trigger
    names = ["step_down"] if terms.call == "trigger" else []
    names += ["premium", "barrier", "strike", "payment_lag", "spread"]
    return numbers | {name: getattr(terms, name) for name in names}


def _life(terms: Terms) -> float:
    """Returns the years from the first fixing, which no term states, to the last date."""
    before_end, first = terms.years_before_the_end, terms.dates[0]
    longest_period = max((a - b for a, b in pairwise(before_end)), default=1)
    if isinstance(first, float) and 0 < first <= max(2 * longest_period, 1):  # years since it
        second_period = before_end[0] - before_end[1] if len(before_end) > 1 else 0
        return before_end[0] + max(first, second_period)
    return before_end[0] + longest_period + _WEEK


def _box(terms: Terms) -> Ranges:
    """The spots reach from below the lowest level to above the highest trigger."""
    numbers = _numbers(terms)
    lowest = min(x - 6 for x in (terms.barrier, terms.coupon_barrier, math.inf) if x)
    highest = max([x + 10 for name, x in numbers.items() if name.startswith("trigger")], default=0)
    box: dict[str, Any] = {"spot": (min(max(lowest, 10), 66), max(highest, 120))}
    box["maturity"] = _LAST_DAY, _life(terms)
    if terms.memory:
        box["missed"] = Whole(0, len(terms.dates) - 1)
    if terms.watched == "daily":
        box["knocked_in"] = OneOf(no=0, yes=1)
    return box | {name: (x, x) for name, x in numbers.items()}
