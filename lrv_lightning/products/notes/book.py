"""Many notes as one product. The parameter `note` chooses a sheet, whose terms are parameters too.

They are looked up once a contract, outside the graph. So the payoff is that of one long note that
has every term, and a shorter note is one whose first dates passed long ago.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path as File
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import OneOf, Parameters, Ranges, Whole
from lrv_lightning.domain.discrete import Names
from lrv_lightning.domain.parameters import ANY, YEARS, family, values_of
from lrv_lightning.models import Model
from lrv_lightning.products.notes import box, checking, folder, note
from lrv_lightning.products.notes.note import Note
from lrv_lightning.products.notes.payoff import NotePayoff, Schedule
from lrv_lightning.products.notes.terms import Terms, schedule
from lrv_lightning.products.paths.path import Path
from lrv_lightning.products.paths.product import PathProduct
from lrv_lightning.products.recipe import Recipe

_LONG_AGO = 100  # years before its end, where the dates lie that a note lacks
_NO_CAP = 10_000
_SHARE_ON_ALL_ASSETS = 0.75  # of the draws
_TESTS_OF_A_NOTE = 24
_STEPS_BY_SHEETS = 0.2  # a power: 200 sheets train three times as long as one


class NoteBook(Note):
    """`terms` is a folder of sheets. A trade is on the first `asset_count` of the model's assets.

    A run trains the `groups`, each of which is such a book too, of sheets that share a payoff.
    """

    has_uneven_legs = True
    aliases = {"note": "sheet|termsheet|notename"}

    def __init__(
        self,
        model: Model | None = None,
        domain: Ranges | None = None,
        time_steps: int | None = None,
        terms: Any = None,
        *,
        holidays: Any = None,
        as_in_format_4: bool = False,
        **more_terms: Any,
    ) -> None:
        model = self.model if model is None else model
        assets = getattr(model, "assets", 1)
        if isinstance(terms, Mapping):
            self.sheets, self.terms = folder.restored(terms["sheets"]), dict(terms)
        else:
            path = File(terms).expanduser().resolve()
            self.sheets = folder.read_folder(path, more_terms, partial(_require_assets, assets))
            stored = {name: checking.stored(x) for name, x in self.sheets.items()}
            self.terms = {"sheets": stored, "folder": str(path), "changes": more_terms}
        sheets = list(self.sheets.values())
        self.group, self.as_in_format_4 = self.terms.get("group", ""), False
        self.sheet, self._last_days = _with_every_term(sheets), _last_days(sheets)
        self.holidays = holidays or _holidays(sheets)
        self.near_steps = note.NEAR_STEPS
        if self.group:
            latest = max(sheets, key=lambda x: x.last_date.toordinal() if x.last_date else 0)
            self.closes = note.closes_of(latest, self.holidays.get(latest.calendar, []))

        rows = [_row(x, len(self.sheet.dates), assets) for x in sheets]
        self._term_names = [*rows[0], "to_last_close"]
        to_last_close = np.nan_to_num(np.fmax.reduce(self._last_days) - self._last_days) / 365
        self._table = torch.tensor(
            [[*x.values(), y] for x, y in zip(rows, to_last_close, strict=True)],
            dtype=torch.float64,
        )
        self.box = self._box_of(model)
        names = list(self.box)
        self.optional = tuple(names[names.index("note") + 1 :])
        since = replace(YEARS, low=-_LONG_AGO)  # a constraint knows each note's last payment
        self.meanings = {**self.meanings, **dict.fromkeys(self._term_names, ANY), "maturity": since}
        self.features = tuple(dict.fromkeys(x for terms in sheets for x in note.features_of(terms)))
        words = (f"{name}. {schedule(terms)}" for name, terms in self.sheets.items())
        self.terms_in_words = (
            "\n\n".join(words) if self.group else folder.groups_in_words(self.sheets)
        )
        self._changed: tuple[object, list[str]] = None, []
        PathProduct.__init__(self, model, domain, time_steps)

    def set_domain(self, domain: Ranges | None) -> None:
        of_the_model = {*self.model.box, *map(family, self.model.box)}
        for name, ends in domain.items() if isinstance(domain, Mapping) else ():
            if name not in of_the_model and np.ravel(ends).tolist() != list(
                self._own_box.get(name, ())
            ):
                raise LrvError(f"problem.domain.{name}: a folder's sheets fix that. Leave it out.")
        super().set_domain(domain)
        self.domain.derived, self.domain.drawn = {*self._term_names, "years_to_start"}, self.drawn

    @property
    def groups(self) -> list[Self]:
        """The groups come largest first. A group has none."""
        members: dict[str, list[str]] = {}
        for name, terms in {} if self.group else self.sheets.items():
            members.setdefault(folder.group_of(terms), []).append(name)
        market = {name: self.domain.ranges[name] for name in self.model.box}
        return [
            type(self)(
                self.model,
                market,
                self.time_steps,
                {"sheets": {x: self.terms["sheets"][x] for x in names}, "group": key},
                holidays=self.holidays,
            )
            for key, names in sorted(members.items(), key=lambda item: -len(item[1]))
        ]

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        recipe = super().recipe
        assert isinstance(recipe.steps, int)
        return replace(
            recipe,
            steps=int(round(recipe.steps * len(self.sheets) ** _STEPS_BY_SHEETS, -2)),
            test_size=max(recipe.test_size, _TESTS_OF_A_NOTE * len(self.sheets)),
        )

    def schedule(self, p: Parameters) -> Schedule:
        return _ListedSchedule(self.sheet, p)

    def _payoff(self, p: Parameters, path: Path) -> NotePayoff:
        return _ListedPayoff(self.schedule(p), self.domain.ranges, path, self._in_logarithms)

    def last_close(self, p: Parameters) -> Tensor:
        return p.maturity + p.to_last_close

    def events(self, p: Parameters, path: Path) -> dict[str, Tensor]:
        """Each note counts its dates from its own first."""
        found, count = super().events(p, path), len(self.sheet.dates)
        calls = {
            n: found.pop(f"call_chance_{n}")
            for n in range(1, count + 1)
            if f"call_chance_{n}" in found
        }
        none = torch.zeros_like(p.maturity)
        own = {
            f"call_chance_{n}": sum(
                (x * (p.dates - count + m == n) for m, x in calls.items()), none
            )
            for n in range(1, count + 1)
        }
        return own | found

    def fill_unused(self, p: Parameters) -> dict[str, Tensor]:
        """Looks up each contract's terms. A note may leave blank a state that it lacks."""
        number = torch.where((p.note >= 0) & (p.note < len(self.sheets)), p.note, 0).long()
        terms = self._table.to(values_of(p))[number]
        found = dict(zip(self._term_names, terms.unbind(-1), strict=True))
        found["years_to_start"] = (p.maturity - found["life"]).relu()
        if "missed" in p:
            found["missed"] = p.missed.where(found["memory"] > 0, 0)
        if "knocked_in" in p:
            found["knocked_in"] = p.knocked_in.where(
                ~p.knocked_in.isnan() | (found["is_watched"] > 0), 0
            )
        return found

    def implied_state(self, p: Parameters) -> dict[str, Tensor]:
        found = super().implied_state(p)
        if "asset_count" in p:
            found["asset_count"] = torch.full_like(p.maturity, self.model.assets)
        return found

    def constraints(self, p: Parameters) -> dict[str, Tensor]:
        conditions = super().constraints(p)
        wording = "the note must not have expired, so its last payment must lie after today"
        conditions[wording] = p.maturity >= _last_day(p) - 0.5 / 365
        if "knocked_in" in p:
            wording = "only a barrier that is watched on the way can have knocked in"
            conditions[wording] = p.knocked_in <= p.is_watched
        if "asset_count" in p:
            wording = "the trade must have as many assets as its sheet is for"
            conditions[wording] = (p.asset_count >= p.fewest_assets) & (
                p.asset_count <= p.most_assets
            )
        return conditions

    def possible(self, p: Parameters) -> dict[str, Tensor]:
        changes = self.fill_unused(p)
        p = self.domain.view(self.domain.changed(values_of(p), changes))
        changes["maturity"] = p.maturity.clamp(_last_day(p), p.life)
        changes["years_to_start"] = torch.zeros_like(p.maturity)
        if "knocked_in" in p:
            changes["knocked_in"] = p.knocked_in * p.is_watched
        if "asset_count" in p:
            changes["asset_count"] = p.asset_count.clamp(p.fewest_assets, p.most_assets)
        return changes | super().possible(
            self.domain.view(self.domain.changed(values_of(p), changes))
        )

    def drawn(self, p: Parameters, u: Tensor) -> dict[str, Tensor]:
        """Each note's age is uniform over its own life, and most trades are on all assets."""
        changes = {"maturity": u[:, 0] * self.fill_unused(p)["life"]}
        if "asset_count" in p:
            changes["asset_count"] = p.asset_count.where(
                u[:, 1] > _SHARE_ON_ALL_ASSETS, self.model.assets
            )
        return changes

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        dates = self.schedule(p)
        return {
            "dates_left": dates.is_due.sum(-1).to(p.maturity),
            "next_date": dates.dates.where(dates.is_due, torch.inf).amin(-1),
        }

    def last_days(self, params: np.ndarray) -> np.ndarray:
        number = params[:, self.domain.names.index("note")]
        is_known = np.isin(number, range(len(self.sheets)))
        return np.where(
            is_known, self._last_days[np.where(is_known, number, 0).astype(int)], np.nan
        )

    def withdrawn(self, params: np.ndarray) -> dict[int, str]:
        number, names = params[:, self.domain.names.index("note")], list(self.sheets)
        return {
            row: f"the sheet {name} has changed since it was trained: run again with resume=true"
            for name in self.changed_sheets()
            for row in np.flatnonzero(number == names.index(name)).tolist()
        }

    def changed_sheets(self) -> list[str]:
        """Compares them with their folder, if it is still there."""
        if not os.path.isdir(path := self.terms.get("folder", "")):
            return []
        files = folder.files_in(File(path))
        stamps = [(x, x.stat().st_mtime_ns, x.stat().st_size) for x in files if x.exists()]
        if stamps != self._changed[0]:
            self._changed = (
                stamps,
                folder.changed_sheets(File(path), self.sheets, self.terms["changes"]),
            )
        return self._changed[1]

    def _box_of(self, model: Model) -> dict[str, Any]:
        """All that follows `note` may be left out."""
        sheets, families = list(self.sheets.values()), set(map(family, getattr(model, "box", ())))
        markets = [box.market(x, families) for x in sheets]
        ranges = markets[0] | {
            "spot": (min(x["spot"][0] for x in markets), max(x["spot"][1] for x in markets))
        }
        lag = max(x.payment_lag for x in sheets)
        ranges["maturity"] = min(1 - lag, 0) / 365, max(x.life for x in sheets)
        if self.sheet.memory:
            ranges["missed"] = Whole(0, len(self.sheet.dates) - 1)
        if self.sheet.is_watched_on_the_way:
            ranges["knocked_in"] = OneOf(no=0, yes=1)
        ranges["note"] = Names(list(self.sheets))
        if model.assets > 1:
            ranges["asset_count"] = Whole(1, model.assets)
        if lag:
            ranges["unpaid"] = 0, max(map(box.most_unpaid, sheets))
        ends = zip(self._table.amin(0).tolist(), self._table.amax(0).tolist(), strict=True)
        return ranges | dict(zip(self._term_names, ends, strict=True)) | {"years_to_start": (0, 0)}


@dataclass(frozen=True)
class _ListedSchedule(Schedule):
    """Each contract's own parameters list its dates and its triggers."""

    @property
    def before_the_end(self) -> Tensor:
        return self.p.before_the_end

    @property
    def passed(self) -> Tensor:
        return super().passed - (len(self.terms.dates) - self.p.dates)

    @property
    def may_call(self) -> Tensor:
        return self.p.may_call > 0

    @property
    def triggers(self) -> Tensor:
        return self.p.trigger

    def by_date(self, term: str) -> Tensor:
        return self.p[term]


class _ListedPayoff(NotePayoff):
    """What only some sheets have is switched by a parameter."""

    @property
    def _spots(self) -> Tensor:
        return self._level_of(self._p.spot[None])

    def _absolute_return(self, level: Tensor) -> Tensor:
        return self._p.absolute_return * (100 - level).relu()

    def _after_a_knock_in(self, level: Tensor) -> Tensor:
        return self._p.buffer + 100 / self._p.strike * level.minimum(self._p.strike)

    def _remembered(self, owed: Tensor) -> Tensor:
        return self._p.memory * owed

    def _level_of(self, spots: Tensor, logs: Tensor | None = None) -> Tensor:
        if spots.ndim == 1:
            return spots

        def extreme(join: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
            return (
                self._folded(join, spots) if logs is None else 100 * self._folded(join, logs).exp()
            )

        p, level = self._p, extreme(torch.minimum)
        if self._has("is_best"):
            level = torch.where(p.is_best > 0, extreme(torch.maximum), level)
        if self._has("is_basket"):
            total, weight = (
                self._folded(torch.add, x * p.weight) for x in (spots, torch.ones_like(spots))
            )
            level = torch.where(p.is_basket > 0, total / weight, level)
        return level

    def _folded(self, join: Callable[[Tensor, Tensor], Tensor], values: Tensor) -> Tensor:
        """Joins (dates, assets) over the assets that the trade has."""
        joined, *others = values.unbind(1)
        for place, other in enumerate(others, 1):
            joined = torch.where(self._p.asset_count > place, join(joined, other), joined)
        return joined

    def _has(self, term: str) -> bool:
        return any(any(ends) for name, ends in self._ranges.items() if family(name) == term)


def _row(terms: Terms, count: int, assets: int) -> dict[str, float]:
    """Returns a sheet's terms by the names of their parameters, on so many dates."""
    lacking, own = count - len(terms.dates), range(1, len(terms.dates) + 1)
    by_date: dict[str, Sequence[float]] = {
        "coupon": terms.listed("coupon"),
        "coupon_barrier": terms.listed("coupon_barrier"),
        "trigger": terms.triggers,
        "premium": terms.premiums,
        "may_call": [n in terms.call_dates for n in own],
    }
    lists = {name: [*[0] * lacking, *values] for name, values in by_date.items()}
    lists["before_the_end"] = [
        *range(_LONG_AGO + lacking, _LONG_AGO, -1),
        *terms.years_before_the_end,
    ]
    lists["weight"] = [*(terms.weights or [1] * assets), *[0] * assets][:assets]
    row = {f"{name}{i}": x for name, values in lists.items() for i, x in enumerate(values, 1)}
    kept = "strike", "buffer", "bonus", "participation", "payment_lag", "spread", "memory"
    row |= {name: getattr(terms, name) for name in (*kept, "absolute_return", "life")}
    return row | {
        "barrier": terms.knock_in_level,
        "cap": terms.cap or _NO_CAP,
        "dates": len(terms.dates),
        "is_watched": terms.is_watched_on_the_way,
        "is_best": terms.underlying == "best",
        "is_basket": terms.underlying == "basket",
        "fewest_assets": len(terms.weights) or 1,
        "most_assets": len(terms.weights) or assets,
    }


def _with_every_term(sheets: Sequence[Terms]) -> Terms:
    """Returns terms that say which parts the payoff needs. Their numbers mean nothing."""
    count = max(len(x.dates) for x in sheets)
    triggers = np.max([[*[0] * (count - len(x.dates)), *x.triggers] for x in sheets], 0)
    is_issuers = all(x.call == "issuer" for x in sheets)
    listed = (0.0,) * count
    return Terms(
        dates=tuple(map(float, range(1, count + 1))),
        coupon=listed,
        coupon_barrier=listed,
        premium=listed,
        call="issuer" if is_issuers else "trigger",
        trigger=0 if is_issuers else tuple(triggers.tolist()),
        final_trigger=float(triggers[-1]),
        barrier=max(x.knock_in_level for x in sheets),
        memory=any(x.memory for x in sheets),
        absolute_return=any(x.absolute_return for x in sheets),
        watched=next((x.watched for x in sheets if x.is_watched_on_the_way), "maturity"),
    )


def _require_assets(assets: int, terms: Terms) -> None:
    """A sheet with fewer weights is for trades on fewer assets."""
    note.require_assets(terms, min(len(terms.weights), assets) or assets)


def _last_days(sheets: Sequence[Terms]) -> np.ndarray:
    return np.array([x.last_date.toordinal() if x.last_date else np.nan for x in sheets])


def _holidays(sheets: Sequence[Terms]) -> dict[str, list[str]]:
    days: dict[str, set[str]] = {}
    for terms in (x for x in sheets if x.calendar):
        days.setdefault(terms.calendar, set()).update(note.holidays_of_a_note(terms))
    return {calendar: sorted(found) for calendar, found in days.items()}


def _last_day(p: Parameters) -> Tensor:
    """Returns the maturity on the eve of the last payment."""
    return (1 - p.payment_lag).clamp(max=0) / 365
