"""The moment from which each row's dates are counted, and the rows that were quoted at another."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lrv_lightning import dates
from lrv_lightning.books import cells, vocabulary
from lrv_lightning.books.book import Book
from lrv_lightning.books.date_columns import DateColumn, Timestamps
from lrv_lightning.books.headers import labels_of, positions_of
from lrv_lightning.books.options import flag
from lrv_lightning.books.words import header_words, is_error
from lrv_lightning.errors import LrvError, nearest

_MINUTE = 1 / (365 * 24 * 60)  # in years


def quote_columns(headers: Sequence[str], positions: Sequence[int]) -> list[int]:
    """Returns those of `positions` whose headers say that they date a row's quote."""
    return [i for i in positions if vocabulary.QUOTE_DATES.fullmatch(header_words(headers[i]))]


class Valuation:
    """`--as-of` gives one moment for all rows, or the `column` that has each row's."""

    def __init__(self, text: str, headers: Sequence[str], date_order: str | None) -> None:
        self._headers, self._labels = headers, labels_of(headers)
        self._quotes: list[DateColumn] = []
        self._trades: list[DateColumn] = []
        found = dates.readings(text.strip())
        self._moment = found.get(date_order or dates.DAY_FIRST) or next(iter(found.values()), None)
        self.column = None if found else DateColumn(self._position(text))
        if not date_order and len({x.day for x in found.values()}) > 1:
            raise LrvError(f"--as-of {text} is not one clear date: write it as 2026-12-21.")

    @property
    def columns(self) -> list[DateColumn]:
        """All of these must be observed and settled."""
        own = [self.column] if self.column else []
        return [*own, *self._quotes, *self._trades]

    def watch(self, spare: Sequence[int]) -> None:
        """Finds the unused columns that could contradict it."""
        self._quotes = [DateColumn(i) for i in quote_columns(self._headers, spare)]
        words = {i: header_words(self._headers[i]) for i in spare}
        self._trades = [DateColumn(i) for i in spare if vocabulary.TRADE_DATES.fullmatch(words[i])]

    def read(self, book: Book) -> Timestamps:
        return self.column.read(book) if self.column else self.repeated(len(book))

    def repeated(self, rows: int) -> Timestamps:
        """Returns its one moment for so many rows."""
        return Timestamps.of([self._moment], np.zeros(rows, int))

    def faults(self, book: Book, today: Timestamps) -> dict[int, str]:
        """Words why some rows have no date of valuation, or another one."""
        faults: dict[int, str] = {}
        if self.column:
            reason = f"the column {self._labels[self.column.position]!r} of --as-of holds no date"
            faults = dict.fromkeys(np.flatnonzero(np.isnan(today.days)).tolist(), reason)
        for column in (*self._quotes, *self._trades):
            label = self._labels[column.position]
            texts, index = cells.distinct(book.columns[column.position])
            gaps = column.moments(texts, index, book.counts_from_1904).years_since(today)
            if column in self._quotes:
                holds_an_error = np.array([is_error(text) for text in texts], bool)
                differs = (abs(gaps) > _MINUTE) | holds_an_error[index]
            else:
                differs = gaps > _MINUTE
            remedy = f"{flag('--as-of', label)}, or {flag('--ignore', label)}"
            for row in np.flatnonzero(differs).tolist():
                dated = f"column {label!r} dates the row {texts[index[row]]}, and --as-of does not"
                faults.setdefault(row, f"{dated}; use {remedy}")
        return faults

    def notes(self, column: DateColumn) -> Iterator[str]:
        """Says what had to be assumed of the times in a column of later dates."""
        label, moment = self._labels[column.position], self._moment
        has_time = not math.isnan(moment.seconds) if moment else self.columns[0].has_times
        has_zone = not math.isnan(moment.offset) if moment else self.columns[0].has_zones
        if column.has_times and not has_time:
            yield f"The times of day in {label!r} do not count, since --as-of has none."
        elif column.has_times and column.has_zones != has_zone:
            yield f"--as-of and {label!r} are taken to be in one time zone, which only one states."

    def _position(self, header: str) -> int:
        found = sorted(positions_of(self._headers, header))
        if len(found) == 1:
            return found[0]
        options = [self._labels[i] for i in found] or filter(None, [nearest(header, self._labels)])
        remedy = "".join(f", or give {flag('--as-of', label)}" for label in options)
        raise LrvError(
            f"--as-of {header} is not one clear date, nor the header of one column: write it as "
            f"2026-12-21{remedy}."
        )
