"""Reading delimited text: finding its header and dialect, and keeping every cell as typed."""

import codecs
import io
import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from lrv_lightning.books import book
from lrv_lightning.books.book import Book, Dialect, Namer, Source
from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.errors import LrvError

log = logging.getLogger(__name__)

_DELIMITERS = ",;\t|"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\r?\n?', re.IGNORECASE)
_LINE_END = r"\r\n|\r|\n"
_BLANK = " \t\r\n\xa0\x1a"
_MOST_CHARACTERS = 16 * book.MOST_CELL_CHARACTERS  # of a row
_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_CODE_PAGES = ("cp1252", "cp1251", "cp932", "gb18030")
_SAMPLE_BYTES = 1 << 16


def text_source(file: IO[bytes], namer: Namer, chosen: str | None) -> Source:
    """Returns what reads a text file from its start, in the `chosen` encoding or its own."""
    encoding = _known(chosen) if chosen else _detected(file)

    def chunks() -> Iterator[Book]:
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, newline="")
        try:
            yield from _below_the_header(text, namer, encoding)
        except UnicodeError:
            raise LrvError(f"the book is not all in {encoding}: name its --encoding.") from None
        finally:
            if not file.closed:
                text.detach()

    return chunks


def _known(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise LrvError(f"--encoding {name} is unknown: try utf-8, utf-16 or cp1252.") from None
    return codecs.lookup(name).name


def _detected(file: IO[bytes]) -> str:
    """The sample is the first block that is not plain ASCII, since any encoding reads the rest."""
    import chardet

    blocks = iter(lambda: file.read(_SAMPLE_BYTES) + file.readline(_SAMPLE_BYTES), b"")
    sample = next((x for x in blocks if not x.isascii() or b"\0" in x), b"")
    found = chardet.detect(sample, include_encodings=_UNICODE + _CODE_PAGES)["encoding"]
    if found is None:
        raise LrvError("the book is not text, xlsx or Parquet: save it as one of these.")
    if (encoding := codecs.lookup(found).name) in _CODE_PAGES:
        log.info("The book is read as %s. If names look wrong, set --encoding.", encoding)
    return encoding


def _below_the_header(text: IO[str], namer: Namer, encoding: str) -> Iterator[Book]:
    """Yields at least one chunk. It has more columns than the header where a row has more cells."""
    top: list[str] = []
    while len(top) < book.HEADER_WITHIN and sum(map(len, top)) < book.BYTES_AT_ONCE:
        top.append(_line(text))
    has_bom, top[0] = top[0].startswith("\ufeff"), top[0].removeprefix("\ufeff")
    if not "".join(top).strip():
        raise LrvError("the book is empty: it needs a header row, and a row for each contract.")
    top = list(filter(None, top))
    sep_line = _SEP_LINE.fullmatch(top[0])
    header = _find_header(top, sep_line[1] if sep_line else _DELIMITERS, namer)
    last, below = top[header.end - 1], "".join(top[header.end :])
    newline = last[len(last.rstrip("\r\n")) :] or "\n"
    dialect = Dialect(header.delimiter, ".", encoding, has_bom, newline, bool(sep_line))
    line_length = len(below) / max(len(top) - header.end, 1)
    size = min(int(book.CELLS_AT_ONCE / len(header.cells) * line_length), book.BYTES_AT_ONCE)

    first_line, is_empty, wanted = header.end + 1, True, max(size - len(below), 0)
    while block := below + (more := text.read(wanted) + _line(text)):
        rows = _parse(block, header.delimiter, len(header.cells))
        below, wanted = rows.unfinished, max(size, len(rows.unfinished))
        if below and (not more or len(below) > _MOST_CHARACTERS):
            line = first_line + rows.lines
            raise LrvError(f'line {line} opens a quote (") that never closes: close it.')
        if len(chunk := _as_book(rows, header.cells, first_line, dialect)):
            is_empty = False
            yield chunk
        first_line += rows.lines
    if is_empty:
        columns = [pa.chunked_array([], pa.string()) for _ in header.cells]
        yield Book(header.cells, columns, np.zeros(0, int), dialect)


def _line(text: IO[str]) -> str:
    if len(line := text.readline(_MOST_CHARACTERS)) == _MOST_CHARACTERS:
        raise LrvError(f"the book has a line over the limit of {len(line):,} characters.")
    return line


class _Header(NamedTuple):
    """A row may be the header. A quoted cell can carry it over several lines, up to `end`."""

    cells: list[str]
    delimiter: str
    end: int


def _find_header(top: list[str], delimiters: str, namer: Namer) -> _Header:
    def rank(row: _Header) -> tuple[tuple[int, int], int]:
        return book.likeness([cell.strip(' "') for cell in row.cells], namer), -row.end

    present = [x for x in delimiters if any(x in line for line in top)] or delimiters[:1]
    rows = [row for delimiter in present for row in _possible_headers(top, delimiter)]
    header = max(rows, key=rank, default=_Header([""], delimiters[0], 1))
    while len(header.cells) > 1 and not header.cells[-1].strip():
        header.cells.pop()
    return header


def _possible_headers(top: list[str], delimiter: str) -> Iterator[_Header]:
    """A title may open a quote that it never closes. The search then goes on below that line."""
    first = 0
    while first < len(top):
        rows = _parse("".join(top[first:]), delimiter, 1)
        table = zip(*(column.to_pylist() for column in rows.columns), strict=True)
        starts, done = [*rows.starts.tolist(), rows.lines], rows.lines
        for cells, start, end in zip(table, starts, starts[1:], strict=False):
            if end - start > 1 and not any(cells[1:]):
                done = start
                break
            yield _Header(list(cells), delimiter, first + end)
        first += done + 1


@dataclass(frozen=True)
class _Rows:
    """Short rows are filled up with blanks."""

    columns: list[Any]
    starts: np.ndarray  # the line on which each row starts, from 0
    lines: int  # of all these rows
    unfinished: str  # the text after them, which ends within a quote


def _parse(block: str, delimiter: str, usual_width: int) -> _Rows:
    """Parses whole lines. A blank row is put after them: if it is lost, a quote is open."""
    block += "" if block.endswith("\n") else "\n"
    lines = block.count("\n") + (block.count("\r") - block.count("\r\n") if "\r" in block else 0)
    columns = _table(block + "\n", delimiter, usual_width)
    spans = np.ones(len(columns[0]), int)
    if len(spans) != lines + 1:
        spans += sum(np.asarray(pc.count_substring_regex(x, _LINE_END)) for x in columns)
    *starts, last = (spans.cumsum() - spans).tolist()
    unfinished = "".join(io.StringIO(block, newline="").readlines()[last:]) if last < lines else ""
    return _Rows([x[:-1] for x in columns], np.array(starts, int), last, unfinished)


def _table(text: str, delimiter: str, width: int) -> list[Any]:
    """Returns the columns of all rows. Arrow takes one width at a time, and hands back the rest."""
    book.check_width(width)
    if not threads.can_start_one():  # Arrow would end the process
        raise LrvError("the system grants no thread for reading the book: raise its limit.")
    others = defaultdict[int, dict[int, str]](dict)  # by width and by position, their texts

    def set_aside(row: Any) -> str:
        others[row.actual_columns][row.number - 1] = row.text
        return "skip"

    names = list(map(str, range(width)))
    table = pyarrow.csv.read_csv(
        pa.py_buffer(text.encode()),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 30),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    if not others:
        return list(table.columns)
    parts = [table.columns]
    parts += [_table("\n".join(x.values()) + "\n", delimiter, n) for n, x in others.items()]
    moved = [position for texts in others.values() for position in texts]
    order = np.concatenate([np.delete(np.arange(len(table) + len(moved)), moved), moved]).argsort()

    def column(i: int) -> Any:
        filled = (x[i].combine_chunks() if i < len(x) else pa.repeat("", len(x[0])) for x in parts)
        return pa.chunked_array(list(filled)).take(order)

    return [column(i) for i in range(max(map(len, parts)))]


def _as_book(rows: _Rows, headers: list[str], first_line: int, dialect: Dialect) -> Book:
    """Leaves out the blank rows, and marks those that have more cells than the header."""
    columns, lines, named = list(rows.columns), first_line + rows.starts, len(headers)
    for column in (x for x in columns if x.nbytes > book.MOST_CELL_CHARACTERS):
        if pc.max(pc.binary_length(column)).as_py() > book.MOST_CELL_CHARACTERS:
            lengths = np.asarray(pc.utf8_length(column))
            if lengths.max() > book.MOST_CELL_CHARACTERS:
                line = lines[lengths.argmax()]
                raise book.cell_too_long(f"line {line}, unless a quote there is left open,")
    while len(columns) > named and not _is_filled(columns[-1]).any():
        columns.pop()
    if not _is_filled(columns[0]).all():
        is_kept = reduce(np.logical_or, map(_is_filled, columns))
        columns, lines = [x.filter(is_kept) for x in columns], lines[is_kept]
    faults = {
        row: f"the row has {position + 1} cells and the header {named}"
        for position in range(named, len(columns))
        for row in np.flatnonzero(_is_filled(columns[position])).tolist()
    }
    return Book(headers + [""] * (len(columns) - named), columns, lines, dialect, faults=faults)


def _is_filled(column: Any) -> np.ndarray:
    return np.asarray(pc.binary_length(pc.utf8_trim(column, _BLANK))) > 0
