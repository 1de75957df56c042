"""Excel workbooks, in and out."""

import datetime
import re
import zipfile
from collections.abc import Iterable
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa
import xlsxwriter
from python_calamine import CalamineError, CalamineWorkbook

from lrv_lightning.books import book
from lrv_lightning.books.book import Book, Namer
from lrv_lightning.books.cells import as_values
from lrv_lightning.books.formulas import column_number, uncalculated
from lrv_lightning.errors import LrvError, choose, first_line, listing

_MOST_CELLS, _MOST_XML_BYTES = 50_000_000, 3 << 30
_EXCEL_ROWS, _EXCEL_CHARACTERS = 1_048_576, 32_767
_EXTENT = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')


def read_workbook(file: IO[bytes], namer: Namer, sheet: str | None) -> Book:
    try:
        _check_size(file)
        workbook = CalamineWorkbook.from_filelike(file)
        titles = {title: title for title in workbook.sheet_names}
        wanted = [choose("--sheet", sheet, titles)] if sheet else titles
        sheets = {x: workbook.get_sheet_by_name(x).to_python(skip_empty_area=False) for x in wanted}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise LrvError(f"cannot read the workbook ({first_line(error)}): save it again.") from error
    headers = [
        (book.likeness(row, namer), -position, title)
        for title, rows in sheets.items()
        for position, row in enumerate(rows[: book.HEADER_WITHIN])
    ]
    if not headers:
        raise LrvError("the workbook is empty: it needs a header row, and a row for each contract.")
    (named, _), position, title = max(headers)
    rivals = dict.fromkeys(other for (count, _), _, other in headers if count == named)
    if named and len(rivals) > 1:
        raise LrvError(
            f"the sheets {listing(map(repr, rivals))} all hold a book: choose with --sheet."
        )
    rows = sheets[title]
    for (row, column), formula in uncalculated(file, title).items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = formula
    width = max(map(len, rows))
    return _collect(
        [row + [""] * (width - len(row)) if len(row) < width else row for row in rows], -position
    )


def _check_size(file: IO[bytes]) -> None:
    """A sheet is read as a full rectangle, so one stray cell far away could fill the memory."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                with archive.open(member) as content:
                    extent = _EXTENT.search(content.read(4096))
                width = column_number(extent[1].decode()) if extent else 0
                if member.file_size > _MOST_XML_BYTES or (
                    extent and width * int(extent[2]) > _MOST_CELLS
                ):
                    raise LrvError(
                        f"a sheet spans more than the limit of {_MOST_CELLS:,} cells: delete its "
                        "unused rows and columns, or save it as CSV."
                    )
    file.seek(0)


def _collect(rows: list[list[Any]], header: int) -> Book:
    kept = [i for i in range(header + 1, len(rows)) if any(str(cell).strip() for cell in rows[i])]
    headers, columns, mixed = list[str](), list[Any](), {}
    for position, title in enumerate(rows[header]):
        cells = [_plain(rows[i][position]) for i in kept]
        kinds = {type(cell) for cell in cells} - {type(None)}
        if not kinds and title == "":
            continue
        if len(kinds) > 1 and kinds != {int, float}:
            mixed[len(columns)] = cells
            cells = [None if cell is None else str(cell) for cell in cells]
        if str in kinds and max(len(cell or "") for cell in cells) > book.MOST_CELL_CHARACTERS:
            raise book.cell_too_long(f"column {title!r}")
        headers.append("" if title == "" else str(_plain(title)))
        columns.append(pa.chunked_array([pa.array(cells, None if kinds else pa.string())]))
    return Book(headers, columns, np.array(kept) + 1, mixed=mixed)


def _plain(cell: Any) -> Any:
    """A workbook has only floats, and trade 1001 should not come back as 1001.0."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return None if cell == "" else cell


def write_workbook(chunks: Iterable[Book], headers: list[str], rows: int, file: IO[bytes]) -> None:
    """Text is written as text, whatever it starts with."""
    if rows >= _EXCEL_ROWS or len(headers) > book.MOST_COLUMNS:
        raise LrvError(f"{rows:,} rows by {len(headers):,} do not fit a sheet: write a .csv.")
    with xlsxwriter.Workbook(file, {"constant_memory": True, "remove_timezone": True}) as workbook:
        sheet = workbook.add_worksheet("Prices")
        sheet.freeze_panes(1, 0)
        sheet.set_column(0, len(headers) - 1, 12)
        patterns = {
            datetime.date: "yyyy-mm-dd",
            datetime.datetime: "yyyy-mm-dd hh:mm:ss",
            datetime.time: "hh:mm:ss",
        }
        formats = {kind: workbook.add_format({"num_format": x}) for kind, x in patterns.items()}

        def put(row: int, column: int, cell: Any) -> None:
            if isinstance(cell, bool):
                sheet.write_boolean(row, column, cell)
            elif type(cell) in formats:
                sheet.write_datetime(row, column, cell, formats[type(cell)])
            elif (isinstance(cell, float) and np.isfinite(cell)) or (
                isinstance(cell, int) and abs(cell) < 1e15
            ):
                sheet.write_number(row, column, cell)
            elif cell is not None and (text := str(cell)):
                if len(text) > _EXCEL_CHARACTERS:
                    raise LrvError(f"row {row + 1} has a cell too long for Excel: write a .csv.")
                sheet.write_string(row, column, text)

        for number, row in enumerate(chain([headers], chain.from_iterable(map(_rows, chunks)))):
            for position, cell in enumerate(row):
                put(number, position, cell)


def _rows(chunk: Book) -> Iterable[Iterable[Any]]:
    cells = [chunk.mixed.get(i) or as_values(column) for i, column in enumerate(chunk.columns)]
    return zip(*cells, strict=True)
