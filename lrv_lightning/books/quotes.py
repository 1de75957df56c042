"""A book with a price, or the reason for none, added to each row."""

import logging
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import count

import numpy as np
import pyarrow as pa
import torch

from lrv_lightning.books.book import Book, chunks
from lrv_lightning.books.numbers import read_columns
from lrv_lightning.pricing.columns import canonical, find_columns
from lrv_lightning.pricing.model import Model
from lrv_lightning.pricing.screening import Screening, Verdict

log = logging.getLogger(__name__)

WITHHELD = "far outside and not priced"
_OVERFLOW = "invalid: the payoff overflows with these numbers, so check their units"
_SHOWN_CHARACTERS = 30


def price(
    model: Model, book: Book, decimal: str | None, greeks: bool, extrapolate: bool
) -> tuple[Book, Counter[str]]:
    """The book with its new columns, and how many rows have each kind of status."""
    domain = model.product.domain
    positions = find_columns(domain, book.headers)
    values, decimal = read_columns(book, list(positions.values()), decimal)
    numbers = dict(zip(positions, values, strict=True))
    faults = _faults(book, positions, numbers)
    for name, fixed in zip(domain.names, domain.low, strict=True):
        numbers.setdefault(name, np.broadcast_to(fixed, len(book)))

    added, statuses = defaultdict(list), []
    counts = Counter(dict.fromkeys(("ok", "outside", WITHHELD, "invalid"), 0))
    for rows in chunks(len(book), "Pricing") if len(book) else [slice(0, 0)]:
        params = np.stack([numbers[name][rows] for name in domain.names], 1)
        known = {
            row - rows.start: faults[row] for row in range(rows.start, rows.stop) if row in faults
        }
        columns, status = _quote(model, params, known, greeks, extrapolate, counts)
        statuses.append(pa.array(status, pa.string()))
        for name, column in columns.items():
            added[name].append(pa.array(column, mask=np.isnan(column)))
    new = {name: pa.chunked_array(parts) for name, parts in added.items()}
    prices = {name: new.pop(name) for name in list(new) if name.startswith("price")}
    new = prices | {"status": pa.chunked_array(statuses)} | new
    return replace(
        book,
        headers=[*_renamed(book.headers, list(new)), *new],
        columns=[*book.columns, *new.values()],
        dialect=book.dialect and replace(book.dialect, decimal=decimal),
        numbers={position: numbers[name] for name, position in positions.items()},
    ), counts


def _faults(
    book: Book, positions: dict[str, int], numbers: dict[str, np.ndarray]
) -> dict[int, str]:
    """For each row that cannot be read, its first fault."""
    faults = dict(book.faults)
    for name, position in positions.items():
        rows = np.flatnonzero(np.isnan(numbers[name]))
        for row, cell in zip(
            rows.tolist(), book.columns[position].take(rows).to_pylist(), strict=True
        ):
            text = "" if cell is None else str(cell).strip()[:_SHOWN_CHARACTERS]
            faults.setdefault(
                row, f"{name} {text!r} is not a number" if text else f"{name} is missing"
            )
    return faults


def _quote(
    model: Model,
    params: np.ndarray,
    faults: dict[int, str],
    greeks: bool,
    extrapolate: bool,
    counts: Counter[str],
) -> tuple[dict[str, np.ndarray], list[str]]:
    params[list(faults)] = np.nan
    screening, option = Screening(model.product, params), None if extrapolate else "--extrapolate"
    verdicts, status = screening.verdicts, ["ok"] * len(params)
    for row in np.flatnonzero(verdicts).tolist():
        status[row] = f"invalid: {faults[row]}" if row in faults else screening.status(row, option)
    admitted = screening.admitted(extrapolate)
    contracts = torch.from_numpy(params[admitted])
    results = {"price": model.values(contracts)}
    if greeks:
        results |= model.greeks.by_name(contracts)
    names = [
        x if y.shape[1] == 1 else f"{x}_{k + 1}"
        for x, y in results.items()
        for k in range(y.shape[1])
    ]
    table = np.full((len(params), len(names)), np.nan)
    table[admitted] = torch.cat(list(results.values()), 1).numpy()
    for row in np.flatnonzero(admitted & ~np.isfinite(table).all(1)).tolist():
        table[row], status[row], verdicts[row] = np.nan, _OVERFLOW, Verdict.INVALID
    labels = ["ok", "outside", "outside" if extrapolate else WITHHELD, "invalid"]
    for label, number in zip(labels, np.bincount(verdicts, minlength=len(labels)), strict=True):
        counts[label] += int(number)
    return dict(zip(names, table.T, strict=True)), status


def _renamed(headers: list[str], added: list[str]) -> list[str]:
    """The user's headers, where one that a new column would hide gets `_input` after it."""
    result, taken = list(headers), set(map(canonical, added))
    for position, header in enumerate(headers):
        if canonical(header) in taken:
            options = (f"{header.strip()}_input{n if n > 1 else ''}" for n in count(1))
            result[position] = next(name for name in options if name not in result)
            log.info("The book's own column %r is kept as %r.", header, result[position])
    return result
