"""What the XML of a workbook says, and its reader leaves out.

The reader gives a blank for an error such as `#REF!`. And a library that writes a formula cannot
calculate it: it saves no value or a 0, which the reader would take for the result.
openpyxl has formulas too, but finds no sheet in a workbook that was saved as Strict Open XML.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

_WORKBOOK = "xl/workbook.xml"
_ASKS_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"|Apache POI')
_FORMULA_OR_ERROR = re.compile(rb"""<(\w+:)?f[ >/]|t=["']e["']""")
_DIMENSION = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_BLOCK, _MOST_BYTES = 1 << 24, 3 << 30


class ErrorCell(str):
    """A workbook keeps an error such as `#N/A` apart from text."""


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

    def cells_without_a_value(self, title: str) -> dict[tuple[int, int], str]:
        """Returns errors, and formulas that were never calculated, by row and column from 0."""
        if not self._has_formulas_or_errors(path := self._path(title)):
            return {}
        names = self._archive.namelist()
        notes = [self._archive.read(x) for x in (_WORKBOOK, "docProps/app.xml") if x in names]
        is_by_library = any(map(_ASKS_TO_CALCULATE.search, notes))
        placeholders = ("", "0", "0.0") if is_by_library else ("",)
        found: dict[tuple[int, int], str] = {}
        for row, column, cell in self._cells(path):
            formula, value = cell.find("{*}f"), cell.findtext("{*}v", "")
            is_empty_text = cell.get("t") == "str" and not is_by_library
            if cell.get("t") == "e" and value:
                found[row, column] = ErrorCell(value)
            elif formula is not None and value in placeholders and not is_empty_text:
                found[row, column] = f"={formula.text or '(shared)'}"
        return found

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


def _column_number(letters: str) -> int:
    """Returns 1 for A."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters)))
