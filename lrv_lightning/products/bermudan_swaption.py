"""The right to enter a swap on any of its yearly dates."""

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
    passed, so a range of maturities covers the trade's whole life.
    """

    option = "bermudan_swaption"
    features = (EARLY,)
    model = HullWhite()
    meanings = USUAL_MEANINGS | {"strike": RATE}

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
        return p.maturity - torch.arange(self.exercise_dates, 0, -1)

    def value(self, p: Parameters, path: Path) -> Exercise:
        dates = self.dates(p)
        bonds = path.bond(dates[None] + 1)  # on each date, of each payment
        swap = p.side * (1 - bonds[:, -1] - p.strike * bonds.triu().sum(1))
        values = torch.where(dates > 0, 100 * path.discount * swap.relu(), 0)
        return Exercise(values, path.state, allowed=(dates > 0) & (swap > 0))
