"""Options that their holder may exercise on several dates: calls, puts and swaptions."""

import copy
from collections.abc import Collection
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from lrv_lightning.core.errors import choose, whole_number
from lrv_lightning.domain import OneOf, Parameters, Ranges
from lrv_lightning.domain.parameters import RATE, USUAL_MEANINGS
from lrv_lightning.models import HullWhite, Model
from lrv_lightning.products.exercise import Exercise
from lrv_lightning.products.features import CALL, EARLY, PUT
from lrv_lightning.products.paths.path import Path
from lrv_lightning.products.paths.product import PathProduct
from lrv_lightning.products.recipe import Recipe

_UNDERLYINGS = {"best": torch.amax, "worst": torch.amin}


class BermudanOption(PathProduct):
    """The option is on one asset, or the `best` or `worst` of several, under an equity model.

    The first of the `exercise_dates` is one period from today, and the last is the maturity.

    `docs/exercise.md` has its payoff and its box, whose ranges `domain` changes.

    >>> BermudanOption(exercise_dates=9).noise_shape
    (9, 1)
    """

    option = "bermudan_option"
    features = (CALL, EARLY, PUT)
    box = {"kind": OneOf(call=1, put=-1), "maturity": (0.25, 2), "strike": (100, 100)}
    scales_with, is_quoted_on_one_strike = ("strike", "spot"), True

    def __init__(
        self,
        model: Model | None = None,
        domain: Ranges | None = None,
        time_steps: int | None = None,
        exercise_dates: int = 12,
        underlying: str = "best",
    ) -> None:
        self.exercise_dates = whole_number("problem.exercise_dates", exercise_dates, 1, 128)
        self.underlying = choose("problem.underlying", underlying, {x: x for x in _UNDERLYINGS})
        super().__init__(model, domain, time_steps)

    def dates(self, p: Parameters) -> Tensor:
        return p.maturity * torch.arange(1, self.exercise_dates + 1) / self.exercise_dates

    def value(self, p: Parameters, path: Path) -> Exercise:
        level = _UNDERLYINGS[self.underlying](path.spot.reshape(self.exercise_dates, -1), 1)
        moneyness = p.kind * (level - p.strike)
        return Exercise(path.discount * moneyness.relu(), path.state, allowed=moneyness > 0)

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        return replace(super().recipe, proposal="cloud")


class BermudanSwaption(PathProduct):
    """The swap is on 100, ends at `maturity`, and pays or receives `strike` once a year.

    The `exercise_dates` lie 1, 2, ... years before its end. Those that are today or earlier have
    passed, so a range of maturities covers the trade's whole life. With real dates, `maturity`
    counts anniversaries, and the years to each date have their true days.

    `docs/exercise.md` has its payoff and its box, whose ranges `domain` changes.

    >>> BermudanSwaption(exercise_dates=9).noise_shape
    (9, 1)
    """

    option = "bermudan_swaption"
    features = (EARLY,)
    model = HullWhite()
    meanings = USUAL_MEANINGS | {"strike": RATE}
    # Its expiry is not the swap's end, and an implied vol is not the short rate's.
    aliases = {
        "maturity": "(swap)?(maturity|end|termination)(date)?",
        "strike": "k|(fixed|strike)rate",
        "vol": "sigma",
    }
    has_anniversaries = True
    _leap_years: Collection[int] = ()
    recipe = Recipe(proposal="cloud")

    def __init__(
        self,
        model: Model | None = None,
        domain: Ranges | None = None,
        time_steps: int | None = None,
        exercise_dates: int = 5,
    ) -> None:
        self.exercise_dates = whole_number("problem.exercise_dates", exercise_dates, 1, 40)
        years = (self.exercise_dates + 1,) * 2
        self.box = {"side": OneOf(payer=1, receiver=-1), "maturity": years, "strike": (0.02, 0.04)}
        super().__init__(model, domain, time_steps)

    def dates(self, p: Parameters) -> Tensor:
        return self._anniversaries(p)[:-1]

    def value(self, p: Parameters, path: Path) -> Exercise:
        dates = self.dates(p)
        bonds = path.bond(self._anniversaries(p)[None, 1:])  # on each date, of each payment
        swap = p.side * (1 - bonds[:, -1] - p.strike * bonds.triu().sum(1))
        values = torch.where(dates > 0, 100 * path.discount * swap.relu(), 0)
        return Exercise(values, path.state, allowed=(dates > 0) & (swap > 0))

    def with_leap_years(self, years: Collection[int]) -> Self:
        other = copy.copy(self)
        other._leap_years = years
        return other

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        tenor = (p.maturity.ceil() - 1).clamp(max=self.exercise_dates)
        return {"expiry": p.maturity - tenor, "tenor": tenor, "period": torch.ones_like(tenor)}

    def _anniversaries(self, p: Parameters) -> Tensor:
        """Returns the years, of 365 days, to each exercise date and then to the swap's end."""
        before_end = torch.arange(self.exercise_dates, -1, -1)
        years = p.maturity - before_end
        for leap_year in self._leap_years:
            share_ahead = (p.maturity - leap_year + 1).clamp(0, 1)
            years = years + (before_end < leap_year) * share_ahead / 365
        return years
