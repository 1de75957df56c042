"""Columns of dates, and the moment from which each row's years are counted."""

import calendar
import datetime
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lrv_lightning.books import cells, vocabulary
from lrv_lightning.books.book import Book
from lrv_lightning.books.cells import header_words, is_error
from lrv_lightning.books.headers import flag, labels_of, positions_of
from lrv_lightning.core import dates
from lrv_lightning.core.dates import DAY, DAY_FIRST, MONTH_FIRST, Moment
from lrv_lightning.core.errors import LrvError, nearest

_DAYS_A_YEAR, _MOST_ANNIVERSARIES = 365, 60

_MINUTE = 1 / (365 * 24 * 60)  # in years


@dataclass(frozen=True)
class Timestamps:
    """Timestamps hold the fields of `Moment` for each row, with days as ordinals.

    What a cell lacks is NaN.
    """

    days: np.ndarray
    seconds: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, moments: Sequence[Moment | None], index: np.ndarray) -> "Timestamps":
        table = [(x.day.toordinal(), x.seconds, x.offset) if x else [math.nan] * 3 for x in moments]
        return cls(*np.array(table, float).reshape(-1, 3)[index].T)

    def __getitem__(self, rows: np.ndarray) -> "Timestamps":
        return Timestamps(self.days[rows], self.seconds[rows], self.offsets[rows])

    def years_since(self, start: "Timestamps") -> np.ndarray:
        """Times of day count where both ends have one, and so do zones."""
        seconds = self.seconds - start.seconds - np.nan_to_num(self.offsets - start.offsets)
        return (self.days - start.days + np.nan_to_num(seconds) / DAY) / _DAYS_A_YEAR

    def anniversaries_since(self, start: "Timestamps") -> tuple[np.ndarray, np.ndarray]:
        """Returns the years as whole ones of the calendar, counted back, and a share of one more.

        It also returns masks, whose bit `j` says that year `j + 1` before the end has 366 days.
        """
        years, masks = self.years_since(start), np.zeros(len(self.days), np.int64)
        for end in np.unique(self.days[years >= 0]).tolist():
            rows = (self.days == end) & (years >= 0)
            days_back = _days_back_to_anniversaries(datetime.date.fromordinal(int(end)))
            counted = np.interp(years[rows], days_back / _DAYS_A_YEAR, np.arange(len(days_back)))
            mask = (np.diff(days_back) > _DAYS_A_YEAR) @ 2 ** np.arange(_MOST_ANNIVERSARIES)
            years[rows], masks[rows] = counted, mask % 2 ** np.ceil(counted).astype(np.int64)
        return years, masks

    def spelt(self, row: int) -> str:
        day = datetime.datetime.fromordinal(int(self.days[row]))
        seconds = self.seconds[row]
        if math.isnan(seconds):
            return str(day.date())
        return str(day + datetime.timedelta(seconds=round(seconds)))


def _days_back_to_anniversaries(end: datetime.date) -> np.ndarray:
    """That of 29 February is the 28th, in a year that has none."""
    years = range(end.year, end.year - _MOST_ANNIVERSARIES - 1, -1)
    days = (min(end.day, calendar.monthrange(max(year, 1), end.month)[1]) for year in years)
    earlier = (datetime.date(max(x, 1), end.month, day) for x, day in zip(years, days, strict=True))
    return np.array([(end - date).days for date in earlier])


class DateColumn:
    """A date column must `observe` every chunk, since all cells settle the order of dates."""

    def __init__(self, position: int) -> None:
        self.position, self.order = position, DAY_FIRST
        self.proofs: dict[str, str] = {}  # for each order, the first cell that allows no other
        self.first_date = self._first_doubt = ""
        self.has_times = False  # a column of nothing but midnights holds days
        self.has_zones = False

    def observe(self, book: Book, rows: np.ndarray | None = None) -> None:
        """Notes what the cells prove of the order of day and month, and whether they have times."""
        rows = np.arange(len(book)) if rows is None else rows
        texts, index = cells.distinct(book.columns[self.position], rows)
        for text, first in zip(texts, np.unique(index, return_index=True)[1], strict=True):
            if not (found := dates.readings(text, book.counts_from_1904)):
                continue
            moment = next(iter(found.values()))
            is_clear = len({x.day for x in found.values()}) == 1
            self.has_times |= moment.seconds > 0
            self.has_zones |= not math.isnan(moment.offset)
            if self.first_date and len(found) == 2 and is_clear:
                continue
            where = f"{book.place(rows[first], self.position)}: {text!r}"
            self.first_date = self.first_date or where
            if len(found) == 1:
                self.proofs.setdefault(next(iter(found)), where)
            elif not is_clear and not self._first_doubt:
                self._first_doubt = f"{where} is {found[DAY_FIRST].day} or {found[MONTH_FIRST].day}"

    def settle(self, chosen: str | None, others: Sequence["DateColumn"] = ()) -> None:
        """Takes the order that the user chose, that its cells prove, or that all `others` do."""
        proven = set(self.proofs) or {order for other in others for order in other.proofs}
        if chosen or len(proven) == 1:
            self.order = chosen or proven.pop()
        elif self.proofs:
            both = ", but ".join(f"{where} is {order}" for order, where in self.proofs.items())
            raise LrvError(f"{both}. Write the column's dates one way, such as 2027-01-17.")
        elif self._first_doubt:
            raise LrvError(
                f"{self._first_doubt}, and no other cell settles it. Give --dates {DAY_FIRST} or "
                f"--dates {MONTH_FIRST}, or write dates as 2027-01-17."
            )

    def read(self, book: Book) -> Timestamps:
        return self.moments(*cells.distinct(book.columns[self.position]), book.counts_from_1904)

    def moments(self, texts: list[str], index: np.ndarray, counts_from_1904: bool) -> Timestamps:
        found = [dates.readings(text, counts_from_1904).get(self.order) for text in texts]
        return Timestamps.of(
            found if self.has_times else [x and Moment(x.day) for x in found], index
        )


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
