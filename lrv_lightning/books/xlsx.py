"""What the XML of a workbook says, and its reader leaves out.

The reader gives a blank for an error such as `#REF!`. And a library that writes a formula cannot
calculate it: it saves no value or a 0, which the reader would take for the result.
openpyxl has formulas too, but finds no sheet in a workbook that was saved as Strict Open XML.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from xml.etree import ElementTree

_WORKBOOK, _STYLES = "xl/workbook.xml", "xl/styles.xml"
_BUILT_IN_PERCENT = ("9", "10")  # number formats
_ASKS_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"|Apache POI')
_FORMULA_OR_ERROR = re.compile(rb"""<(\w+:)?f[ >/]|t=["']e["']""")
_DIMENSION = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_BLOCK, _MOST_BYTES = 1 << 24, 3 << 30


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
