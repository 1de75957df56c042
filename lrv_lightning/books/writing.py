"""Writing a book so that the program it came from opens it rightly."""

import codecs
import os
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from lrv_lightning.books.book import Book, Dialect, is_text
from lrv_lightning.books.cells import as_text
from lrv_lightning.books.headers import labels_of
from lrv_lightning.books.workbook_writing import write_workbook
from lrv_lightning.errors import LrvError, listing
from lrv_lightning.files import replacing
from lrv_lightning.kernels import threads
from lrv_lightning.numerals import MARKS, number_pattern, text_bytes

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_FORMULA = r"^(\s*[=+\-@]\s*\S|[\t\r])"
_NUMBER = "|".join(map(number_pattern, MARKS))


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
