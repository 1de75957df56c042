"""A book with a price, or the reason for none, added to each row."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pyarrow as pa

from lrv_lightning.books.book import Book, chunks
from lrv_lightning.books.contracts import Reading
from lrv_lightning.pricing.columns import canonical
from lrv_lightning.pricing.model import Model
from lrv_lightning.pricing.quoting import Quotes, Request, quote

log = logging.getLogger(__name__)


@dataclass(frozen=True, order=True)
class Difference:
    """Between a learned price and its reference, in a row of the file."""

    size: float
    line: int
    reference_error: float


@dataclass(frozen=True)
class Priced:
    book: Book
    counts: Counter[str]  # of the rows with each kind of status
    largest: Difference | None
    blank_greeks: int = 0  # how many priced rows lack one


def price(model: Model, book: Book, reading: Reading, request: Request) -> Priced:
    domain, faults = model.product.domain, reading.faults
    numbers = [
        reading.numbers.get(name, np.broadcast_to(fixed, len(book)))
        for name, fixed in zip(domain.names, domain.low, strict=True)
    ]
    added, counts, differences, blank_greeks = defaultdict(list), Counter[str](), [], 0
    for rows in chunks(len(book), "Pricing") if len(book) else [slice(0, 0)]:
        known = {i - rows.start: faults[i] for i in range(rows.start, rows.stop) if i in faults}
        quotes = quote(model, np.stack([x[rows] for x in numbers], 1), known, request)
        counts += quotes.counts
        blank_greeks += _rows_with_a_blank_greek(quotes)
        differences += _largest(quotes, book.lines[rows]) if request.check else []
        for name, values in quotes.columns.items():
            for k, column in enumerate(values.T, 1):
                title = name if model.outputs == 1 else f"{name}_{k}"
                added[title].append(pa.array(column, mask=np.isnan(column)))
            if name == "price":
                added["status"].append(pa.array(quotes.statuses, pa.string()))
    book = replace(
        book,
        headers=[*_renamed(book.headers, list(added)), *added],
        columns=[*book.columns, *map(pa.chunked_array, added.values())],
        dialect=book.dialect and replace(book.dialect, decimal=reading.decimal),
        numbers={position: reading.numbers[name] for name, position in reading.positions.items()},
    )
    return Priced(book, counts, max(differences, default=None), blank_greeks)


def _rows_with_a_blank_greek(quotes: Quotes) -> int:
    blanks = {name: np.isnan(values).any(1) for name, values in quotes.columns.items()}
    greeks = [blank for name, blank in blanks.items() if name.startswith(("d_", "d2_"))]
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


def _renamed(headers: list[str], added: list[str]) -> list[str]:
    """The user's headers, where one that a new column would hide gets `_input` after it."""
    result, taken = list(headers), set(map(canonical, added))
    for position, header in enumerate(headers):
        if canonical(header) in taken:
            options = (f"{header.strip()}_input{n if n > 1 else ''}" for n in count(1))
            result[position] = next(name for name in options if name not in result)
            log.info("The book's own column %r is kept as %r.", header, result[position])
    return result
