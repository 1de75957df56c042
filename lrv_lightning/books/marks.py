"""The decimal mark of each column of numbers.

Each cell is read twice, with a decimal point and with a decimal comma. A cell that only one
reading accepts is evidence for it, and the evidence settles cells such as `1,234`.
"""

from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrv_lightning import numerals
from lrv_lightning.books.book import Book, is_text
from lrv_lightning.books.cells import plain
from lrv_lightning.errors import LrvError
from lrv_lightning.numerals import MARKS

_DOMINANCE = 10  # a mark rules where it has this many times the other's evidence


class Marks:
    """This survey finds each column's decimal mark, which only the whole book can settle."""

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
