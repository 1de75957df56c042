"""A book as contracts, with the rows that can have no price whatever the box."""

from dataclasses import dataclass
from functools import reduce
from shlex import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrv_lightning.books import cells
from lrv_lightning.books.book import Book, is_text
from lrv_lightning.books.numbers import currencies, read_columns
from lrv_lightning.books.totals import total_rows
from lrv_lightning.pricing.columns import find_columns, ignored_columns
from lrv_lightning.pricing.unused import objection_to, reason
from lrv_lightning.products import Product

_SHOWN_CHARACTERS = 30


@dataclass(frozen=True)
class Reading:
    """A book as a product's parameters."""

    positions: dict[str, int]
    numbers: dict[str, np.ndarray]
    decimal: str
    faults: dict[int, str]  # for each row that cannot be priced, its first fault
    unused: list[str]  # headers


def read_contracts(product: Product, book: Book, decimal: str | None, ignore: list[str]) -> Reading:
    domain, ignored = product.domain, ignored_columns(book.headers, ignore)
    positions = find_columns(domain, book.headers, ignored)
    values, decimal = read_columns(book, list(positions.values()), decimal)
    numbers = dict(zip(positions, values, strict=True))
    spare = [i for i in range(len(book.headers)) if i not in positions.values()]
    totals = total_rows([book.columns[i] for i in spare], values)
    found = [
        book.faults,
        dict.fromkeys(totals, "the row is a total of other rows, not a contract"),
        *(_unread(book, position, name, numbers[name]) for name, position in positions.items()),
        _misplaced_money(product, book, positions),
        *(_changed(product, book, i, list(positions)) for i in spare if i not in ignored),
    ]
    faults = reduce(lambda first, later: later | first, found)
    unused = [book.headers[i].strip() or f"column {i + 1}" for i in spare]
    return Reading(positions, numbers, decimal, faults, unused)


def _unread(book: Book, position: int, name: str, numbers: np.ndarray) -> dict[int, str]:
    def fault(text: str) -> str:
        if text.startswith("="):
            return (
                f"{name} {text!r} is a formula with no calculated value: open the book in a "
                "spreadsheet, recalculate it and save it"
            )
        return f"{name} {text!r} is not a number" if text else f"{name} is missing"

    if not len(rows := np.flatnonzero(np.isnan(numbers))):
        return {}
    texts = cells.as_values(cells.plain(book.columns[position]).take(rows))
    return {
        row: fault("" if text is None else str(text).strip()[:_SHOWN_CHARACTERS])
        for row, text in zip(rows.tolist(), texts, strict=True)
    }


def _misplaced_money(product: Product, book: Book, positions: dict[str, int]) -> dict[int, str]:
    """A dividend of $0.50 is no yield, and a spot in dollars does not meet a strike in euros."""
    faults, first = dict[int, str](), dict[int, tuple[str, str]]()
    for name, position in positions.items():
        column = cells.plain(book.columns[position])
        hint = product.domain.meanings[product.domain.names.index(name)].unit_hint
        for row, currency in currencies(column).items() if is_text(column) else ():
            other, its_currency = first.setdefault(row, (name, currency))
            if hint:
                faults.setdefault(row, f"{name} is no amount of money, but has {currency} ({hint})")
            elif currency != its_currency and currency.isalpha() == its_currency.isalpha():
                faults.setdefault(row, f"{other} is in {its_currency} and {name} in {currency}")
    return faults


def _changed(product: Product, book: Book, position: int, given: list[str]) -> dict[int, str]:
    """The rows whose contracts an unused column changes. Each distinct cell is judged once."""
    header = book.headers[position]
    if not len(book) or not (objection := objection_to(product, header, given)):
        return {}
    column, remedy = cells.as_text(book.columns[position]), f"--ignore {quote(header.strip())}"
    reasons = {
        cell: reason(header, cell, lacking, remedy)
        for cell in pc.unique(column).drop_null().to_pylist()
        if (lacking := objection(cell))
    }
    rows = np.flatnonzero(pc.is_in(column, pa.array(list(reasons), pa.string())))
    return dict(
        zip(rows.tolist(), map(reasons.__getitem__, column.take(rows).to_pylist()), strict=True)
    )
