"""When a path's extremes are observed: on evenly spaced closes, on an exchange's, or always."""

import datetime
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.models.base import DAY

NO_CLOSE = 0.25  # days: a moment this soon after a date is not another close
_FRIDAY, _WEEKDAYS, _WEEK, _YEAR = 4, 5, 7, 365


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
