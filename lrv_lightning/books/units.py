"""Whether a column is in percent or in days, which only all of its cells can show.

A vol of 0.4 is plausible, but beside 12.6 and 11.9 it means 0.4%.
"""

import re
from dataclasses import dataclass

import numpy as np

from lrv_lightning.books.words import header_words
from lrv_lightning.domain.parameters import CORRELATION, RATE, VOLATILITY, YEARS, is_time
from lrv_lightning.products import Product
from lrv_lightning.screening.verdicts import MOST_WIDTHS


@dataclass(frozen=True)
class Unit:
    """A number in this unit must be divided by `divisor`."""

    name: str
    divisor: float
    headers: str = ""  # the words by which a header states it

    @property
    def flag(self) -> str:
        return f"--{self.name}"


PERCENT = Unit("percent", 100, r"%|\b(pct|percent|percentage)\b")
DAYS = Unit("days", 365, r"\b(days?|dte|dtm)\b")
AS_TYPED = Unit("as-typed", 1)

# Beyond these sizes, a number outside the box is more likely in the other unit.
_LARGEST_USUAL: dict[object, float] = {RATE: 0.3, VOLATILITY: 3, CORRELATION: 1, YEARS: 10}
# How many strays a cell outweighs: one that fits the usual unit alone, and one that fits either.
_WEIGHT_OF_USUAL, _WEIGHT_OF_EITHER = 0.1, 0.01


class UnitSurvey:
    """The survey counts a parameter's cells that fit the other `unit`, the usual one, or both."""

    def __init__(self, product: Product, name: str, header: str) -> None:
        domain, column = product.domain, product.domain.names.index(name)
        low = domain.low[column]
        high = domain.high[column]
        meaning = domain.meanings[column]
        meaning = YEARS if is_time(meaning) else meaning
        self.unit = DAYS if meaning == YEARS else PERCENT
        self._is_stated = bool(re.search(self.unit.headers, header_words(header)))
        size = max(abs(low), abs(high))
        self._most: float = size + MOST_WIDTHS * domain.width[column]
        self._least = max(low, 0) / 2
        self._largest_usual: float = max(size, _LARGEST_USUAL.get(meaning, self._most))
        is_fraction = meaning in _LARGEST_USUAL or size <= 1
        self._applies = is_fraction and column not in (*product.money_columns, *domain.discrete)
        self._other = self._usual = self._either = 0
        self.example: float | None = None  # the first cell that fits the other unit alone

    def observe(self, numbers: np.ndarray) -> None:
        """Takes the numbers of cells that state no unit of their own. It passes over any NaN."""
        if not self._applies:
            return
        sizes = abs(numbers)
        is_usual = (sizes > 0) & (sizes <= self._largest_usual)
        divisor = self.unit.divisor
        fits_other = (sizes >= self._least * divisor) & (sizes <= self._most * divisor)
        if self.unit == DAYS:  # a fraction of a day is rare, and one of a year is not
            fits_other &= ~is_usual | (sizes == np.floor(sizes))
        is_other = fits_other & (sizes > self._largest_usual)
        either = np.count_nonzero(is_usual & fits_other)
        self._either += int(either)
        self._usual += int(np.count_nonzero(is_usual) - either)
        self._other += int(np.count_nonzero(is_other))
        if self.example is None and is_other.any():
            self.example = float(numbers[is_other][0])

    @property
    def is_lone_cell(self) -> bool:
        """The column has one number, which is in the other unit. Its own row says so."""
        return self._other == 1 and not self.has_plausible_cells

    @property
    def has_plausible_cells(self) -> bool:
        return bool(self._usual or self._either)

    @property
    def is_in_other_unit(self) -> bool:
        """A few strays among many plausible cells do not make it so."""
        if self._is_stated:
            return bool(self._other or (self.unit == DAYS and self._either > self._usual))
        if self._other == 1:
            return self._usual + self._either == 1
        return self._other > _WEIGHT_OF_USUAL * self._usual + _WEIGHT_OF_EITHER * self._either

    def evidence(self, label: str) -> str:
        shown = "by its header" if self.example is None else f"as it holds {self.example:g}"
        return f"the column {label!r} seems to be in {self.unit.name}, {shown}"
