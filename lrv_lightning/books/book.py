"""A chunk of any table, as named columns, with the way it was saved."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from lrv_lightning.books.headers import canonical
from lrv_lightning.core.errors import LrvError

MOST_COLUMNS = 16_384
MOST_CELL_CHARACTERS = 1_000_000
_LONGEST_HEADER = 500
HEADER_WITHIN = 100  # rows from the top
ROWS_AT_ONCE, CELLS_AT_ONCE = 16_384, 1 << 19
BYTES_AT_ONCE = 1 << 23


@dataclass(frozen=True)
class Dialect:
    """A dialect is how a text file was saved, so that it is written back the same way."""

    delimiter: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    has_bom: bool = False
    newline: str = "\n"
    has_sep_line: bool = False


@dataclass(frozen=True)
class Book:
    """A book's cells stay as they were saved: text in a text file, and typed in other formats."""

    headers: list[str]
    columns: list[Any]  # Arrow arrays
    lines: np.ndarray  # each row's number in its file
    dialect: Dialect | None = None  # of a text file
    # The original cells of a column that mixes types. Its array has them as text.
    mixed: dict[int, list[Any]] = field(default_factory=dict)
    # Columns of text that have been read as numbers, for the formats that have types.
    numbers: dict[int, np.ndarray] = field(default_factory=dict)
    in_percent: dict[int, np.ndarray] = field(default_factory=dict)  # cells with a sheet's format
    counts_from_1904: bool = False  # a workbook's day numbers do, and not from 1900
    faults: dict[int, str] = field(default_factory=dict)  # rows that cannot be trusted, and why

    def __len__(self) -> int:
        return len(self.lines)

    def part(self, rows: slice) -> "Book":
        """Returns some of the rows as they were read, without their faults."""
        return replace(
            self,
            columns=[column[rows] for column in self.columns],
            lines=self.lines[rows],
            mixed={position: cells[rows] for position, cells in self.mixed.items()},
            in_percent={position: flags[rows] for position, flags in self.in_percent.items()},
            faults={},
        )

    def place(self, row: int, position: int) -> str:
        return f"row {self.lines[row]}, column {' '.join(self.headers[position].split())!r}"


Source = Callable[[], Iterator[Book]]  # a whole book from its start, in at least one chunk
Namer = Callable[[str], str | None]  # the parameter that a header would stand for


def is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def likeness(row: Sequence[object], namer: Namer) -> tuple[int, int]:
    """Says how much `row` looks like the header: the parameters it names, then its filled cells."""
    cells = [canonical(str(cell)[:_LONGEST_HEADER]) for cell in row[:MOST_COLUMNS]]
    return len(set(map(namer, set(cells))) - {None}), sum(map(bool, cells))


def check_width(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise LrvError(f"the book has {columns:,} columns, over the limit of {MOST_COLUMNS:,}.")


def cell_too_long(where: str) -> LrvError:
    return LrvError(f"{where} has a cell over the limit of {MOST_CELL_CHARACTERS:,} characters.")
