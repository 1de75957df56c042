"""How many steps a path takes up to each date, and the closes on which it is observed."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lrv_lightning.models import Model
from lrv_lightning.models.base import DAY

NO_CLOSE = 0.25  # days: a moment this soon after a date is not another close
_FRIDAY, _WEEKDAYS, _WEEK, _YEAR = 4, 5, 7, 365

_FEWEST_FINE_YEARS = 2  # a shorter trade gets as many fine steps as one of this length
_BRIDGES_A_YEAR = 104  # of the fine grid, for a continuous extreme
# Further steps before the first close, where a smile is steepest and can decide a barrier.
_EARLY_STEPS, _EARLY_FINE_STEPS = 2, 23
NEXT_LEG = 0.25  # years: on uneven legs, the next takes the steps of so much more
_SLACK = 0.01  # of a step, so that rounding adds none


@dataclass(frozen=True)
class Closes:
    """These are 252 a year, counted back from each of a payoff's dates, which is itself a close.

    A price steps to the `first` few after today, and leaves the others to a bridge. In the methods,
    `end` is a close and `last` the payoff's last date, in years from today.
    """

    first: int = 0
    is_continuous: bool = False

    @property
    def spacing(self) -> float:
        """Closes that are so many years apart would miss a continuous extreme by as much."""
        return DAY

    def most_within(self, years: float) -> int:
        return max(math.ceil(years / DAY - NO_CLOSE), 1)

    def after(self, begin: Tensor, end: Tensor, last: Tensor, slack: float = NO_CLOSE) -> Tensor:
        """Returns how many lie up to `end`, and over `slack` days after `begin`."""
        return ((end - begin) / DAY - slack).ceil()

    def years_back(self, count: Tensor, end: Tensor, last: Tensor) -> Tensor:
        """Returns how long before `end` the close lies that is `count` closes earlier."""
        return count * DAY


@dataclass(frozen=True, kw_only=True)
class TradingDays(Closes):
    """These are the weekdays up to `last_day`, less the `holidays`, and the payoff's own dates.

    Inside, a day goes by how many days it lies before the last.
    """

    last_day: datetime.date
    holidays: tuple[datetime.date, ...] = ()

    @property
    def spacing(self) -> float:
        """A miss grows with the root of a gap, and each gap counts by its length."""
        gaps = (1, 1, 1, 1, 3)
        return float((sum(x**1.5 for x in gaps) / _WEEK) ** 2 / _YEAR)

    def most_within(self, years: float) -> int:
        weeks, days = divmod(math.ceil(years * _YEAR - NO_CLOSE), _WEEK)
        return _WEEKDAYS * weeks + min(days, _WEEKDAYS) + 1

    def after(self, begin: Tensor, end: Tensor, last: Tensor, slack: float = NO_CLOSE) -> Tensor:
        earliest, own = ((last - begin) * _YEAR - slack).ceil() - 1, ((last - end) * _YEAR).round()
        return torch.where(earliest >= own, 1 + self._rank(earliest) - self._rank(own), 0)

    def years_back(self, count: Tensor, end: Tensor, last: Tensor) -> Tensor:
        own = ((last - end) * _YEAR).round()
        rank, holidays = self._rank(own) + count, self._holidays(end)
        ranks_of_holidays = self._weekdays(holidays) - torch.arange(1, len(holidays) + 1)
        weekday = rank - 1 + (ranks_of_holidays < rank).sum()
        weekends = ((weekday + 0.5) / _WEEKDAYS).floor()
        day = weekday + (_WEEK - _WEEKDAYS) * weekends - self._to_friday
        return torch.where(count > 0, (day - own) / _YEAR, 0)

    def _rank(self, day: Tensor) -> Tensor:
        """Counts the trading days from this one on."""
        return self._weekdays(day) - (self._holidays(day) <= day).sum()

    def _weekdays(self, day: Tensor) -> Tensor:
        """Counts those from this day up to the Friday on or after the last day."""
        days = day + (self._to_friday + 1)
        weeks = ((days + 0.5) / _WEEK).floor()
        return _WEEKDAYS * weeks + (days - _WEEK * weeks).clamp(max=_WEEKDAYS)

    @property
    def _to_friday(self) -> int:
        return (_FRIDAY - self.last_day.weekday()) % _WEEK

    def _holidays(self, like: Tensor) -> Tensor:
        return like.new_tensor(sorted((self.last_day - x).days for x in self.holidays))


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
    has_uneven_legs: bool = False  # their lengths differ much from one contract to another
    steps_per_year: float = 0  # then on a fine grid each takes so many, and `steps` at most

    @property
    def counts_its_steps(self) -> bool:
        """Each contract then takes as many steps as its own legs need."""
        return self.is_daily or self.steps_per_year > 0

    @property
    def rows(self) -> int:
        if self.steps_per_year:
            return math.ceil(self.steps_per_year * (self.horizon + NEXT_LEG)) + len(self.steps)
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
        if self.has_uneven_legs:
            most = tuple(math.ceil(usual * (x + NEXT_LEG)) for x in self.longest)
            return replace(self, steps=most, steps_per_year=usual, near_steps=())
        least = [max(self.steps)] * len(self.steps) if self.near_steps else self.steps
        return replace(self._at(rate, at_least=least), near_steps=())

    def halved(self) -> "Grid":
        steps = tuple(math.ceil(x / 2) for x in self.steps)
        return replace(self, steps=steps, steps_per_year=self.steps_per_year / 2)

    def _at(self, steps_per_year: float, at_least: Sequence[int] | None = None) -> "Grid":
        wanted = (math.ceil(steps_per_year * x - _SLACK) for x in self.longest)
        return replace(self, steps=tuple(map(max, wanted, at_least or [1] * len(self.longest))))
