"""A whole table that is no book of contracts, such as quotes or scenarios, column by column."""

import os
from collections.abc import Iterable

import numpy as np

from lrv_lightning.books import cells, reading
from lrv_lightning.books.book import Book, Namer
from lrv_lightning.books.headers import labels_of
from lrv_lightning.books.units import Marks, has_percent_sign, read_numbers
from lrv_lightning.books.valuation import DateColumn
from lrv_lightning.core.errors import LrvError

_MOST_ROWS = 1_000_000


class Columns:
    """It reads cells as a book's are read. Columns go by their position among the `labels`."""

    def __init__(self, chunks: Iterable[Book]) -> None:
        self.chunks: list[Book] = []
        for chunk in chunks:
            self.chunks.append(chunk)
            if sum(map(len, self.chunks)) > _MOST_ROWS:
                raise LrvError(f"it has over {_MOST_ROWS:,} rows: keep those that are needed.")
        self.headers = self.chunks[0].headers
        self.labels = labels_of(self.headers)
        self.lines = np.concatenate([x.lines for x in self.chunks])
        for chunk in self.chunks:
            for row, fault in chunk.faults.items():
                raise LrvError(f"line {chunk.lines[row]}: {fault}.")
        self._marks = Marks(None, is_command_line=False)

    @classmethod
    def of_file(cls, path: str | os.PathLike[str], namer: Namer) -> "Columns":
        with reading.opened(os.fspath(path), namer, None, None) as source:
            return cls(source())

    def observe(self, positions: Iterable[int]) -> None:
        """Shows it the columns of numbers, which settle each other's decimal mark."""
        for position in positions:
            for chunk in self.chunks:
                self._marks.observe(chunk, position)

    def numbers(self, position: int) -> np.ndarray:
        """A cell that is no number is NaN, and `5%` is 0.05."""
        mark = self._marks.of(position)
        return np.concatenate([read_numbers(x, position, mark) for x in self.chunks])

    def has_percent_sign(self, position: int) -> np.ndarray:
        return np.concatenate([has_percent_sign(x, position) for x in self.chunks])

    def texts(self, position: int) -> np.ndarray:
        found = (cells.distinct(x.columns[position]) for x in self.chunks)
        return np.concatenate([np.array(texts, object)[index] for texts, index in found])

    def days(self, position: int) -> np.ndarray:
        """Returns the ordinals of dates. A cell that is none is NaN."""
        column = DateColumn(position)
        for chunk in self.chunks:
            column.observe(chunk)
        column.settle(None)
        return np.concatenate([column.read(x).days for x in self.chunks])
