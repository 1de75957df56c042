"""A whole book of trades in its market, with their notionals, to be revalued."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lrv_lightning.books import reading
from lrv_lightning.books.book import Source
from lrv_lightning.books.columns import Columns
from lrv_lightning.books.containers import table_as_book
from lrv_lightning.books.contracts import Reader, namer
from lrv_lightning.books.headers import canonical
from lrv_lightning.books.schema import BookOptions, Survey
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.markets.trades import Trades
from lrv_lightning.products import Product

_NOTIONALS = "notional", "nominal", "notionalamount", "facevalue", "principal"
_OTHER_SIZES = "notional", "nominal", "quantity", "qty", "position", "amount", "size"
_NAMES = "trade", "tradeid", "id", "name", "isin"


@dataclass(frozen=True)
class Portfolio:
    """Each trade has a name, a contract, and a notional in money."""

    names: list[str]
    params: np.ndarray
    notionals: np.ndarray
    trades: Trades
    faults: dict[int, str]
    notes: list[str]  # on how it was read

    @classmethod
    def read(
        cls,
        product: Product,
        book: Any,
        options: BookOptions,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> "Portfolio":
        """Reads a file or a table. `options` must have a market."""
        with ExitStack() as stack:
            source: Source
            if isinstance(book, str | os.PathLike):
                opened = reading.opened(
                    os.fspath(book), namer(product, options.columns), encoding, sheet
                )
                source = stack.enter_context(opened)
            else:
                source = [table_as_book(product, book, "trades")].__iter__
            survey = Survey(product, source, replace(options, reserved=(*_NOTIONALS, *_NAMES)))
            chunks = list(Reader(product, source, survey))
        if not survey.rows:
            raise LrvError("the book has no trades: give one row for each.")

        table = Columns(replace(x.book, faults={}) for x in chunks)
        keys = [canonical(header) for header in table.headers]
        notionals = _notionals(table, keys, survey.assignment.spare)
        faults = dict.fromkeys(
            np.flatnonzero(~np.isfinite(notionals)).tolist(), "its notional is no number"
        )
        starts = np.cumsum([0, *(len(x.book) for x in chunks)]).tolist()
        faults |= {
            start + row: why
            for start, x in zip(starts, chunks, strict=False)
            for row, why in x.faults.items()
        }
        named = next((keys.index(x) for x in _NAMES if x in keys), None)
        names = [f"line {x}" for x in table.lines] if named is None else list(table.texts(named))
        trades = replace(chunks[0].trades, assets=np.concatenate([x.trades.assets for x in chunks]))
        return cls(
            names,
            np.concatenate([x.params for x in chunks]),
            notionals,
            trades,
            faults,
            survey.notes,
        )


def _notionals(table: Columns, keys: list[str], spare: list[int]) -> np.ndarray:
    """Each is 100 if the book has none, unless another column seems to size the trades."""
    found = [i for i, key in enumerate(keys) if key in _NOTIONALS]
    others = [i for i in spare if any(word in keys[i] for word in _OTHER_SIZES)]
    if len(found) > 1 or others:
        labels = listing(repr(table.labels[i]) for i in (*found, *others))
        raise LrvError(
            f"the size of a trade may be in {labels}: give one column `notional`, in money and "
            "negative if sold, and ignore any other."
        )
    if not found:
        return np.full(len(table.lines), 100.0)
    table.observe(range(len(keys)))
    return table.numbers(found[0])
