"""Reading the sheet of a workbook that holds the book, with what its XML alone says.

The reader gives a blank for an error such as `#REF!`. And a library that writes a formula cannot
calculate it: it saves no value or a 0, which the reader would take for the result.
openpyxl has formulas too, but finds no sheet in a workbook that was saved as Strict Open XML.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineWorkbook

from lrv_lightning.books import book
from lrv_lightning.books.book import Book, Namer
from lrv_lightning.books.cells import from_cells
from lrv_lightning.books.headers import flag
from lrv_lightning.core.errors import LrvError, choose, first_line, listing

_WORKBOOK, _STYLES = "xl/workbook.xml", "xl/styles.xml"
_BUILT_IN_PERCENT = ("9", "10")  # number formats
_ASKS_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"|Apache POI')
_FORMULA_OR_ERROR = re.compile(rb"""<(\w+:)?f[ >/]|t=["']e["']""")
_DIMENSION = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_BLOCK, _MOST_BYTES = 1 << 24, 3 << 30

_MOST_CELLS = 50_000_000

_Rows = list[list[Any]]


class ErrorCell(str):
    """A workbook keeps an error such as `#N/A` apart from text."""


@dataclass(frozen=True)
class Remarks:
    """Rows and columns count from 0."""

    # Errors, and formulas that were never calculated.
    without_value: dict[tuple[int, int], str] = field(default_factory=dict)
    in_percent: dict[int, list[int]] = field(default_factory=dict)  # by column, rows shown so


class Xlsx:
    """An xlsx file is a zip archive, whose parts this class reads."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._workbook = ElementTree.fromstring(archive.read(_WORKBOOK))

    @classmethod
    def is_one(cls, archive: zipfile.ZipFile) -> bool:
        return _WORKBOOK in archive.namelist()

    @property
    def counts_from_1904(self) -> bool:
        properties = self._workbook.iterfind("{*}workbookPr")
        return any(x.get("date1904") in ("1", "true") for x in properties)

    def spans_more_than(self, title: str, most_cells: int) -> bool:
        """Says whether the rectangle from A1 to the farthest filled cells is that large."""
        path = self._path(title)
        if self._archive.getinfo(path).file_size > _MOST_BYTES:
            return True
        with self._archive.open(path) as sheet:
            stated = _DIMENSION.search(sheet.read(4096))
        if stated and _column_number(stated[1].decode()) * int(stated[2]) <= most_cells:
            return False
        height = width = 0  # the stated size counts empty cells that have a format
        for row, column, cell in self._cells(path):
            if (
                cell.findtext("{*}v")
                or cell.find("{*}is") is not None
                or cell.find("{*}f") is not None
            ):
                height, width = max(height, row + 1), max(width, column + 1)
                if height * width > most_cells:
                    return True
        return False

    def remarks(self, title: str, values: Sequence[Sequence[object]]) -> Remarks:
        """Returns what the reader's `values` do not tell of a sheet's cells."""
        path, remarks, percent_styles = self._path(title), Remarks(), self._percent_styles()
        if not (percent_styles or self._has_formulas_or_errors(path)):
            return remarks
        names = self._archive.namelist()
        notes = [self._archive.read(x) for x in (_WORKBOOK, "docProps/app.xml") if x in names]
        is_by_library = any(map(_ASKS_TO_CALCULATE.search, notes))
        placeholders = ("", "0", "0.0") if is_by_library else ("",)
        for row, column, cell in self._cells(path):
            formula, value = cell.find("{*}f"), cell.findtext("{*}v", "")
            if cell.get("s") in percent_styles and cell.get("t", "n") == "n" and value:
                remarks.in_percent.setdefault(column, []).append(row)
            if cell.get("t") == "e" and value:
                remarks.without_value[row, column] = ErrorCell(value)
            if formula is None or (cell.get("t") == "str" and not is_by_library):
                continue
            # An array formula stands in its first cell alone, and fills a range.
            is_array = formula.get("t") in ("array", "dataTable")
            is_doubted = value in placeholders or is_by_library
            filled = _range(formula.get("ref", ""), values) if is_array and is_doubted else []
            empty = [(i, j) for i, j in filled if str(values[i][j]) in placeholders]
            for place in [*empty, *([(row, column)] if value in placeholders else [])]:
                remarks.without_value[place] = f"={formula.text or '(shared)'}"
        return remarks

    def _percent_styles(self) -> set[str]:
        """Returns the numbers of the styles that show 0.2 as 20%."""
        if _STYLES not in self._archive.namelist():
            return set()
        styles = ElementTree.fromstring(self._archive.read(_STYLES))
        formats = set(_BUILT_IN_PERCENT)
        for own in styles.iterfind("{*}numFmts/{*}numFmt"):
            if "%" in re.sub(r'"[^"]*"|[\\_*].', "", own.get("formatCode", "")):
                formats.add(own.get("numFmtId", ""))
        used = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        return {str(number) for number, style in used if style.get("numFmtId") in formats}

    def _path(self, title: str) -> str:
        sheet = next(x for x in self._workbook.iterfind(".//{*}sheet") if x.get("name") == title)
        key = next(value for name, value in sheet.items() if name.endswith("}id"))
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        target = next(x.attrib["Target"] for x in links if x.get("Id") == key)
        return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")

    def _has_formulas_or_errors(self, path: str) -> bool:
        with self._archive.open(path) as sheet:
            tail = b""
            while block := sheet.read(_BLOCK):
                if _FORMULA_OR_ERROR.search(tail + block):
                    return True
                tail = block[-16:]
        return False

    def _cells(self, path: str) -> Iterator[tuple[int, int, ElementTree.Element]]:
        row = 0
        with self._archive.open(path) as sheet:
            for _, line in ElementTree.iterparse(sheet):
                if line.tag.rpartition("}")[2] != "row":
                    continue
                row, column = int(line.get("r", row + 1)), 0
                for cell in line:
                    column = _column_number(cell.get("r", "").rstrip("0123456789")) or column + 1
                    yield row - 1, column - 1, cell
                line.clear()


def _range(reference: str, values: Sequence[Sequence[object]]) -> Iterable[tuple[int, int]]:
    """Returns the places of a range such as `D2:D5`, as far as the sheet has values."""
    if not (found := re.fullmatch(r"([A-Z]+)(\d+):([A-Z]+)(\d+)", reference)) or not values:
        return []
    rows = range(int(found[2]) - 1, min(int(found[4]), len(values)))
    left, right = _column_number(found[1]), _column_number(found[3])
    return product(rows, range(left - 1, min(right, len(values[0]))))


def _column_number(letters: str) -> int:
    """Returns 1 for A."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters)))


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
    found = {x: workbook.get_sheet_by_name(x, load_merged_cells=False) for x in titles}
    sheets = {x: sheet.to_python(skip_empty_area=False) for x, sheet in found.items()}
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
