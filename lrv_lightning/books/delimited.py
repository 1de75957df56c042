"""Reading delimited text: finding its header and dialect, and keeping every cell as typed."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from lrv_lightning.books import book, encodings
from lrv_lightning.books.book import Book, Dialect, Namer, Source
from lrv_lightning.books.lines import Lines, lengths, split
from lrv_lightning.errors import LrvError
from lrv_lightning.kernels import threads

_DELIMITERS = ",;\t|"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n?', re.IGNORECASE)


def text_source(file: IO[bytes], namer: Namer, chosen: str | None) -> Source:
    """Returns what reads a text file from its start, in the `chosen` encoding or its own."""
    encoding, has_bom = encodings.detect(file, chosen)
    start = file.tell()

    def chunks() -> Iterator[Book]:
        file.seek(start)
        text = io.TextIOWrapper(file, encoding, newline="")
        limit = csv.field_size_limit(book.MOST_CELL_CHARACTERS)
        try:
            yield from _below_the_header(
                Lines(text), namer, Dialect(encoding=encoding, has_bom=has_bom)
            )
        except UnicodeError:
            raise LrvError(f"the book is not all in {encoding}: name its --encoding.") from None
        finally:
            csv.field_size_limit(limit)
            if not file.closed:
                text.detach()

    return chunks


def _below_the_header(lines: Lines, namer: Namer, dialect: Dialect) -> Iterator[Book]:
    top = lines.some(book.HEADER_WITHIN)
    if not "".join(top).strip():
        raise LrvError("the book is empty: it needs a header row, and a row for each contract.")
    sep_line = _SEP_LINE.fullmatch(top[0])
    header = _find_header(top, sep_line[1] if sep_line else _DELIMITERS, namer)
    last = top[header.last_line]
    newline = last[len(last.rstrip("\r\n")) :] or "\n"
    dialect = replace(
        dialect, delimiter=header.delimiter, newline=newline, has_sep_line=bool(sep_line)
    )
    lines.take_back(top[header.first_line :])
    return _Collector(lines, dialect, header.first_line).chunks()


class _Row(NamedTuple):
    """A row may be the header. A quoted cell can carry it over several lines."""

    likeness: tuple[int, int]
    delimiter: str
    first_line: int
    last_line: int


def _find_header(top: list[str], delimiters: str, namer: Namer) -> _Row:
    rows = []
    for delimiter in delimiters:
        first = 0
        while first < len(top):
            reader = csv.reader(top[first:], delimiter=delimiter)
            try:
                cells = next(reader)
            except csv.Error:  # a cell is too long, which is said when the rows are read
                cells = []
            # A title may open a quote that it never closes.
            count = reader.line_num if first + reader.line_num < len(top) or cells[1:] else 1
            likeness = book.likeness([cell.strip(' "') for cell in cells], namer)
            rows.append(_Row(likeness, delimiter, first, first + count - 1))
            first += count
    return max(rows, key=lambda row: (row.likeness, -row.first_line))


class _Collector:
    """The collector gathers the rows below a header into columns, a block of lines at a time."""

    def __init__(self, lines: Lines, dialect: Dialect, skipped: int) -> None:
        self._lines, self._dialect, self._lines_read = lines, dialect, skipped
        _, self._headers = next(self._rows([next(lines)]), (0, [""]))
        book.check_width(len(self._headers))
        while len(self._headers) > 1 and not self._headers[-1].strip():
            self._headers.pop()

    def chunks(self) -> Iterator[Book]:
        """Yields at least one. It has more columns than the header where a row has more cells."""
        count = max(book.CELLS_AT_ONCE // len(self._headers), 1)
        is_empty = True
        while block := self._lines.block(count):
            chunk = self._regular(block.encode())
            if chunk is None:
                self._lines.take_back(split(block))
                chunk = self._irregular(self._lines.some(count))
            if len(chunk):
                is_empty = False
                yield chunk
        if is_empty:
            yield self._irregular([])

    def _regular(self, block: bytes) -> Book | None:
        """Reads the usual block, one full row a line, through Arrow. Any other gives None."""
        line_lengths = lengths(block)
        names = list(map(str, range(len(self._headers))))
        has_open_quote = b'"' in block and block.count(b'"') % 2 == 1
        if has_open_quote or line_lengths.max() > book.MOST_CELL_CHARACTERS:
            return None
        if not threads.can_start_one():  # Arrow would end the process
            return None
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 30),
                pyarrow.csv.ParseOptions(delimiter=self._dialect.delimiter),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except ValueError:
            return None
        first, last = (pc.equal(pc.utf8_trim_whitespace(table[i]), "") for i in (0, -1))
        may_have_a_blank_row = pc.any(pc.and_(first, last)).as_py()
        ends_in_a_quote = pc.any(pc.match_substring_regex(table[-1][-1:], "[\r\n]")).as_py()
        if len(table) != len(line_lengths) or may_have_a_blank_row or ends_in_a_quote:
            return None
        lines = self._lines_read + 1 + np.arange(len(table))
        self._lines_read += len(table)
        return Book(self._headers, table.columns, lines, self._dialect)

    def _irregular(self, block: list[str]) -> Book:
        rows = list(self._rows(block))
        named = len(self._headers)
        faults = {}
        for i, (_, row) in enumerate(rows):
            while len(row) > named and not row[-1].strip():
                row.pop()
            if len(row) > named:
                faults[i] = f"the row has {len(row)} cells and the header {named}"
        book.check_width(width := max([named, *(len(row) for _, row in rows)]))
        columns = [
            pa.chunked_array([[row[i] if i < len(row) else "" for _, row in rows]], pa.string())
            for i in range(width)
        ]
        headers = self._headers + [""] * (width - named)
        lines = np.array([n for n, _ in rows], int)
        return Book(headers, columns, lines, self._dialect, faults=faults)

    def _rows(self, block: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Yields the filled rows that start in `block`, each after its line's number."""
        start, ended = self._lines_read, []

        def lines() -> Iterator[str]:
            yield from chain(block, self._lines)
            ended.append(True)

        reader = csv.reader(lines(), delimiter=self._dialect.delimiter)
        while reader.line_num < len(block):
            number = self._lines_read + 1
            try:
                row = next(reader)
            except csv.Error:
                raise book.cell_too_long(
                    f"line {number}, unless a quote there is left open,"
                ) from None
            if ended:
                raise LrvError(f'line {number} opens a quote (") that never closes: close it.')
            self._lines_read = start + reader.line_num
            if "".join(row).replace("\x1a", "").strip():
                yield number, row
