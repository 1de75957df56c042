"""A book with a price, or the reason for none, added to each row."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from lrv_lightning.books.book import ROWS_AT_ONCE, Book
from lrv_lightning.books.contracts import Chunk, Reader, per_typed_spot
from lrv_lightning.books.headers import canonical
from lrv_lightning.core.progress import row_bar
from lrv_lightning.pricing.engine import Engine
from lrv_lightning.pricing.quoting import Outcome, Quotes, Request, quote

log = logging.getLogger(__name__)


@dataclass(frozen=True, order=True)
class Difference:
    """A learned price lies so far from its reference, in this line of the file."""

    size: float
    line: int
    reference_error: float


class Priced:
    """A priced book yields its chunks one after another, and its tallies grow as they pass."""

    def __init__(self, engine: Engine, reader: Reader, request: Request) -> None:
        self._engine, self._reader, self._request = engine, reader, request
        self.counts = Counter[Outcome]()
        self.largest: Difference | None = None
        self.blank_greeks = 0  # how many priced rows lack one
        self.in_a_wing = 0  # how many have a trigger above their market's quoted strikes

    def __iter__(self) -> Iterator[Book]:
        headers: list[str] = []
        with row_bar("Pricing", self._reader.rows, self._reader.rows > ROWS_AT_ONCE) as bar:
            for chunk in self._reader:
                added, book = self._new_columns(chunk), chunk.book
                headers = headers or [*renamed(book.headers, list(added)), *added]
                yield replace(book, headers=headers, columns=[*book.columns, *added.values()])
                bar.update(len(book))

    def _quote(self, chunk: Chunk) -> Quotes:
        """Each calendar's rows are priced together."""
        if chunk.leap_years is None or not chunk.leap_years.any():
            return quote(self._engine, chunk.params, chunk.faults, self._request, chunk.trades)
        parts = []
        for mask in np.unique(chunk.leap_years).tolist():
            rows = np.flatnonzero(chunk.leap_years == mask)
            faults = {
                i: chunk.faults[row] for i, row in enumerate(rows.tolist()) if row in chunk.faults
            }
            engine = self._engine.with_leap_years(mask)
            parts.append((rows, quote(engine, chunk.params[rows], faults, self._request)))
        return Quotes.merged(parts)

    def _new_columns(self, chunk: Chunk) -> dict[str, Any]:
        quotes = self._quote(chunk)
        added = {}
        self.counts += quotes.counts
        if chunk.trades:
            is_in_a_wing = chunk.trades.in_the_right_wing(self._engine.product, chunk.params)
            self.in_a_wing += int((is_in_a_wing & ~np.isnan(quotes.columns["price"][:, 0])).sum())
        self.blank_greeks += _rows_with_a_blank_greek(quotes, is_in_a_market=bool(chunk.trades))
        if self._request.check:
            for difference in _largest(quotes, chunk.book.lines):
                self.largest = max(difference, self.largest or difference)
        for name, values in quotes.columns.items():
            for k, column in enumerate(per_typed_spot(name, values, chunk.fixings).T, 1):
                title = name if self._engine.outputs == 1 else f"{name}_{k}"
                added[title] = pa.array(column, mask=np.isnan(column))
            if name == "price":
                added["status"] = pa.array(quotes.statuses, pa.string())
        return added


def _rows_with_a_blank_greek(quotes: Quotes, is_in_a_market: bool) -> int:
    """In a market, the Greeks of an asset that a row lacks are blank too, and do not count."""
    kinds = ("theta", "d_rate") if is_in_a_market else ("d_", "d2_")
    blanks = {name: np.isnan(values).any(1) for name, values in quotes.columns.items()}
    greeks = [blank for name, blank in blanks.items() if name.startswith(kinds)]
    return int((np.any(greeks, 0) & ~blanks["price"]).sum())


def _largest(quotes: Quotes, lines: np.ndarray) -> list[Difference]:
    columns = quotes.columns
    sizes = np.linalg.norm(columns["price"] - columns["reference"], axis=1)
    if not len(rows := np.flatnonzero(quotes.is_learned & np.isfinite(sizes))):
        return []
    row = rows[sizes[rows].argmax()]
    return [
        Difference(sizes[row], lines[row], float(np.linalg.norm(columns["reference_error"][row])))
    ]


def renamed(headers: list[str], added: list[str]) -> list[str]:
    """Returns the user's headers, where one that a new column would hide gets `_input` after it."""
    result, taken = list(headers), set(map(canonical, added))
    for position, header in enumerate(headers):
        if canonical(header) in taken:
            options = (f"{header.strip()}_input{n if n > 1 else ''}" for n in count(1))
            result[position] = next(name for name in options if name not in result)
            log.info("The book's own column %r is kept as %r.", header, result[position])
    return result
