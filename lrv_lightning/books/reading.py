"""Opening a book. Its format is told from its first bytes, not from its name."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from lrv_lightning.books import book
from lrv_lightning.books.book import Book, Namer, Source
from lrv_lightning.books.delimited import text_source
from lrv_lightning.books.workbook import read_workbook
from lrv_lightning.core.errors import LrvError, first_line

_PROBED_ROWS = 64
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMPRESSED = (b"\x1f\x8b", b"BZh9", b"\xfd7zX", b"\x28\xb5\x2f\xfd")


@contextmanager
def opened(path: str, namer: Namer, encoding: str | None, sheet: str | None) -> Iterator[Source]:
    """Opens the book at `path`, or on standard input for `-`. `namer` finds its header."""
    with ExitStack() as stack:
        try:
            name = sys.stdin.fileno() if path == "-" else path
            file: IO[bytes] = stack.enter_context(open(name, "rb", closefd=path != "-"))
            if path == "-" or not file.seekable():  # a book is read twice
                shutil.copyfileobj(file, file := stack.enter_context(tempfile.TemporaryFile()))
            source = _source(file, path, namer, encoding, sheet)
        except OSError as error:
            reason = error.strerror or error
            raise LrvError(f"cannot read {path}: {reason}. Check the path.") from error
        yield source


def _source(
    file: IO[bytes], path: str, namer: Namer, encoding: str | None, sheet: str | None
) -> Source:
    file.seek(0)
    opening = file.read(4)
    file.seek(0)
    if opening in _WORKBOOKS:
        return partial(_in_chunks, read_workbook(file, namer, sheet))
    if sheet is not None:
        raise LrvError(f"--sheet {sheet}: {path} is no workbook, so leave it out.")
    if opening.startswith(_COMPRESSED):
        raise LrvError(f"{path} is compressed: unpack it first, or pipe it in as -.")
    return partial(_parquet, file) if opening == b"PAR1" else text_source(file, namer, encoding)


def _in_chunks(whole: Book) -> Iterator[Book]:
    for start in range(0, max(len(whole), 1), book.ROWS_AT_ONCE):
        yield whole.part(slice(start, start + book.ROWS_AT_ONCE))


def _parquet(file: IO[bytes]) -> Iterator[Book]:
    """Yields the chunks of a Parquet file, and refuses one that is damaged or cut short."""
    try:
        source = pyarrow.parquet.ParquetFile(
            file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        )
        book.check_width(len(source.schema_arrow))
        done = 0
        for batch in source.iter_batches(_batch_rows(source), use_threads=False):
            batch.validate(full=True)
            yield _checked(pa.Table.from_batches([batch]), done)
            done += len(batch)
        if done != source.metadata.num_rows:
            raise ValueError(f"it states {source.metadata.num_rows:,} rows, and holds {done:,}")
        if not done:
            yield _checked(source.schema_arrow.empty_table(), 0)
    except LrvError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise LrvError(
            f"cannot read the Parquet file ({first_line(error)}): save it again."
        ) from error


def _batch_rows(source: pyarrow.parquet.ParquetFile) -> int:
    """Returns how many rows make a chunk: fewer where they are wide, or their cells long."""
    groups = map(source.metadata.row_group, range(source.num_row_groups))
    sizes = [group.total_byte_size / max(group.num_rows, _PROBED_ROWS) for group in groups]
    # A cell that repeats is stored once, and takes more room when it is read.
    probes = islice(source.iter_batches(_PROBED_ROWS, use_threads=False), 1)
    row_bytes = max([1, *sizes, *(probe.nbytes / _PROBED_ROWS for probe in probes)])
    by_cells = 2 * book.CELLS_AT_ONCE // max(len(source.schema_arrow), 16)
    return max(min(by_cells, int(2 * book.BYTES_AT_ONCE / row_bytes)), 1)


def _checked(table: pa.Table, done: int) -> Book:
    for name, column in zip(table.column_names, table.columns, strict=True):
        longest = pc.max(pc.utf8_length(column)).as_py() if book.is_text(column) else 0
        if (longest or 0) > book.MOST_CELL_CHARACTERS:
            raise book.cell_too_long(f"column {name!r}")
    return Book(table.column_names, table.columns, done + 1 + np.arange(table.num_rows))
