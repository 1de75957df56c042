"""Opening a book. Its format is told from its first bytes, not from its name."""

import io
import sys
from collections.abc import Sequence
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from lrv_lightning.books import book
from lrv_lightning.books.book import Book
from lrv_lightning.books.delimited import read_text
from lrv_lightning.books.workbook import read_workbook
from lrv_lightning.errors import LrvError, first_line

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zX", b"\x28\xb5\x2f\xfd")


def read(path: str, names: Sequence[str], encoding: str | None, sheet: str | None) -> Book:
    """The book at `path`, or on standard input for `-`. The parameters' `names` find its header."""
    try:
        with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as source:
            file: IO[bytes] = (
                source if path != "-" and source.seekable() else io.BytesIO(source.read())
            )
            opening = file.read(4)
            file.seek(0)
            if opening in _WORKBOOKS:
                return read_workbook(file, names, sheet)
            if sheet is not None:
                raise LrvError(f"--sheet {sheet}: {path} is no workbook, so leave it out.")
            if opening.startswith(_COMPRESSED):
                raise LrvError(f"{path} is compressed: unpack it first, or pipe it in as -.")
            return _read_parquet(file) if opening == b"PAR1" else read_text(file, names, encoding)
    except OSError as error:
        raise LrvError(f"cannot read {path}: {error.strerror or error}. Check the path.") from error


def _read_parquet(file: IO[bytes]) -> Book:
    try:
        source = pyarrow.parquet.ParquetFile(file)
        book.check_width(len(source.schema_arrow))
        table = source.read()
    except (pa.ArrowException, OSError) as error:
        raise LrvError(
            f"cannot read the Parquet file ({first_line(error)}): save it again."
        ) from error
    for name, column in zip(table.column_names, table.columns, strict=True):
        longest = pc.max(pc.utf8_length(column)).as_py() if book.is_text(column) else 0
        if (longest or 0) > book.MOST_CELL_CHARACTERS:
            raise book.cell_too_long(f"column {name!r}")
    return Book(table.column_names, table.columns, np.arange(table.num_rows) + 1)
