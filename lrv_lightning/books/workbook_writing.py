"""Writing a book as an Excel workbook. Text is written as text, whatever it starts with."""

import datetime
import io
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from typing import IO, Any

import numpy as np
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError, FileSizeError
from xlsxwriter.worksheet import Worksheet

from lrv_lightning.books import book
from lrv_lightning.books.book import Book
from lrv_lightning.books.cells import as_values
from lrv_lightning.books.xlsx import ErrorCell
from lrv_lightning.errors import LrvError

_EXCEL_ROWS, _EXCEL_CHARACTERS = 1_048_576, 32_767
_DATE_PATTERNS = {
    datetime.date: "yyyy-mm-dd",
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.time: "hh:mm:ss",
}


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
