"""Formulas of an xlsx sheet that were never calculated.

A library that writes a formula cannot calculate it. It saves no value or a 0, and asks Excel to
calculate on opening. Any other reader would take that 0 for the result.
"""

import posixpath
import re
import zipfile
from typing import IO
from xml.etree import ElementTree

_ASKS_TO_CALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"|Apache POI')
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_BLOCK = 1 << 24


def uncalculated(file: IO[bytes], title: str) -> dict[tuple[int, int], str]:
    """By row and column, counted from 0, each such formula as text."""
    if not zipfile.is_zipfile(file):
        return {}
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" not in names or not _has_formulas(
            archive, path := _path(archive, title)
        ):
            return {}
        notes = [archive.read(x) for x in ("xl/workbook.xml", "docProps/app.xml") if x in names]
        placeholders = ("", "0", "0.0") if any(map(_ASKS_TO_CALCULATE.search, notes)) else ("",)
        with archive.open(path) as sheet:
            return _search(sheet, placeholders)


def column_number(letters: str) -> int:
    """1 for A."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters)))


def _path(archive: zipfile.ZipFile, title: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(x for x in sheets if x.get("name") == title)
    key = next(value for name, value in sheet.items() if name.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(x.attrib["Target"] for x in links if x.get("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _has_formulas(archive: zipfile.ZipFile, path: str) -> bool:
    with archive.open(path) as sheet:
        tail = b""
        while block := sheet.read(_BLOCK):
            if _FORMULA.search(tail + block):
                return True
            tail = block[-16:]
    return False


def _search(sheet: IO[bytes], placeholders: tuple[str, ...]) -> dict[tuple[int, int], str]:
    found, row = {}, 0
    for _, line in ElementTree.iterparse(sheet):
        if line.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(line.get("r", row + 1)), 0
        for cell in line:
            column = column_number(cell.get("r", "").rstrip("0123456789")) or column + 1
            formula, value = cell.find("{*}f"), cell.findtext("{*}v", "")
            is_empty_text = cell.get("t") == "str" and len(placeholders) == 1
            if formula is not None and value in placeholders and not is_empty_text:
                found[row - 1, column - 1] = f"={formula.text or '(shared)'}"
        line.clear()
    return found
