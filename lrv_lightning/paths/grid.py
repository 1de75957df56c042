"""How many steps a path takes up to each date."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from lrv_lightning.models import Model
from lrv_lightning.models.base import DAY
from lrv_lightning.paths.closes import Closes

_FEWEST_FINE_YEARS = 2  # a shorter trade gets as many fine steps as one of this length
_BRIDGES_A_YEAR = 104  # of the fine grid, for a continuous extreme
# Further steps before the first close, where a smile is steepest and can decide a barrier.
_EARLY_STEPS, _EARLY_FINE_STEPS = 2, 23
_SLACK = 0.01  # of a step, so that rounding adds none


@dataclass(frozen=True)
class Grid:
    """A leg leads from one date to the next. That of a date which has passed takes no step."""

    longest: tuple[float, ...]  # of each leg over the box, in years
    horizon: float  # the latest date over the box
    extremes: tuple[str, ...]  # those of `low` and `high` that the payoff reads
    most_passed: int  # the dates that can lie in the past
    steps: tuple[int, ...] = ()  # of each leg; on a daily grid, the most
    is_daily: bool = False  # else a Brownian bridge stands in for the closes
    closes: Closes = field(default=Closes())
    early_steps: int = 0  # before the first close
    # Further steps of the next few legs, where a smile is steepest. With any, `steps` begin at the
    # next leg, however many have passed.
    near_steps: tuple[int, ...] = ()

    @property
    def rows(self) -> int:
        if self.is_daily:  # each leg has room for the early steps, and one takes them
            return sum(self.steps) - self.early_steps * (len(self.steps) - 1)
        return sum(self.steps) + self.first_steps

    @property
    def first_steps(self) -> int:
        """A bridged path takes these to its first closes, before those of its first leg."""
        return self.closes.first + self.early_steps if self.is_bridged and self.closes.first else 0

    def suited_to(self, model: Model, closes: Closes, near_steps: tuple[int, ...]) -> "Grid":
        if model.is_exact:
            return replace(self, closes=closes)
        early = _EARLY_STEPS if closes.first else 0
        return replace(self, closes=closes, early_steps=early, near_steps=near_steps)

    @property
    def is_bridged(self) -> bool:
        return bool(self.extremes) and not self.is_daily

    def with_steps(self, count: int) -> "Grid":
        """Returns the grid that takes `count` steps on its longest leg, and no longer ones."""
        if self.near_steps:
            further = (*self.near_steps, *[0] * len(self.longest))[: len(self.longest)]
            return replace(self, steps=tuple(count + x for x in further))
        return self._at(count / max(*self.longest, DAY))

    def fine(self, model: Model) -> "Grid":
        """Returns the grid on which the model is as good as continuous."""
        if self.extremes and not self.closes.is_continuous:
            early = 0 if model.is_exact else _EARLY_FINE_STEPS
            steps = tuple(self.closes.most_within(x) + early for x in self.longest)
            return replace(self, steps=steps, is_daily=True, early_steps=early, near_steps=())
        if model.is_exact and (model.assets == 1 or not self.extremes):
            return self
        usual = _BRIDGES_A_YEAR if self.extremes else model.steps_per_year
        rate = usual * max(_FEWEST_FINE_YEARS / max(self.horizon, DAY), 1)
        least = [max(self.steps)] * len(self.steps) if self.near_steps else self.steps
        return replace(self._at(rate, at_least=least), near_steps=())

    def halved(self) -> "Grid":
        return replace(self, steps=tuple(math.ceil(x / 2) for x in self.steps))

    def _at(self, steps_per_year: float, at_least: Sequence[int] | None = None) -> "Grid":
        wanted = (math.ceil(steps_per_year * x - _SLACK) for x in self.longest)
        return replace(self, steps=tuple(map(max, wanted, at_least or [1] * len(self.longest))))
