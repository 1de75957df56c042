"""Writing a book so that the program it came from opens it rightly. Text stays text."""

import codecs
import datetime
import io
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError, FileSizeError
from xlsxwriter.worksheet import Worksheet

from lrv_lightning.books import book
from lrv_lightning.books.book import Book, Dialect, is_text
from lrv_lightning.books.cells import as_text, as_values
from lrv_lightning.books.headers import labels_of
from lrv_lightning.books.workbook import ErrorCell
from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.core.files import replacing
from lrv_lightning.core.numerals import MARKS, number_pattern, text_bytes

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_FORMULA = r"^(\s*[=+\-@]\s*\S|[\t\r])"
_NUMBER = "|".join(map(number_pattern, MARKS))

_EXCEL_ROWS, _EXCEL_CHARACTERS = 1_048_576, 32_767
_DATE_PATTERNS = {
    datetime.date: "yyyy-mm-dd",
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.time: "hh:mm:ss",
}


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise LrvError(f"-o {path}: end the name with one of {listing(SUFFIXES)}.")
    if os.path.isdir(path) or not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
        raise LrvError(f"-o {path} cannot be written: name a file in a folder that you can write.")


def write(chunks: Iterator[Book], rows: int, is_ascii: bool, path: Path | None) -> None:
    """Writes a book of so many `rows`. With no `path`, it goes to standard output as plain CSV."""
    first = next(chunks)
    chunks = chain([first], chunks)
    if path is None:
        try:
            _write_text(chunks, Dialect(), sys.stdout.buffer)
        except OSError as error:
            if isinstance(error, BrokenPipeError):
                raise
            raise LrvError(f"cannot write to standard output: {error.strerror}.") from error
        return
    suffix = path.suffix.lower()
    with replacing(path.resolve()) as file:
        if suffix == ".xlsx":
            write_workbook(map(_typed, chunks), first, rows, file)
        elif suffix == ".parquet":
            with pyarrow.parquet.ParquetWriter(
                file, _table(first).schema, write_page_checksum=True
            ) as writer:
                for chunk in chunks:
                    writer.write_table(_table(chunk))
        else:  # a book of another format gets a byte-order mark where Excel would need one
            dialect = first.dialect or Dialect(has_bom=not is_ascii)
            _write_text(chunks, _for_suffix(dialect, suffix), file)


def _for_suffix(dialect: Dialect, suffix: str) -> Dialect:
    if suffix == ".tsv":
        return replace(dialect, delimiter="\t", has_sep_line=False)
    # Excel splits a .csv at tabs only when it is UTF-16 or has a sep= line.
    keeps_tabs = suffix == ".txt" or dialect.has_sep_line or dialect.encoding.startswith("utf-16")
    if dialect.delimiter == "\t" and not keeps_tabs:
        return replace(dialect, delimiter=";" if dialect.decimal == "," else ",")
    return dialect


def _typed(chunk: Book) -> Book:
    """Parameters become numbers where the whole column was read. All other text stays text."""
    columns = list(chunk.columns)
    for position, values in chunk.numbers.items():
        if is_text(columns[position]):
            columns[position] = pa.array(values, mask=np.isnan(values))
    return replace(chunk, columns=columns)


def _table(chunk: Book) -> pa.Table:
    """Parquet's readers refuse a doubled header, so such columns go by their labels."""
    counts = Counter(chunk.headers)
    pairs = zip(chunk.headers, labels_of(chunk.headers), strict=True)
    names = [label if counts[header] > 1 else header for header, label in pairs]
    return pa.Table.from_arrays(_typed(chunk).columns, names)


def _write_text(chunks: Iterator[Book], dialect: Dialect, file: IO[bytes]) -> None:
    """Other threads spell each chunk, while the next is priced."""
    first = next(chunks)
    encoder = codecs.getincrementalencoder(dialect.encoding)("backslashreplace")
    file.write(encoder.encode(_top(first.headers, dialect)))
    filled = filter(len, chain([first], chunks))
    for utf8 in threads.ahead(partial(_lines, dialect=dialect), filled):
        file.write(utf8 if dialect.encoding == "utf-8" else encoder.encode(utf8.decode()))
    file.flush()


def _lines(chunk: Book, dialect: Dialect) -> bytes:
    cells = [_cells(x, dialect, i in chunk.numbers) for i, x in enumerate(chunk.columns)]
    cells[-1] = pc.binary_join_element_wise(cells[-1], dialect.newline, "")
    return text_bytes(pc.binary_join_element_wise(*cells, dialect.delimiter))


def _top(headers: list[str], dialect: Dialect) -> str:
    """Returns all that stands above the first row."""
    mark = "\ufeff" if dialect.has_bom else ""
    sep_line = f"sep={dialect.delimiter}{dialect.newline}" if dialect.has_sep_line else ""
    header = dialect.delimiter.join(_cells(pa.array(headers), dialect).to_pylist())
    return mark + sep_line + header + dialect.newline


def _cells(column: Any, dialect: Dialect, all_numbers: bool = False) -> Any:
    """Returns them as text, quoted where needed. An apostrophe keeps a would-be formula text."""
    text = as_text(column).fill_null("")
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        if dialect.decimal != ".":
            text = pc.replace_substring(text, ".", dialect.decimal)
    elif not all_numbers and pc.any(suspect := pc.match_substring_regex(text, _FORMULA)).as_py():
        formula = pc.and_not(suspect, pc.match_substring_regex(text, _NUMBER))
        text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    # Other delimiters are quoted too, since a spreadsheet in another locale splits at them.
    specials = {'"', "\r", "\n", ";", "\t", dialect.delimiter}
    content = text_bytes(text)
    if present := [x for x in specials if x.encode() in content]:
        special = reduce(pc.or_, (pc.match_substring(text, x) for x in present))
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(special, quoted, text)
    return text


def write_workbook(chunks: Iterable[Book], first: Book, rows: int, file: IO[bytes]) -> None:
    """Writes all `chunks`, under the headers of the `first`. Raises OSError on a full disk."""
    if rows >= _EXCEL_ROWS or len(first.headers) > book.MOST_COLUMNS:
        raise LrvError(f"{rows:,} rows by {len(first.headers):,} do not fit a sheet: write a .csv.")
    archive = io.BytesIO()  # one that failed half way on the disk would fail again when it is freed
    with tempfile.TemporaryDirectory() as scratch:
        options = {"constant_memory": True, "remove_timezone": True, "tmpdir": scratch}
        workbook = xlsxwriter.Workbook(archive, options | {"date_1904": first.counts_from_1904})
        sheet = workbook.add_worksheet("Prices", _Sheet)
        try:
            _fill(workbook, sheet, first.headers, chunks)
            workbook.close()
        except FileCreateError as error:
            raise error.args[0] from None
        except FileSizeError:
            raise LrvError("the book is too large for a workbook: write a .csv.") from None
        finally:
            for scratch_file in (sheet.fh, sheet.row_data_fh):
                with suppress(OSError):
                    scratch_file.close()
    file.write(archive.getbuffer())


class _Sheet(Worksheet):
    """The library writes an error only as the result of a formula. This leaves the formula out."""

    def write_error(self, row: int, column: int, error: ErrorCell) -> None:
        self.write_formula(row, column, "=NA()", None, str(error))

    def _xml_formula_element(self, formula: str, result: str, attributes: Any = ()) -> None:
        self._xml_start_tag("c", [*(x for x in attributes if x[0] != "t"), ("t", "e")])
        self._xml_data_element("v", result)
        self._xml_end_tag("c")


def _fill(workbook: Any, sheet: _Sheet, headers: list[str], chunks: Iterable[Book]) -> None:
    sheet.freeze_panes(1, 0)
    sheet.set_column(0, len(headers) - 1, 12)
    formats = {kind: workbook.add_format({"num_format": x}) for kind, x in _DATE_PATTERNS.items()}
    for row, cells in enumerate(chain([headers], chain.from_iterable(map(_rows, chunks)))):
        for column, cell in enumerate(cells):
            if isinstance(cell, bool):
                sheet.write_boolean(row, column, cell)
            elif isinstance(cell, ErrorCell):
                sheet.write_error(row, column, cell)
            elif type(cell) in formats:
                sheet.write_datetime(row, column, cell, formats[type(cell)])
            elif _is_a_sheets_number(cell):
                sheet.write_number(row, column, cell)
            elif cell is not None and (text := str(cell)):
                if len(text) > _EXCEL_CHARACTERS:
                    raise LrvError(f"row {row + 1} has a cell too long for Excel: write a .csv.")
                sheet.write_string(row, column, text)


def _is_a_sheets_number(cell: object) -> bool:
    if isinstance(cell, float):
        return bool(np.isfinite(cell))
    return isinstance(cell, int) and abs(cell) < 1e15


def _rows(chunk: Book) -> Iterable[Iterable[Any]]:
    cells = [chunk.mixed.get(i) or as_values(column) for i, column in enumerate(chunk.columns)]
    return zip(*cells, strict=True)
