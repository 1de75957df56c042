"""A book as contracts, with the rows that can have no price whatever the box."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import chain
from shlex import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from lrv_lightning.books import cells
from lrv_lightning.books.book import Book, Namer, Source, is_text, progress
from lrv_lightning.books.fields import Field, Habits
from lrv_lightning.books.numbers import Marks, currencies
from lrv_lightning.books.totals import Totals
from lrv_lightning.columns.headers import Layout, Wishes, canonical, is_alias
from lrv_lightning.columns.unused import objection_to, reason
from lrv_lightning.products import Product
from lrv_lightning.products.base import completed

_SAMPLED_ROWS = 2000  # whose cells say what a column is


@dataclass(frozen=True)
class Chunk:
    book: Book
    params: np.ndarray
    faults: dict[int, str]  # for each row that cannot be priced, its first fault


def namer(product: Product, columns: Mapping[str, str]) -> Namer:
    names = product.domain.names
    known = {canonical(x): name for name, x in [*zip(names, names, strict=True), *columns.items()]}
    return cache(lambda key: known.get(key) or next((x for x in names if is_alias(key, x)), None))


class Reader:
    """Surveys the whole book first, so that nothing is written if it cannot be read."""

    def __init__(self, product: Product, source: Source, wishes: Wishes, habits: Habits) -> None:
        self._product, self._source, self._marks = product, source, Marks(habits.decimal)
        domain, chunks = product.domain, source()
        first = next(chunks)
        top = replace(
            first,
            columns=[x[:_SAMPLED_ROWS] for x in first.columns],
            lines=first.lines[:_SAMPLED_ROWS],
        )
        top = replace(top, mixed={i: x[:_SAMPLED_ROWS] for i, x in first.mixed.items()})

        def field(position: int, name: str) -> Field:
            return Field(domain, name, position, self._marks, habits)

        self.layout = Layout(product, first.headers, lambda *x: field(*x).sample(top), wishes)
        positions = self.layout.positions
        self._fields = [field(positions[name], name) for name in domain.names if name in positions]
        self.rows, self.headers, self.is_ascii = 0, first.headers, "".join(first.headers).isascii()
        with progress("Reading") as bar:
            for book in chain([first], chunks):
                self._observe(book)
                bar.update(len(book))
        for each in self._fields:
            each.settle()

    @property
    def unused(self) -> list[str]:
        return [self.headers[i].strip() or f"column {i + 1}" for i in self._others]

    @property
    def _others(self) -> list[int]:
        return [i for i in range(len(self.headers)) if i not in self.layout.positions.values()]

    def _observe(self, book: Book) -> None:
        self.rows, self.headers = self.rows + len(book), max(self.headers, book.headers, key=len)
        for field in self._fields:
            field.observe(book)
        for column in filter(is_text, book.columns if book.dialect is None else ()):
            self.is_ascii &= pc.all(pc.string_is_ascii(column)).as_py() is not False

    def __iter__(self) -> Iterator[Chunk]:
        totals = Totals([field.total for field in self._fields], self.rows)
        for book in self._source():
            blanks = [pa.chunked_array([pa.repeat("", len(book))])] * (
                len(self.headers) - len(book.headers)
            )
            yield self._chunk(
                replace(book, headers=self.headers, columns=[*book.columns, *blanks]), totals
            )

    def _chunk(self, book: Book, totals: Totals) -> Chunk:
        product, layout, names = self._product, self.layout, self._product.domain.names
        read = {field.name: field.read(book) for field in self._fields}
        params = np.empty((len(book), len(names)))
        for i, name in enumerate(names):
            params[:, i] = read[name].values if name in read else layout.constants[name]
        params = completed(product, torch.from_numpy(params)).numpy()
        labels, numbers = (
            [book.columns[i] for i in self._others],
            [x.numbers for x in read.values()],
        )
        unread = (
            {
                row: why
                for row, why in x.faults.items()
                if np.isnan(params[row, names.index(name)]) or why.startswith("expired")
            }
            for name, x in read.items()
        )
        found = [
            book.faults,
            dict.fromkeys(
                totals(labels, numbers), "the row is a total of other rows, not a contract"
            ),
            *unread,
            _misplaced_money(product, book, layout.positions),
            *(_changed(product, book, i, layout.constants) for i in layout.spare),
        ]
        book = replace(
            book,
            dialect=book.dialect and replace(book.dialect, decimal=self._marks.usual),
            numbers={x.position: read[x.name].numbers for x in self._fields if x.is_numeric},
        )
        return Chunk(book, params, reduce(lambda first, later: later | first, found))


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


def _changed(
    product: Product, book: Book, position: int, constants: Mapping[str, float]
) -> dict[int, str]:
    """The rows whose contracts an unused column changes. Each distinct cell is judged once."""
    header = book.headers[position]
    if not len(book) or not (objection := objection_to(product, header, constants)):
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
