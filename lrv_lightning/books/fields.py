"""The cells of one parameter: numbers, the names of a choice, or dates."""

import datetime
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrv_lightning.books import cells, dates
from lrv_lightning.books.book import Book, Dialect
from lrv_lightning.books.numbers import Marks, read_numbers
from lrv_lightning.columns.unused import read_choice
from lrv_lightning.domain import Domain
from lrv_lightning.domain.parameters import ANY, YEARS
from lrv_lightning.errors import LrvError

_SHOWN_CHARACTERS, _YEAR = 30, 365
_NO_AS_OF = "is a date: give the day of the valuation, as in --as-of 2026-12-21"


@dataclass(frozen=True)
class Habits:
    """What the user says of how cells are written."""

    decimal: str | None = None
    as_of: datetime.date | None = None
    date_order: str | None = None


@dataclass(frozen=True)
class Values:
    numbers: np.ndarray  # the cells that are numbers, as typed
    values: np.ndarray  # of the parameter, NaN where a cell gives none
    faults: dict[int, str]  # why not


class Field:
    """It `observe`s every chunk of its column, is `settle`d, and then `read`s them."""

    def __init__(
        self, domain: Domain, name: str, position: int, marks: Marks, habits: Habits
    ) -> None:
        self.name, self.position, self._marks, self._as_of = name, position, marks, habits.as_of
        self._choice = domain.discrete.get(column := domain.names.index(name))
        self._meaning = domain.meanings[column]
        self._dates, self._order = dates.Order(habits.date_order), dates.DAY_FIRST
        self._mark: str | None = None
        self._sums, self._unread = Counter[str | None](), Counter[str | None]()
        self._has_years = False

    def observe(self, book: Book) -> None:
        readings = self._marks.observe(book, self.position)
        for mark, numbers in readings.items():
            self._sums[mark] += np.nansum(numbers)
        rows = np.flatnonzero(np.isnan(readings["."]) | np.isnan(readings[","]))
        filled = rows[np.asarray(pc.not_equal(self._texts(book, rows), ""), bool)]
        self._unread.update({mark: np.isnan(x[filled]).sum() for mark, x in readings.items()})
        rows = self._wordy(numbers := readings[None])
        self._has_years |= len(rows) < len(numbers)
        if self._meaning in (YEARS, ANY):
            header, first = book.headers[self.position].strip(), dict[str, int]()
            for row, text in zip(rows.tolist(), self._texts(book, rows).to_pylist(), strict=True):
                first.setdefault(text, row)
            for text, row in first.items():
                self._dates.observe(text, f"row {book.lines[row]}, column {header!r}")

    def settle(self) -> None:
        self._mark = self._marks.of(self.position)
        if self._as_of:
            self._order = self._dates.settled()
        elif self._dates.first_date and not self._has_years:
            raise LrvError(f"{self._dates.first_date} {_NO_AS_OF}.")

    @property
    def total(self) -> float:
        return self._sums[self._mark]

    @property
    def is_numeric(self) -> bool:
        return not self._unread[self._mark]

    def read(self, book: Book) -> Values:
        numbers = read_numbers(book, self.position, self._mark)
        values, faults, rows = numbers.copy(), {}, self._wordy(numbers)
        texts = self._texts(book, rows).to_pylist()
        found = {text: self._word(text) for text in set(texts)}
        for row, text in zip(rows.tolist(), texts, strict=True):
            values[row], fault = found[text]
            if fault:
                faults[row] = fault
        return Values(numbers, values, faults)

    def sample(self, book: Book) -> np.ndarray:
        """Its values as far as can be told at once, without blanks. Any date counts as a year."""
        numbers = read_numbers(book, self.position, None)
        rows, is_blank = self._wordy(numbers), np.zeros(len(book), bool)
        for row, text in zip(rows, self._texts(book, rows).to_pylist(), strict=True):
            is_date = self._meaning == YEARS and dates.readings(text)
            numbers[row], is_blank[row] = 1 if is_date else self._word(text)[0], not text
        return numbers[~is_blank]

    def _wordy(self, numbers: np.ndarray) -> np.ndarray:
        """The rows that hold no number, or one that could be a date."""
        is_date = (numbers >= dates.SERIALS[0]) & (self._meaning == YEARS)
        return np.flatnonzero(np.isnan(numbers) | is_date)

    def _texts(self, book: Book, rows: np.ndarray) -> Any:
        column = cells.as_text(cells.plain(book.columns[self.position]).take(rows))
        return pc.utf8_trim_whitespace(column.fill_null(""))

    def _word(self, text: str) -> tuple[float, str]:
        """The value, or else the fault."""
        cell = f"{self.name} {text[:_SHOWN_CHARACTERS]!r}"
        if not text:
            return math.nan, f"{self.name} is missing"
        if text.startswith("="):
            return math.nan, (
                f"{cell} is a formula with no calculated value: open the book in a spreadsheet, "
                "recalculate it and save it"
            )
        if self._choice is not None:
            value = read_choice(self._choice, text)
            return value, f"{cell} must {self._choice.requirement}" * math.isnan(value)
        if self._meaning not in (YEARS, ANY) or not (found := dates.readings(text)):
            return math.nan, f"{cell} is not a number" + " or a date" * (self._meaning == YEARS)
        if not self._as_of:
            return math.nan, f"{cell} {_NO_AS_OF}"
        if not (day := found.get(self._order)):
            return math.nan, f"{cell} is no {self._order} date"
        if day < self._as_of:
            return math.nan, f"expired: {self.name} {day} is before --as-of {self._as_of}"
        return (day - self._as_of).days / _YEAR, ""


def read_settings(domain: Domain, texts: Mapping[str, str], habits: Habits) -> dict[str, float]:
    """The values of `--set`. One may name a family, such as `vol`, and single names win."""
    return {
        domain.names[i]: _read_setting(domain, domain.names[i], texts[key], habits)
        for key in sorted(texts, key=lambda key: key in domain.names)
        for i in domain.columns(key)
    }


def _read_setting(domain: Domain, name: str, text: str, habits: Habits) -> float:
    cell = Book([f"--set {name}"], [pa.chunked_array([[text]])], np.ones(1, int), Dialect())
    field = Field(domain, name, 0, Marks(None), habits)
    try:
        field.observe(cell)
        field.settle()
    except LrvError as error:
        words = "is unclear: write a plain number, or a date as 2027-01-17 with --as-of"
        raise LrvError(f"--set {name}={text} {words}.") from error
    found, meaning = field.read(cell), domain.meanings[domain.names.index(name)]
    if found.faults or not meaning.allows(found.values[0]):
        fault = found.faults.get(0, f"it must {meaning.requirement}")
        raise LrvError(f"--set {name}={text} is not allowed: {fault}.")
    return float(found.values[0])
