"""A structured note on one or several assets, at the close of any day of its life."""

import datetime
import math
import os
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import OneOf, Parameters, Ranges, Whole
from lrv_lightning.domain.box import checked_range
from lrv_lightning.domain.parameters import (
    NON_NEGATIVE,
    POINTS,
    POSITIVE_POINTS,
    RATE,
    USUAL_MEANINGS,
    YEARS,
    family,
    values_of,
)
from lrv_lightning.models import Model
from lrv_lightning.models.local_vol import Dupire
from lrv_lightning.products import features
from lrv_lightning.products.exercise import Exercise
from lrv_lightning.products.notes import box, checking, sheet
from lrv_lightning.products.notes.calendars import holidays_of
from lrv_lightning.products.notes.payoff import NotePayoff, Schedule
from lrv_lightning.products.notes.terms import Terms, schedule
from lrv_lightning.products.paths.grid import Closes, TradingDays
from lrv_lightning.products.paths.path import Path
from lrv_lightning.products.paths.product import PathProduct
from lrv_lightning.products.recipe import Recipe

_MOST_ASSETS, _WEEK = 5, 7 / 365
FEW_DATES = 12  # with more, clouds in three directions take too long to compile
FIRST_CLOSES = 4  # that a price steps to, since near a barrier they decide it
NEAR_STEPS = 3, 2, 1  # they leave the bias of twice as many even steps
_NO_PAYMENT = 1e-4  # of the notional of 100: it leaves room for the nudges of a derivative
_LEVELS = ("coupon_barrier", "trigger", "final_trigger", "barrier", "strike", "buffer", "cap")
_POINTS = (*_LEVELS, "coupon", "step_down", "premium", "bonus", "participation", "unpaid")


class Note(PathProduct):
    """A note is on a notional of 100, and its spots are in percent of their initial fixings.

    `terms` is a term sheet, a folder of them or a mapping, and keywords are terms too. The box
    has `maturity`, the years to the last date, and the note's state before today's close: the
    coupons `missed`, whether it is `knocked_in`, and what is `unpaid`. Each numeric term is a fixed
    parameter. `holidays` are those of the sheet's calendar, as a pricer stores them.

    `as_in_format_4` is for stored points. They know no last date's trigger, and no real closes.

    >>> note = Note(dates=[0.5, 1], coupon=3, coupon_barrier="70%", trigger=100, barrier=60)
    >>> note.domain.ranges["maturity"], note.domain.ranges["coupon_barrier"]
    ((0.0, 1.0), (70.0, 70.0))
    """

    option = "note"
    inherited_settings = (*PathProduct.inherited_settings, "holidays", "as_in_format_4")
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
        *,
        holidays: Sequence[str] | None = None,
        as_in_format_4: bool = False,
        **more_terms: Any,
    ) -> None:
        self.sheet = given = _read(terms, more_terms)
        self.terms, self.as_in_format_4 = checking.stored(given), as_in_format_4
        model = self.model if model is None else model
        require_assets(given, getattr(model, "assets", 1))
        self.holidays: Any = holidays_of_a_note(given) if holidays is None else list(holidays)
        if as_in_format_4:
            self.sheet = replace(given, final_trigger=0)
        else:
            self.closes, self.near_steps = closes_of(given, self.holidays), NEAR_STEPS
        self._lag = _longest_lag(given, domain)
        self.box, self.optional = self._default_box(model), ("unpaid",) if self._lag else ()
        if last_day := self.box["maturity"][0]:
            since = replace(YEARS, low=last_day - 0.5 / 365, requirement="precede the last payment")
            self.meanings = {**self.meanings, "maturity": since}
        self.features = features_of(self.sheet)
        self.terms_in_words = "\n".join([schedule(self.sheet), *self._closes_in_words()])
        self.fixed_terms = tuple(box.numeric_terms(self.sheet))
        self.known_dates = {"maturity": end} if (end := given.last_date) else {}
        super().__init__(model, domain, time_steps)

    def schedule(self, p: Parameters) -> Schedule:
        return Schedule(self.sheet, p)

    def _payoff(self, p: Parameters, path: Path) -> NotePayoff:
        return NotePayoff(self.schedule(p), self.domain.ranges, path, self._in_logarithms)

    @property
    def _in_logarithms(self) -> bool:
        return isinstance(self.model, Dupire) and not self.as_in_format_4

    def dates(self, p: Parameters) -> Tensor:
        return self.schedule(p).dates

    def value(self, p: Parameters, path: Path) -> Tensor | Exercise:
        return self._payoff(p, path).value()

    def events(self, p: Parameters, path: Path) -> dict[str, Tensor]:
        payoff, dates = self._payoff(p, path), self.dates(p)
        calls = payoff.is_triggered
        if isinstance(choice := payoff.value(), Exercise) and self.exercise_rule:
            stops = choice.allowed[:-1] & self.exercise_rule.would_stop(values_of(p), choice)
            calls = torch.cat([stops, calls[-1:]])
        is_called = calls & (calls.cumsum(0) == 1) & ~payoff.has_ended
        ends = torch.cat([is_called[:-1], ~(is_called[:-1].any() | payoff.has_ended)[None]])
        callable_on = (*self.sheet.call_dates, *[len(dates)] * bool(self.sheet.triggers[-1]))
        found = {f"call_chance_{n}": is_called[n - 1] for n in callable_on}
        if self.sheet.knock_in_level:
            hits = payoff.knocked_in & ends
            found["knock_in_chance"] = hits.any() if self.sheet.is_watched_on_the_way else hits[-1]
        return found | {"expected_life": (dates.relu() * ends).sum()}

    def constraints(self, p: Parameters) -> dict[str, Tensor]:
        conditions, dates = super().constraints(p), self.schedule(p)
        if "missed" in p:
            wording = "no more coupons can be missed than there were dates before today"
            conditions[wording] = p.missed <= dates.passed
        if "unpaid" in p:
            wording = "unpaid must be 0, except after a date and before its payment"
            conditions[wording] = dates.awaits_payment.any() | (p.unpaid <= _NO_PAYMENT)
            may_have_ended = (dates.awaits_payment & dates.may_call).any() | ~dates.is_due[-1]
            wording = "unpaid can hold a repayment only after a date that could call"
            conditions[wording] = may_have_ended | (p.unpaid < 100)
        return conditions

    def possible(self, p: Parameters) -> dict[str, Tensor]:
        """What is unpaid adds its own exact value, so the points have nothing to learn of it."""
        changes = {"unpaid": torch.zeros_like(p.unpaid)} if "unpaid" in p else {}
        if "missed" in p:
            changes["missed"] = p.missed % (self.schedule(p).passed + 1)
        return changes

    def implied_state(self, p: Parameters) -> dict[str, Tensor]:
        """A row is of a note that lives on. So a date left its coupon unpaid, if that was sure."""
        if "unpaid" not in p:
            return {}
        dates = self.schedule(p)
        coupons = dates.by_date("coupon").where(dates.awaits_payment, 0)
        is_open = ((coupons > 0) & (dates.by_date("coupon_barrier") > 0)).any(-1)
        unpaid = coupons.sum(-1).where(~is_open, math.nan)
        if "missed" in p:
            unpaid = unpaid.where(p.missed < dates.awaits_payment.sum(-1), 0)
        return {"unpaid": unpaid.where(dates.is_due[..., -1], math.nan)}

    def remedy_for(self, name: str, p: Parameters) -> str:
        return "give what the latest date left to be paid, or 0" if name == "unpaid" else ""

    def hardest(self, p: Parameters, u: Tensor) -> dict[str, Tensor]:
        """Returns contracts 1 to 10 days before a date, with the level near one of that date's.

        Half of those near a watched barrier keep their age, since any close can decide them.
        """
        if "spot" not in p:
            return {}
        terms, dates = self.sheet, self.schedule(p)
        before_end = dates.before_the_end.expand(len(u), -1)
        date = (p.maturity[:, None] <= before_end).sum(1).clamp(max=len(terms.dates) - 1)
        left = 10 ** u[:, 0] / 365
        by_date = (
            x.gather(1, date[:, None]) for x in (dates.triggers, dates.by_date("coupon_barrier"))
        )
        levels = torch.cat([*by_date, dates.knock_in_level[:, None]], 1)
        # A level that this note lacks is 0, and is never the one drawn.
        chosen = (u[:, 1:4] * (levels > 0)).argmax(1, keepdim=True)
        distance, changes = (
            0.8 * left.sqrt() * (u[:, 4] - 0.5),
            {"maturity": before_end.gather(1, date[:, None])[:, 0] + left},
        )
        if terms.is_watched_on_the_way:
            is_watched = chosen[:, 0] == 2
            distance = distance.abs().where(is_watched, distance)
            changes["knocked_in"] = p.knocked_in.where(~is_watched, 0)
            changes["maturity"] = p.maturity.where(
                is_watched & (u[:, 5] < 0.5), changes["maturity"]
            )
        near = levels.gather(1, chosen) * distance.exp()[:, None]
        spots = _moved_to(near, p.spot.reshape(len(u), -1), terms)
        return changes | dict(zip(self.spots, spots.T, strict=True))

    def ordinary(self, p: Parameters) -> dict[str, Tensor]:
        """Returns spots near their fixings and calm vols, a week or more before a date."""
        dates = self.dates(p)
        is_near = ((dates > -_WEEK) & (dates < _WEEK)).any(1)
        calm = self.squeezed(p, {**box.ORDINARY, **self.model.calm})
        return calm | {"maturity": p.maturity + 2 * _WEEK * is_near}

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        dates = self.schedule(p)
        period = statistics.median_high(self.sheet.periods or [math.nan])
        first_call = min(self.sheet.call_dates, default=0)
        constants = {"period": period, "first_call": first_call, "lockout": max(first_call - 1, 0)}
        implied = {name: torch.full_like(p.maturity, x) for name, x in constants.items()}
        if not isinstance(self.sheet.coupon, tuple):
            implied["coupon_a_year"] = p.coupon * (1 / implied["period"]).round()
        return implied | {
            "dates_left": dates.is_due.sum(-1).to(p.maturity),
            "next_date": dates.dates.where(dates.is_due, math.inf).amin(-1),
        }

    def _default_box(self, model: Model) -> dict[str, Any]:
        """`unpaid` comes last, so that an array may leave it out."""
        terms, numbers = self.sheet, box.numeric_terms(self.sheet)
        ranges = box.market(terms, set(map(family, getattr(model, "box", ()))))
        ranges["maturity"] = min(1 - self._lag, 0) / 365, terms.life
        if terms.memory:
            ranges["missed"] = Whole(0, len(terms.dates) - 1)
        if terms.is_watched_on_the_way:
            ranges["knocked_in"] = OneOf(no=0, yes=1)
        ranges |= {name: (x, x) for name, x in numbers.items()}
        return ranges | ({"unpaid": (0, box.most_unpaid(terms))} if self._lag else {})

    def _closes_in_words(self) -> list[str]:
        if self.sheet.watched != "daily":
            return []
        if not isinstance(self.closes, TradingDays):
            return ["There are 252 closes a year, counted back from each date."]
        less = f", less {len(self.holidays)} holidays of {self.sheet.calendar}"
        return [f"The closes are on weekdays{less * bool(self.sheet.calendar)}."]

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        recipe = replace(super().recipe, proposal="cloud", options=self._clouds, edge_share=0.125)
        if self.model.is_exact or self.grid.extremes or self.sheet.call == "issuer":
            return recipe
        # Longer training mends the priced grid's bias. Daily closes and an exercise rule are too
        # dear for that, and many dates make short steps, which have little bias.
        return replace(recipe, M=1024, steps=1600 if len(self.sheet.dates) <= FEW_DATES else 1000)

    @property
    def _clouds(self) -> dict[str, Any]:
        dates = len(self.sheet.dates)
        if self.sheet.call == "issuer":  # each of its dates would double the pieces
            return {"rule": "moments"}
        if dates > FEW_DATES:
            return {"rule": "moments", "directions": 1}
        if self.model.is_exact and self.model.assets > 1 and dates > 1 and not self.grid.extremes:
            return {"rule": "moments", "directions": 3}  # a third less error in delta and gamma
        return {"rule": "pieces"}


def _read(terms: object, more_terms: Mapping[str, Any]) -> Terms:
    if isinstance(terms, str | os.PathLike):
        return sheet.read(terms, more_terms)
    if isinstance(terms, Mapping) or (terms is None and more_terms):
        return checking.checked({**(terms or {}), **more_terms})
    raise LrvError("a note needs its term sheet: give problem.terms=FILE, a YAML file.")


def require_assets(terms: Terms, assets: int) -> None:
    if assets > _MOST_ASSETS:
        raise LrvError(f"a note is on 1 to {_MOST_ASSETS} assets: lower model.assets.")
    if terms.weights and len(terms.weights) != assets:
        raise LrvError(
            f"`weights` are for {len(terms.weights)} assets, and the model has {assets}: give "
            f"model.assets={len(terms.weights)}."
        )
    if terms.underlying != "worst" and assets == 1:
        raise LrvError(f"`underlying: {terms.underlying}` needs several assets: give model.assets.")


def holidays_of_a_note(terms: Terms) -> list[str]:
    if not (terms.calendar and terms.last_date):
        return []
    first = terms.last_date - datetime.timedelta(math.ceil(365 * terms.life))
    return [x.isoformat() for x in holidays_of(terms.calendar, first, terms.last_date)]


def closes_of(terms: Terms, holidays: Sequence[str]) -> Closes:
    if terms.watched != "daily":
        return Closes(is_continuous=terms.watched == "continuous")
    if not terms.last_date:
        return Closes(FIRST_CLOSES)
    days = tuple(map(datetime.date.fromisoformat, holidays))
    return TradingDays(FIRST_CLOSES, last_day=terms.last_date, holidays=days)


def _longest_lag(terms: Terms, domain: object) -> float:
    if isinstance(domain, Mapping) and "payment_lag" in domain:
        return checked_range("problem.domain.payment_lag", domain["payment_lag"], NON_NEGATIVE)[1]
    return terms.payment_lag


def _moved_to(level: Tensor, spots: Tensor, terms: Terms) -> Tensor:
    """Returns spots (batch, assets) whose underlying is at `level` (batch, 1)."""
    if terms.underlying == "basket":
        weights = spots.new_tensor(terms.weights or [1] * spots.shape[1])
        return spots * level / (spots @ weights / weights.sum())[:, None]
    if terms.underlying == "best":
        return torch.where(spots == spots.amax(1, keepdim=True), level, spots.minimum(level))
    return torch.where(spots == spots.amin(1, keepdim=True), level, spots.maximum(level))


def features_of(terms: Terms) -> tuple[str, ...]:
    found = [features.CALL, features.PUT, features.DIGITAL]
    found += [features.MEMORY] if terms.memory else []
    if terms.knock_in_level:
        watched = {"daily": features.DAILY, "continuous": features.CONTINUOUS}
        found += [features.BARRIER, features.KNOCK_IN]
        found += [watched.get(terms.watched, features.AT_MATURITY)]
    if terms.call == "trigger":
        found += [features.AUTOCALL, features.KNOCK_OUT, features.UP]
    if terms.call == "issuer":
        found += [features.ISSUER_CALL]
    return tuple(found)
