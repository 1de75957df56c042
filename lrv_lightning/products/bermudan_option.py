"""A call or a put that its holder may exercise on equally spaced dates."""

import torch
from torch import Tensor

from lrv_lightning.domain import OneOf, Parameters, Ranges
from lrv_lightning.errors import choose, whole_number
from lrv_lightning.exercise.choice import Exercise
from lrv_lightning.features import CALL, EARLY, PUT
from lrv_lightning.models import Model
from lrv_lightning.paths.path import Path
from lrv_lightning.products.on_a_path import PathProduct

_UNDERLYINGS = {"best": torch.amax, "worst": torch.amin}


class BermudanOption(PathProduct):
    """The option is on one asset, or the `best` or `worst` of several, under an equity model.

    The first of the `exercise_dates` is one period from today, and the last is the maturity.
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
