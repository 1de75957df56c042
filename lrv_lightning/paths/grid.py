"""How many steps a path takes up to each date."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lrv_lightning.models import Model
from lrv_lightning.models.base import DAY

NO_CLOSE = 0.25  # days: a moment this soon after a date is not another close
_FEWEST_FINE_YEARS = 2  # a shorter trade gets as many fine steps as one of this length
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

    @property
    def rows(self) -> int:
        return sum(self.steps)

    @property
    def is_bridged(self) -> bool:
        return bool(self.extremes) and not self.is_daily

    def with_steps(self, count: int) -> "Grid":
        """Returns the grid that takes `count` steps on its longest leg, and no longer ones."""
        return self._at(count / max(*self.longest, DAY))

    def fine(self, model: Model) -> "Grid":
        """Returns the grid on which the model is as good as continuous."""
        if self.extremes:
            steps = tuple(max(math.ceil(x / DAY - NO_CLOSE), 1) for x in self.longest)
            return replace(self, steps=steps, is_daily=True)
        if model.is_exact:
            return self
        rate = model.steps_per_year * max(_FEWEST_FINE_YEARS / max(self.horizon, DAY), 1)
        return self._at(rate, at_least=self.steps)

    def halved(self) -> "Grid":
        return replace(self, steps=tuple(math.ceil(x / 2) for x in self.steps))

    def _at(self, steps_per_year: float, at_least: Sequence[int] | None = None) -> "Grid":
        wanted = (math.ceil(steps_per_year * x - _SLACK) for x in self.longest)
        return replace(self, steps=tuple(map(max, wanted, at_least or [1] * len(self.longest))))
