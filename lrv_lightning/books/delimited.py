"""Reading delimited text: finding its header and dialect, and keeping every cell as typed."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import pyarrow as pa

from lrv_lightning.books import book, encodings
from lrv_lightning.books.book import Book, Dialect
from lrv_lightning.errors import LrvError

_DELIMITERS = ",;\t|"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n?', re.IGNORECASE)
_MOST_LINE_CHARACTERS = 16 * book.MOST_CELL_CHARACTERS


def read_text(file: IO[bytes], names: Sequence[str], encoding: str | None) -> Book:
    encoding, has_bom = encodings.detect(file, encoding)
    lines = _lines(io.TextIOWrapper(file, encoding, newline=""))
    limit = csv.field_size_limit(book.MOST_CELL_CHARACTERS)
    try:
        top = list(islice(lines, book.HEADER_WITHIN))
        if not "".join(top).strip():
            raise LrvError("the book is empty: it needs a header row, and a row for each contract.")
        sep_line = _SEP_LINE.fullmatch(top[0])
        position, delimiter = _find_header(top, sep_line[1] if sep_line else _DELIMITERS, names)
        newline = top[position][len(top[position].rstrip("\r\n")) :] or "\n"
        dialect = Dialect(delimiter, ".", encoding, has_bom, newline, bool(sep_line))
        return _collect(_rows(chain(top[position:], lines), delimiter, position), dialect)
    except UnicodeError:
        raise LrvError(f"the book is not all in {encoding}: name its --encoding.") from None
    finally:
        csv.field_size_limit(limit)


def _lines(text: IO[str]) -> Iterator[str]:
    while line := text.readline(_MOST_LINE_CHARACTERS):
        if len(line) == _MOST_LINE_CHARACTERS:
            raise LrvError(f"the book has a line over the limit of {len(line):,} characters.")
        yield line


def _find_header(top: list[str], delimiters: str, names: Sequence[str]) -> tuple[int, str]:
    def score(choice: tuple[int, str]) -> tuple[int, int]:
        return book.likeness(
            [cell.strip(' "\r\n') for cell in top[choice[0]].split(choice[1])], names
        )

    return max(((i, delimiter) for i in range(len(top)) for delimiter in delimiters), key=score)


def _rows(lines: Iterator[str], delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Rows that hold something, each after the number of its first line."""
    ended = []

    def then_end() -> Iterator[str]:
        yield from lines
        ended.append(True)

    reader, number = csv.reader(then_end(), delimiter=delimiter), skipped + 1
    try:
        for row in reader:
            if ended:  # the reader gave up on a quote, and has swallowed the rest of the book
                raise LrvError(f'line {number} opens a quote (") that never closes: close it.')
            if (row and row[0].strip()) or "".join(row).strip(" \t\xa0\x1a"):
                yield number, row
            number = skipped + reader.line_num + 1
    except csv.Error:
        raise book.cell_too_long(f"line {number}") from None


def _collect(rows: Iterator[tuple[int, list[str]]], dialect: Dialect) -> Book:
    _, headers = next(rows, (0, [""]))
    book.check_width(len(headers))
    while len(headers) > 1 and not headers[-1].strip():
        headers.pop()
    named, lines, faults = len(headers), list[int](), {}
    parts: list[list[Any]] = [[] for _ in headers]
    with book.progress("Reading") as bar:
        while block := list(islice(rows, max(16 * book.ROWS_AT_ONCE // len(parts), 1))):
            for index, (_, row) in enumerate(block, len(lines)):
                while len(row) > named and not row[-1].strip():
                    row.pop()
                if len(row) > named:
                    faults[index] = f"the row has {len(row)} cells and the header {named}"
                    book.check_width(len(row))
                    parts += [[pa.repeat("", len(lines))] for _ in range(len(row) - len(parts))]
            width, cells = len(parts), list[str]()
            for number, row in block:
                cells += row if len(row) == width else row + [""] * (width - len(row))
                lines.append(number)
            flat = pa.array(cells, pa.string())
            for position, part in enumerate(parts):
                part.append(flat.take(np.arange(position, len(flat), width)))
            bar.update(len(block))
    columns = [pa.chunked_array(part, pa.string()) for part in parts]
    return Book(
        headers + [""] * (len(parts) - named), columns, np.array(lines), dialect, faults=faults
    )
