"""How a column writes its numbers: their decimal mark, and whether they are percent or days."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrv_lightning.books.book import Book, is_text
from lrv_lightning.books.cells import header_words, plain
from lrv_lightning.core import numerals
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.numerals import MARKS
from lrv_lightning.domain.parameters import CORRELATION, RATE, VOLATILITY, YEARS, is_time
from lrv_lightning.products import Product
from lrv_lightning.products.verdicts import MOST_WIDTHS

_DOMINANCE = 10  # a mark rules where it has this many times the other's evidence


class Marks:
    """This survey finds each column's decimal mark, which only the whole book can settle.

    Each cell is read twice, with a decimal point and with a decimal comma. A cell that only one
    reading accepts is evidence for it, and the evidence settles cells such as `1,234`.
    """

    def __init__(self, chosen: str | None, is_command_line: bool = True) -> None:
        self._chosen = chosen
        self._remedy = "Give one of these options." if is_command_line else "Give plain numbers."
        self._evidence = defaultdict[int, Counter[str]](Counter)
        # Each column has two first doubts: one if `1.234` counts as plain, and one if it does not.
        self._doubts: dict[tuple[int, bool], str] = {}
        self._delimiter = ""

    def observe(self, book: Book, position: int) -> dict[str | None, np.ndarray]:
        """Returns the numbers under each mark.

        Under None, each cell has the one reading that it allows.
        """
        if not is_text(plain(book.columns[position])):
            return dict.fromkeys((*MARKS, None), _read(book, position, "."))
        readings = numerals.read_both_ways(plain(book.columns[position]))
        readings = {mark: _with_typed_cells(book, position, x) for mark, x in readings.items()}
        point, comma = readings["."], readings[","]
        self._delimiter = book.dialect.delimiter if book.dialect else ""
        for mark, mine, other in ((".", point, comma), (",", comma, point)):
            self._evidence[position][mark] += int((np.isnan(other) & ~np.isnan(mine)).sum())
        differ = abs(point - comma) > 0
        for is_plain, rows in ((False, differ), (True, differ & (abs(point) > abs(comma)))):
            for row in np.flatnonzero(rows)[:1].tolist():
                self._doubts.setdefault(
                    (position, is_plain),
                    f"{book.place(row, position)}: "
                    f"{book.columns[position][row].as_py()!r} is {point[row]:g} with --decimal "
                    f"point and {comma[row]:g} with --decimal comma. {self._remedy}",
                )
        return {".": point, ",": comma, None: np.where(np.isnan(point), comma, point)}

    def of(self, position: int) -> str | None:
        """Returns the mark of a column, or None if no cell depends on it.

        Where commas part the cells, `1.234` is plain.
        """
        mark = self._chosen or _ruling(+self._evidence[position] or self._overall)
        is_plain = self._delimiter == "," and not self._overall[","]
        if not mark and (doubt := self._doubts.get((position, is_plain))):
            raise LrvError(doubt)
        return mark

    @property
    def usual(self) -> str:
        return self._chosen or _ruling(self._overall) or ("," if self._delimiter == ";" else ".")

    @property
    def _overall(self) -> Counter[str]:
        return sum(self._evidence.values(), Counter[str]())


def read_numbers(book: Book, position: int, mark: str | None) -> np.ndarray:
    values = _read(book, position, mark or ".")
    if not mark and (missing := np.isnan(values)).any():
        return np.where(missing, _read(book, position, ","), values)
    return values


def has_percent_sign(book: Book, position: int) -> np.ndarray:
    """Says for each cell whether it states its own unit: by that sign, or by a sheet's format."""
    found = book.in_percent.get(position, np.zeros(len(book), bool))
    if is_text(column := plain(book.columns[position])) and b"%" in numerals.text_bytes(column):
        return found | np.asarray(pc.match_substring(column, "%").fill_null(False))
    return found


def _read(book: Book, position: int, mark: str) -> np.ndarray:
    column = plain(book.columns[position])
    if is_text(column):
        return _with_typed_cells(book, position, numerals.read_with(column, mark))
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    is_number = any(is_kind(column.type) for is_kind in kinds)
    return numerals.floats(column) if is_number else np.full(len(column), np.nan)


def _with_typed_cells(book: Book, position: int, values: np.ndarray) -> np.ndarray:
    """In a column that mixes types, only text has a decimal mark."""
    for row, cell in enumerate(book.mixed.get(position, ())):
        if cell is not None and not isinstance(cell, str):
            values[row] = cell if type(cell) in (int, float) else np.nan
    return values


def _ruling(evidence: Counter[str]) -> str | None:
    return next((m for m in MARKS if evidence[m] > _DOMINANCE * evidence[MARKS[m]]), None)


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
    """The survey counts a parameter's cells that fit the other `unit`, the usual one, or both.

    A vol of 0.4 is plausible, but beside 12.6 and 11.9 it means 0.4%.
    """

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
