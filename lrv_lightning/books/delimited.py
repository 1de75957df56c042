"""Reading delimited text: finding its header and dialect, and keeping every cell as typed."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from lrv_lightning.books import book, encodings
from lrv_lightning.books.book import Book, Dialect
from lrv_lightning.errors import LrvError

_DELIMITERS = ",;\t|"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n?', re.IGNORECASE)
_CELLS_AT_ONCE = 1 << 18
_MOST_LINE_CHARACTERS = 16 * book.MOST_CELL_CHARACTERS


def read_text(file: IO[bytes], names: Sequence[str], encoding: str | None) -> Book:
    encoding, has_bom = encodings.detect(file, encoding)
    text = io.TextIOWrapper(file, encoding, newline="")
    lines = _lines(text)
    limit = csv.field_size_limit(book.MOST_CELL_CHARACTERS)
    try:
        top = list(islice(lines, book.HEADER_WITHIN))
        if not "".join(top).strip():
            raise LrvError("the book is empty: it needs a header row, and a row for each contract.")
        sep_line = _SEP_LINE.fullmatch(top[0])
        position, delimiter = _find_header(top, sep_line[1] if sep_line else _DELIMITERS, names)
        newline = top[position][len(top[position].rstrip("\r\n")) :] or "\n"
        dialect = Dialect(delimiter, ".", encoding, has_bom, newline, bool(sep_line))
        return _Collector(chain(top[position:], lines), dialect, position).collect()
    except UnicodeError:
        raise LrvError(f"the book is not all in {encoding}: name its --encoding.") from None
    finally:
        csv.field_size_limit(limit)
        text.close()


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


class _Collector:
    """Gathers the rows below a header into columns, a block of lines at a time."""

    def __init__(self, lines: Iterator[str], dialect: Dialect, skipped: int) -> None:
        self._lines, self._dialect, self._lines_read = lines, dialect, skipped
        self._numbers: list[int] = []
        self._faults: dict[int, str] = {}
        _, self._headers = next(self._rows([next(lines)]), (0, [""]))
        book.check_width(len(self._headers))
        while len(self._headers) > 1 and not self._headers[-1].strip():
            self._headers.pop()
        self._parts: list[list[Any]] = [[] for _ in self._headers]

    def collect(self) -> Book:
        with book.progress("Reading") as bar:
            while block := list(islice(self._lines, _CELLS_AT_ONCE // len(self._parts))):
                if not self._add_regular(block):
                    self._add_any(block)
                bar.update(len(block))
        headers = self._headers + [""] * (len(self._parts) - len(self._headers))
        columns = [pa.chunked_array(part, pa.string()) for part in self._parts]
        return Book(headers, columns, np.array(self._numbers), self._dialect, faults=self._faults)

    def _add_regular(self, block: list[str]) -> bool:
        """The usual block, one full row a line, goes through Arrow at five times the speed."""
        text, names = "".join(block), list(map(str, range(len(self._parts))))
        is_wide = len(self._parts) > len(self._headers)
        if is_wide or text.count('"') % 2 or max(map(len, block)) > book.MOST_CELL_CHARACTERS:
            return False
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(text.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 30),
                pyarrow.csv.ParseOptions(delimiter=self._dialect.delimiter),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except ValueError:
            return False
        first, last = (pc.equal(pc.utf8_trim_whitespace(table[i]), "") for i in (0, -1))
        is_open = pc.match_substring_regex(table[-1][-1:], "[\r\n]")
        if len(table) != len(block) or pc.any(pc.and_(first, last)).as_py() or is_open[0].as_py():
            return False
        for part, column in zip(self._parts, table.columns, strict=True):
            part += column.chunks
        self._numbers += range(self._lines_read + 1, self._lines_read + 1 + len(block))
        self._lines_read += len(block)
        return True

    def _add_any(self, block: list[str]) -> None:
        rows, named, done = list(self._rows(block)), len(self._headers), len(self._numbers)
        for number, row in rows:
            while len(row) > named and not row[-1].strip():
                row.pop()
            if len(row) > named:
                self._faults[len(self._numbers)] = (
                    f"the row has {len(row)} cells and the header {named}"
                )
                book.check_width(len(row))
                self._parts += [[pa.repeat("", done)] for _ in range(len(row) - len(self._parts))]
            self._numbers.append(number)
        for position, part in enumerate(self._parts):
            cells = [row[position] if position < len(row) else "" for _, row in rows]
            part.append(pa.array(cells, pa.string()))

    def _rows(self, block: list[str]) -> Iterator[tuple[int, list[str]]]:
        """The rows that start in `block` and hold something, each after its line's number."""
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
