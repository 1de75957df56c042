"""Numbers as people type them. What is accepted is read rightly; the rest becomes NaN.

Each cell is read twice, with a decimal point and with a decimal comma. A cell that only one
reading accepts is evidence for it, and the evidence settles cells such as `1,234`.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrv_lightning.books.book import Book, is_text
from lrv_lightning.books.cells import plain, text_bytes
from lrv_lightning.errors import LrvError

MARKS = {".": ",", ",": "."}  # each decimal mark, and the thousands separator that goes with it
_SPACES = " \t\xa0\u202f\u2009"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|CNH|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR|KRW|TWD|BRL|MXN|"
    "ZAR|TRY|ILS|RUB"
)
_CURRENCY = rf"(?:(?:US|CA|AU|NZ|HK|[ACRS])?\$|[€£¥₹₩₽₺₪]|{_CODES}|kr\.?|Fr\.|zł|Kč)"
_TRIED_CELLS = 16
_DOMINANCE = 10  # a mark rules where it has this many times the other's evidence


def number_pattern(mark: str) -> str:
    separators = (f"[{MARKS[mark]}]", f"[{_SPACES}]", "['\u2019]")
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+" for separator in separators)
    digits = rf"(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return rf"^[{_SPACES}]*[+\-{chr(0x2212)}]?{digits}[{_SPACES}]*%?[{_SPACES}]*$"


def read_with(cells: Any, mark: str) -> np.ndarray:
    """Returns the numbers in an Arrow array of text, read with this decimal mark."""
    with suppress(pa.ArrowInvalid):  # the usual case, and ten times as quick
        if mark == ".":
            return _cast(cells)
        if _is_plain(cells, mark):
            return _cast(pc.replace_substring(cells, mark, "."))
    values, cells = np.full(len(cells), np.nan), _undecorated(cells)
    accepted = pc.match_substring_regex(cells, number_pattern(mark)).fill_null(False)
    cells = cells.filter(accepted)
    divisor = np.where(pc.match_substring(cells, "%"), 100, 1)
    cells = pc.replace_substring_regex(cells, f"[{MARKS[mark]}{_SPACES}'\u2019%+]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, "\u2212", "-"), mark, ".")
    values[np.asarray(accepted)] = _floats(cells) / divisor
    return values


def currencies(cells: Any) -> dict[int, str]:
    """Returns, by row, the currency that a cell of text names."""
    if _has_only_digits(cells):
        return {}
    rows = np.flatnonzero(pc.match_substring_regex(cells, _CURRENCY).fill_null(False))
    found = pc.extract_regex(cells.take(rows), f"(?P<sign>{_CURRENCY})")
    return dict(zip(rows.tolist(), pc.struct_field(found, 0).to_pylist(), strict=True))


def has_percent_sign(column: Any) -> np.ndarray:
    """Says for each cell whether it states its own unit."""
    if not is_text(column := plain(column)) or b"%" not in text_bytes(column):
        return np.zeros(len(column), bool)
    return np.asarray(pc.match_substring(column, "%").fill_null(False))


def _has_only_digits(cells: Any) -> bool:
    """Says whether the cells hold nothing but digits, signs and marks.

    That spares the usual column a search of each cell.
    """
    return not text_bytes(cells).translate(None, b"0123456789.,+-% ")


def _undecorated(cells: Any) -> Any:
    """Returns the cells without a currency at either end, and an accountant's `(5)` as `-5`."""
    if _has_only_digits(cells):
        return cells
    if not pc.any(pc.match_substring_regex(cells, rf"{_CURRENCY}|\(")).as_py():
        return cells
    gap = f"[{_SPACES}]*"
    sign = "[-+(\u2212]?"
    digits = f"[0-9.,][0-9.,'\u2019{_SPACES}]*"
    for pattern, bare in (
        (rf"^{gap}({sign}){gap}{_CURRENCY}{gap}({sign}{digits}\)?){gap}$", r"\1\2"),
        (rf"^{gap}({sign}{digits}\)?){gap}{_CURRENCY}(\)?){gap}$", r"\1\2"),
        (rf"^{gap}\({gap}([\d.,][^()]*)\){gap}(%?){gap}$", r"-\1\2"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, bare)
    return cells


def _is_plain(cells: Any, mark: str) -> bool:
    """Says whether the cells hold nothing but digits, signs, exponents and this one mark."""
    return not text_bytes(cells).translate(None, b"0123456789+-eE" + mark.encode())


def _cast(cells: Any) -> np.ndarray:
    """Reads blanks and numbers as a program writes them. Any other cell raises ArrowInvalid."""
    lengths = pc.binary_length(cells)
    if pc.min(lengths).as_py() == 0:
        cells = pc.if_else(pc.equal(lengths, 0), None, cells)
    _floats(cells[:_TRIED_CELLS])  # a cast is slow to fail on a whole column
    return _floats(cells)


def _floats(cells: Any) -> np.ndarray:
    values = np.asarray(cells.cast(pa.float64(), safe=False))  # a null becomes NaN
    return np.where(np.isinf(values), np.nan, values)


class Marks:
    """This survey finds each column's decimal mark, which only the whole book can settle."""

    def __init__(self, chosen: str | None) -> None:
        self._chosen = chosen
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
        readings = _read_with_each_mark(book, position)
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
                    f"point and {comma[row]:g} with --decimal comma. Give one of these options.",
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


def _read(book: Book, position: int, mark: str) -> np.ndarray:
    column = plain(book.columns[position])
    if not is_text(column):
        kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        is_number = any(is_kind(column.type) for is_kind in kinds)
        return _floats(column) if is_number else np.full(len(column), np.nan)
    values = read_with(column, mark)
    for row, cell in enumerate(book.mixed.get(position, ())):
        if cell is not None and not isinstance(cell, str):
            values[row] = cell if type(cell) in (int, float) else np.nan
    return values


def _read_with_each_mark(book: Book, position: int) -> dict[str, np.ndarray]:
    """Reads a column of text both ways. In a plain column, one reading tells most of the other."""
    cells = plain(book.columns[position])
    for mark, other in MARKS.items():
        if position not in book.mixed and _is_plain(cells, mark):
            values = read_with(cells, mark)
            return {mark: values, other: _as_thousands(cells, mark, values)}
    return {mark: _read(book, position, mark) for mark in MARKS}


def _as_thousands(cells: Any, mark: str, decimals: np.ndarray) -> np.ndarray:
    """Reads plain cells as if `mark` parted thousands. `decimals` are their other reading."""
    places = np.asarray(pc.find_substring(cells, mark).fill_null(-1))
    lengths = np.asarray(pc.binary_length(cells).fill_null(0))
    values = np.where(places < 0, decimals, np.nan)

    # A single mark parts thousands only after one to three digits that do not begin with 0.
    rows = np.flatnonzero(lengths - places == len(".234"))
    digits = places[rows] - (decimals[rows] < 0)
    rows = rows[(digits >= 1) & (digits <= 3) & (abs(decimals[rows]) >= 10.0 ** (digits - 1))]
    values[rows] = np.round(1000 * decimals[rows])

    # The rare cells such as `1.234.567`, `+1.234` and `1.2e5` get the full reading.
    is_rare = (places >= 0) & np.isnan(decimals)
    content = text_bytes(cells)
    for sign in "+eE":
        if sign.encode() in content:
            is_rare |= np.asarray(pc.match_substring(cells, sign).fill_null(False))
    if len(rows := np.flatnonzero(is_rare)):
        values[rows] = read_with(cells.take(rows), MARKS[mark])
    return values


def _ruling(evidence: Counter[str]) -> str | None:
    return next((m for m in MARKS if evidence[m] > _DOMINANCE * evidence[MARKS[m]]), None)
