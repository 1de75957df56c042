"""Writing a book so that the program it came from opens it rightly."""

import os
import sys
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from lrv_lightning.books.book import Book, Dialect, chunks, is_text
from lrv_lightning.books.cells import as_text
from lrv_lightning.books.numbers import MARKS, number_pattern
from lrv_lightning.books.workbook import write_workbook
from lrv_lightning.errors import LrvError, listing
from lrv_lightning.files import replacing

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_FORMULA = r"^(\s*[=+\-@]\s*\S|[\t\r])"
_NUMBER = "|".join(map(number_pattern, MARKS))


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise LrvError(f"-o {path}: end the name with one of {listing(SUFFIXES)}.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise LrvError(f"-o {path} cannot be written: name a file in a folder that you can write.")


def write(book: Book, path: Path | None) -> None:
    """With no `path`, plain CSV to standard output."""
    if path is None:
        try:
            _write_text(book, Dialect(), sys.stdout.buffer)
        except OSError as error:
            if isinstance(error, BrokenPipeError):
                raise
            raise LrvError(f"cannot write to standard output: {error.strerror}.") from error
        return
    suffix = path.suffix.lower()
    with replacing(path.resolve()) as file:
        if suffix == ".xlsx":
            write_workbook(book, _typed(book), file)
        elif suffix == ".parquet":
            pyarrow.parquet.write_table(pa.Table.from_arrays(_typed(book), book.headers), file)
        else:
            _write_text(book, _dialect(book, suffix), file)


def _dialect(book: Book, suffix: str) -> Dialect:
    """The input's own. Other formats get a byte-order mark where Excel would need one."""
    dialect = book.dialect
    if dialect is None:
        texts = [pa.array(book.headers), *filter(is_text, book.columns)]
        dialect = Dialect(
            has_bom=any(pc.all(pc.string_is_ascii(x)).as_py() is False for x in texts)
        )
    if suffix == ".tsv":
        return replace(dialect, delimiter="\t", has_sep_line=False)
    # Excel splits a .csv at tabs only when it is UTF-16 or has a sep= line.
    keeps_tabs = suffix == ".txt" or dialect.has_sep_line or dialect.encoding.startswith("utf-16")
    if dialect.delimiter == "\t" and not keeps_tabs:
        return replace(dialect, delimiter=";" if dialect.decimal == "," else ",")
    return dialect


def _typed(book: Book) -> list[Any]:
    """Parameters become numbers where the whole column was read. All other text stays text."""
    columns = list(book.columns)
    for position, values in book.numbers.items():
        if is_text(column := columns[position]):
            unread = pc.utf8_trim_whitespace(column.filter(np.isnan(values)))
            if not pc.any(pc.not_equal(unread, "")).as_py():
                columns[position] = pa.array(values, mask=np.isnan(values))
    return columns


def _write_text(book: Book, dialect: Dialect, file: IO[bytes]) -> None:
    def put(text: str) -> None:
        file.write(text.encode(dialect.encoding, errors="backslashreplace"))

    put(
        "\ufeff" * dialect.has_bom
        + f"sep={dialect.delimiter}{dialect.newline}" * dialect.has_sep_line
    )
    put(
        dialect.delimiter.join(_cells(pa.array(book.headers), dialect).to_pylist())
        + dialect.newline
    )
    for rows in chunks(len(book), "Writing"):
        cells = [
            _cells(
                column[rows],
                dialect,
                i in book.numbers and not np.isnan(book.numbers[i][rows]).any(),
            )
            for i, column in enumerate(book.columns)
        ]
        lines = pc.binary_join_element_wise(*cells, dialect.delimiter)
        put(dialect.newline.join(lines.to_pylist()) + dialect.newline)
    file.flush()


def _cells(column: Any, dialect: Dialect, all_numbers: bool = False) -> Any:
    """Cells as text, quoted where needed. An apostrophe keeps a would-be formula text."""
    text = as_text(column).fill_null("")
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        text = pc.replace_substring(text, ".", dialect.decimal)
    elif not all_numbers and pc.any(suspect := pc.match_substring_regex(text, _FORMULA)).as_py():
        formula = pc.and_not(suspect, pc.match_substring_regex(text, _NUMBER))
        text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    # Other delimiters are quoted too, since a spreadsheet in another locale splits at them.
    specials = {'"', "\r", "\n", ";", "\t", dialect.delimiter}
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    content = bytes(text.buffers()[2] or b"")
    if present := [x for x in specials if x.encode() in content]:
        special = reduce(pc.or_, (pc.match_substring(text, x) for x in present))
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(special, quoted, text)
    return text
