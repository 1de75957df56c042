"""Reading the sheet of a workbook that holds the book."""

import zipfile
from dataclasses import replace
from typing import IO, Any

import numpy as np
from python_calamine import CalamineWorkbook

from lrv_lightning.books import book
from lrv_lightning.books.book import Book, Namer
from lrv_lightning.books.cells import from_cells
from lrv_lightning.books.options import flag
from lrv_lightning.books.xlsx import Xlsx
from lrv_lightning.errors import LrvError, choose, first_line, listing

_MOST_CELLS = 50_000_000

_Rows = list[list[Any]]


def read_workbook(file: IO[bytes], namer: Namer, sheet: str | None) -> Book:
    try:
        return _read(file, namer, sheet)
    except (LrvError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # damage shows in many ways, a panic of the reader among them
        raise LrvError(f"cannot read the workbook ({first_line(error)}): save it again.") from error


def _read(file: IO[bytes], namer: Namer, sheet: str | None) -> Book:
    archive = zipfile.ZipFile(file) if file.read(2) == b"PK" else None
    if not (archive and Xlsx.is_one(archive)):  # the reader would take their errors for blanks
        raise LrvError(
            "the workbook is no xlsx, or has a password: save it as xlsx without one, or as CSV."
        )
    if damaged := archive.testzip():  # the reader checks no sums
        raise zipfile.BadZipFile(f"{damaged} does not match its checksum")
    xlsx = Xlsx(archive)
    file.seek(0)
    workbook = CalamineWorkbook.from_filelike(file)
    titles = workbook.sheet_names
    if sheet:
        titles = [choose("--sheet", sheet, {title: title for title in titles})]
    _check_sizes(xlsx, titles)
    sheets = {x: workbook.get_sheet_by_name(x).to_python(skip_empty_area=False) for x in titles}
    title, header = _find_header(sheets, namer)
    remarks = xlsx.remarks(title, sheets[title])
    whole = _collect(_with_cells(sheets[title], remarks.without_value), header, remarks.in_percent)
    return replace(whole, counts_from_1904=xlsx.counts_from_1904)


def _check_sizes(xlsx: Xlsx, titles: list[str]) -> None:
    """A sheet is read as a full rectangle, so one stray cell far away could fill the memory."""
    if large := [x for x in titles if xlsx.spans_more_than(x, _MOST_CELLS)]:
        others = "".join(f", or give {flag('--sheet', x)}" for x in titles if x not in large)
        raise LrvError(
            f"the sheet {large[0]!r} spans more than the limit of {_MOST_CELLS:,} cells: delete "
            f"its unused rows and columns, or save it as CSV{others}."
        )


def _find_header(sheets: dict[str, _Rows], namer: Namer) -> tuple[str, int]:
    """Returns the sheet and the row that name the most parameters."""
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
        remedies = " or ".join(flag("--sheet", x) for x in rivals)
        raise LrvError(f"the sheets {listing(map(repr, rivals))} all hold a book: give {remedies}.")
    return title, -position


def _with_cells(rows: _Rows, cells: dict[tuple[int, int], str]) -> _Rows:
    """Returns a full rectangle, with `cells` put in their places."""
    for (row, column), cell in cells.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = cell
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) if len(row) < width else row for row in rows]


def _collect(rows: _Rows, header: int, percent_rows: dict[int, list[int]]) -> Book:
    kept = [i for i in range(header + 1, len(rows)) if any(str(cell).strip() for cell in rows[i])]
    headers, columns, mixed, in_percent = list[str](), list[Any](), {}, {}
    for position, title in enumerate(rows[header]):
        cells = [_plain(rows[i][position]) for i in kept]
        if title == "" and all(cell is None for cell in cells):
            continue
        if any(isinstance(x, str) and len(x) > book.MOST_CELL_CHARACTERS for x in cells):
            raise book.cell_too_long(f"column {title!r}")
        column, is_mixed = from_cells(cells)
        if is_mixed:
            mixed[len(columns)] = cells
        if position in percent_rows:
            in_percent[len(columns)] = np.isin(kept, percent_rows[position])
        headers.append("" if title == "" else str(_plain(title)))
        columns.append(column)
    return Book(headers, columns, np.array(kept, int) + 1, mixed=mixed, in_percent=in_percent)


def _plain(cell: Any) -> Any:
    """A workbook has only floats, and trade 1001 should not come back as 1001.0."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return None if cell == "" else cell
