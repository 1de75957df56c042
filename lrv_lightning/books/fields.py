"""The cells of one parameter, from a column or from `--set`, as numbers."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lrv_lightning.books import cells
from lrv_lightning.books.book import Book, Dialect
from lrv_lightning.books.cells import SHOWN_CHARACTERS
from lrv_lightning.books.codes import Code, alphabet_of, has_names, value_by_name
from lrv_lightning.books.units import Marks, Unit, UnitSurvey, has_percent_sign, read_numbers
from lrv_lightning.books.valuation import DateColumn, Timestamps
from lrv_lightning.core import dates
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain.discrete import Names
from lrv_lightning.domain.parameters import ANY, YEARS, earliest, is_time
from lrv_lightning.products import Product

NO_AS_OF = "is a date: give the day of the valuation, as in --as-of 2026-12-21"
_LAST_NANOSECOND = 2.0**63  # since 1970: no larger number is a date


@dataclass(frozen=True)
class Readings:
    numbers: np.ndarray  # the cells that are numbers, as typed
    values: np.ndarray  # of the parameter, NaN where a cell gives none
    faults: dict[int, str]  # why not
    leap_years: np.ndarray | None = None  # a mask for each row, where dates count anniversaries


class Field:
    """A field first `observe`s every chunk of its column, is `settle`d, and then `read`s them."""

    def __init__(
        self, product: Product, name: str, position: int, marks: Marks, header: str = ""
    ) -> None:
        self.name, self.position, self._marks = name, position, marks
        domain = product.domain
        self._choice = domain.discrete.get(column := domain.names.index(name))
        meaning = domain.meanings[column]
        self._meaning = YEARS if is_time(meaning) else meaning
        self._earliest = earliest(meaning)
        self._is_in_percent = product.is_in_percent(name)
        self._is_optional = name in product.optional
        self._counts_anniversaries = product.has_anniversaries and name == "maturity"
        self._is_of_names = isinstance(self._choice, Names)  # where `007` is a name too
        is_coded = self._choice and has_names(self._choice) and not self._is_of_names
        self.code = Code(self._choice) if self._choice and is_coded else None
        self.dates = DateColumn(position)
        self.unit: Unit | None = None  # if the user has stated it
        self._mark: str | None = None
        # Each of these has an entry for each decimal mark, since that is settled last.
        self._sums = Counter[str | None]()
        self._unread = Counter[str | None]()
        self._surveys = {mark: UnitSurvey(product, name, header) for mark in (".", ",", None)}
        self.has_numbers = False

    def observe(self, book: Book) -> None:
        """Tallies a chunk under each decimal mark, since the mark is settled last."""
        column = book.columns[self.position]
        readings = self._marks.observe(book, self.position)
        states_its_unit = has_percent_sign(book, self.position)
        rows = np.flatnonzero(np.isnan(readings[None]))
        is_blank = np.zeros(len(book), bool)
        texts, index = cells.distinct(column, rows)
        is_blank[rows] = np.array([not text for text in texts], bool)[index]
        for mark, numbers in readings.items():
            is_number = ~np.isnan(numbers)
            self._sums[mark] += numbers[is_number].sum()
            self._unread[mark] += int(np.count_nonzero(~(is_number | is_blank)))
            self._surveys[mark].observe(numbers[is_number & ~states_its_unit])
        rows = self._wordy(readings[None])
        self.has_numbers |= len(rows) < len(book)
        if self._meaning in (YEARS, ANY):
            self.dates.observe(book, rows)
        if self.code:
            self.code.observe(cells.distinct(column)[0])

    def settle(self) -> None:
        self._mark = self._marks.of(self.position)

    @property
    def survey(self) -> UnitSurvey:
        return self._surveys[self._mark]

    @property
    def total(self) -> float:
        return self._sums[self._mark]

    @property
    def is_numeric(self) -> bool:
        return not (self._unread[self._mark] or self._is_of_names)

    def read(self, book: Book, today: Timestamps | None) -> Readings:
        """Returns the parameter's values in a chunk. Dates become years from `today`."""
        column = book.columns[self.position]
        numbers = read_numbers(book, self.position, self._mark)
        values, rows = numbers.copy(), self._wordy(numbers)
        if self._is_in_percent:  # whether or not the user says so too
            values[has_percent_sign(book, self.position)] *= 100
        elif self.unit:
            values[~has_percent_sign(book, self.position)] /= self.unit.divisor
        texts, index = cells.distinct(column, rows)
        values[rows] = np.array([self._value(text) for text in texts])[index]
        faults, leap_years = {}, None
        if today is not None and self._meaning in (YEARS, ANY):
            ends = self.dates.moments(texts, index, book.counts_from_1904)
            starts = today[rows]
            years = ends.years_since(starts)
            if self._counts_anniversaries:
                leap_years = np.zeros(len(book), np.int64)
                years, leap_years[rows] = ends.anniversaries_since(starts)
            values[rows] = np.where(years < self._earliest, np.nan, years)
            for i in np.flatnonzero(years < self._earliest).tolist():
                faults[int(rows[i])] = (
                    f"expired: {self.name} {ends.spelt(i)} is before --as-of {starts.spelt(i)}"
                )
        is_unread = np.isnan(values[rows])
        reasons = {i: self._fault(texts[i], today is not None) for i in np.unique(index[is_unread])}
        for row, i in zip(rows[is_unread].tolist(), index[is_unread].tolist(), strict=True):
            faults.setdefault(row, reasons[i])
            if self._is_optional and not cells.is_blank(texts[i]):
                values[row] = math.inf  # so that it is not filled in, as a blank would be
        return Readings(numbers, values, faults, leap_years)

    def sample(self, book: Book) -> np.ndarray:
        """Returns its values as far as can be told at once, without blanks.

        Any date counts as a year.
        """
        numbers = read_numbers(book, self.position, None)
        rows, is_blank = self._wordy(numbers), np.zeros(len(book), bool)
        texts, index = cells.distinct(book.columns[self.position], rows)
        for row, text in zip(rows, (texts[i] for i in index), strict=True):
            is_date = self._meaning == YEARS and dates.readings(text)
            numbers[row], is_blank[row] = 1 if is_date else self._value(text), not text
            if self.code and alphabet_of(text) and math.isnan(numbers[row]):
                numbers[row] = math.inf  # a code that the user may state
        return numbers[~is_blank]

    def _wordy(self, numbers: np.ndarray) -> np.ndarray:
        """Returns the rows that hold no number, or one that could be a date or a code."""
        if self._is_of_names or (self.code and self.code.stated):
            return np.arange(len(numbers))
        is_wordy = np.isnan(numbers)
        if self._meaning == YEARS:
            is_wordy |= (numbers >= dates.SERIALS[0]) & (numbers < _LAST_NANOSECOND)
        return np.flatnonzero(is_wordy)

    def _value(self, text: str) -> float:
        if self.code and self.code.stated:
            return self.code.value(text)
        if self._choice and self._is_of_names:
            return self._choice.named(text)
        return math.nan if self._choice is None else value_by_name(self._choice, text)

    def _fault(self, text: str, has_as_of: bool) -> str:
        """Words why a cell gives no value."""
        cell = f"{self.name} {text[:SHOWN_CHARACTERS]!r}"
        if not text:
            return f"{self.name} is missing"
        if text.startswith("="):
            return (
                f"{cell} is a formula with no calculated value: open the book in a spreadsheet, "
                "recalculate it and save it"
            )
        if self.code and self.code.stated:
            return f"{cell} is not among the cells that --code names"
        if self._choice is not None:
            return f"{cell} must {self._choice.requirement}"
        if self._meaning in (YEARS, ANY) and dates.readings(text):
            return f"{cell} is no {self.dates.order} date" if has_as_of else f"{cell} {NO_AS_OF}"
        return f"{cell} is not a number{' or a date' if self._meaning == YEARS else ''}"


def given_values(
    product: Product, texts: Mapping[str, str], date_order: str | None
) -> dict[str, "Given"]:
    """Returns the values of `--set`, by parameter.

    A key of `texts` may name a family, such as `vol`, and single names win.
    """
    domain = product.domain
    return {
        domain.names[i]: Given(product, domain.names[i], texts[key], date_order)
        for key in sorted(texts, key=lambda key: key in domain.names)
        for i in domain.columns(key)
    }


class Given:
    """A value that the user gives is read as a column would be that has it in every row."""

    def __init__(self, product: Product, name: str, text: str, date_order: str | None) -> None:
        self._name, self._text = name, text
        self._meaning = product.domain.meanings[product.domain.names.index(name)]
        self._field = Field(product, name, 0, Marks(None))
        try:
            self._field.observe(self._column(1))
            self._field.settle()
            self._field.dates.settle(date_order)
        except LrvError as error:
            words = "is unclear: write a plain number, or a date as 2027-01-17 with --as-of"
            raise LrvError(f"--set {name}={text} {words}.") from error

    @property
    def is_date(self) -> bool:
        return bool(self._field.dates.first_date)

    def checked(self, today: Timestamps | None) -> float:
        """Returns the value as of one moment, or refuses it."""
        found = self.read(1, today)
        if found.faults or not self._meaning.allows(found.values[0]):
            fault = found.faults.get(0, f"it must {self._meaning.requirement}")
            raise LrvError(f"--set {self._name}={self._text} is not allowed: {fault}.")
        return float(found.values[0])

    def read(self, rows: int, today: Timestamps | None) -> Readings:
        return self._field.read(self._column(rows), today)

    def _column(self, rows: int) -> Book:
        cells = pa.chunked_array([pa.repeat(self._text, rows)])
        return Book([f"--set {self._name}"], [cells], np.ones(rows, int), Dialect())
