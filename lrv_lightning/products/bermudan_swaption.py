"""The right to enter a swap on any of its yearly dates."""

import copy
from collections.abc import Collection
from typing import Self

import torch
from torch import Tensor

from lrv_lightning.domain import OneOf, Parameters, Ranges
from lrv_lightning.domain.parameters import RATE, USUAL_MEANINGS
from lrv_lightning.errors import whole_number
from lrv_lightning.exercise.choice import Exercise
from lrv_lightning.features import EARLY
from lrv_lightning.models import HullWhite, Model
from lrv_lightning.paths.path import Path
from lrv_lightning.products.on_a_path import PathProduct


class BermudanSwaption(PathProduct):
    """The swap is on 100, ends at `maturity`, and pays or receives `strike` once a year.

    The `exercise_dates` lie 1, 2, ... years before its end. Those that are today or earlier have
    passed, so a range of maturities covers the trade's whole life. With real dates, `maturity`
    counts anniversaries, and the years to each date have their true days.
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
