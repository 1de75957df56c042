"""Cells of any Arrow type as text and as Python values, and the words in them."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SHOWN_CHARACTERS = 30  # of a cell, in a message
_ERROR = re.compile(r"\s*(=|#[^\W\d_]|###|Err:\d)")  # such as #REF!, #N/A or #BEZUG!
_BLANK = re.compile(r"[-\u2013\u2014\s]*|\[\]|<?n[./]?a[nt.]?>?|null|not applicable", re.IGNORECASE)

# What Arrow raises for a type that it cannot convert, or a value that Python cannot hold.
_UNFIT = (pa.ArrowException, ValueError, OverflowError, KeyError)
_TYPED = {bool, datetime.date, datetime.datetime, datetime.time, datetime.timedelta}
_FIRST_YEAR, _DIGITS = 1900, 15  # of a spreadsheet


@lru_cache(maxsize=1024)
def header_words(header: str) -> str:
    """Returns `ki status` for `KIStatus`, `ki_status` and `KI status?`."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header)
    return " ".join(re.findall(r"[^\W_]+|%", parted.casefold()))


def words_of(cell: str) -> str:
    """Returns its words in lower case, parted by single spaces, or a whole number with its sign."""
    text = re.sub(
        r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", cell).strip()
    ).casefold()
    if whole := re.fullmatch(r"([-\u2212]?)\+?(\d+)(?:[.,]0*)?", text):
        return f"-{whole[2]}" if whole[1] else whole[2]
    return " ".join(re.findall(r"[^\W_]+", text))


def is_error(cell: str) -> bool:
    """Says whether it holds a spreadsheet's error, or a formula that was never calculated."""
    return bool(_ERROR.match(cell))


def is_blank(cell: str) -> bool:
    return bool(_BLANK.fullmatch(cell.strip()))


def as_text(column: Any) -> Any:
    """Returns the cells as text, and loses neither nanoseconds nor the digits of a long decimal."""
    column = plain(column)
    if pa.types.is_duration(column.type):
        counts = column.cast(pa.int64()).to_pylist()
        return pa.array(
            [x if x is None else f"{x} {column.type.unit}" for x in counts], pa.string()
        )
    with suppress(*_UNFIT):
        return column.cast(pa.string())
    try:  # lists, structs and raw bytes
        cells = column.to_pylist()
    except _UNFIT:
        cells = column.cast(_without_times(column.type)).to_pylist()
    return pa.array([cell if cell is None else str(cell) for cell in cells], pa.string())


def as_values(column: Any) -> list[Any]:
    """Returns the values that a spreadsheet can hold as such, and text for the rest."""
    column = plain(column)
    if pa.types.is_nested(column.type) or pa.types.is_duration(column.type):
        return list(as_text(column).to_pylist())
    try:
        cells = column.cast(_in_microseconds(column.type)).to_pylist()
    except _UNFIT:
        return list(as_text(column).to_pylist())
    return list(map(_for_a_sheet, cells)) if _needs_a_look(column.type) else list(cells)


def plain(column: Any) -> Any:
    """Returns the same values without a dictionary, a view or a run-end encoding."""
    kind = column.type
    if isinstance(column, pa.ChunkedArray) and _is_encoded(kind):
        return pa.chunked_array([plain(x) for x in column.chunks or [pa.nulls(0)]])
    if pa.types.is_dictionary(kind):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(kind):
        return plain(pc.run_end_decode(column))
    if pa.types.is_binary_view(kind):
        return column.cast(pa.binary())
    return column.cast(pa.string()) if pa.types.is_string_view(kind) else column


def distinct(column: Any, rows: np.ndarray | None = None) -> tuple[list[str], np.ndarray]:
    """Returns the distinct cells of some `rows`, trimmed, and each row's place among them."""
    if not len(column if rows is None else rows):
        return [], np.zeros(0, int)
    column = plain(column) if rows is None else plain(column).take(rows)
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_float16(column.type):
        column = column.cast(pa.float64())
    if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        column = pc.utf8_trim_whitespace(as_text(column))
    coded = column.dictionary_encode(null_encoding="encode")
    return [_spelt(cell) for cell in coded.dictionary.to_pylist()], np.asarray(coded.indices, int)


def from_cells(cells: Sequence[Any]) -> tuple[Any, bool]:
    """Returns Python's values as an array, and whether their types mix, which makes it text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {str}:
        return pa.chunked_array([pa.array(cells, pa.string())]), False
    if kinds <= {int, float} or (len(kinds) == 1 and kinds <= _TYPED):
        with suppress(*_UNFIT):
            return pa.chunked_array([pa.array(cells)]), False
    texts = [None if cell is None else str(cell) for cell in cells]
    return pa.chunked_array([pa.array(texts, pa.string())]), True


def _is_encoded(kind: Any) -> bool:
    return bool(pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind))


def _spelt(cell: str | float | None) -> str:
    """A whole number keeps all its digits, since it may be a time."""
    if cell is None or cell != cell:
        return ""
    return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)


def _needs_a_look(kind: Any) -> bool:
    return bool(pa.types.is_decimal(kind) or pa.types.is_temporal(kind))


def _for_a_sheet(cell: Any) -> Any:
    if isinstance(cell, Decimal) and len(cell.normalize().as_tuple().digits) <= _DIGITS:
        return float(cell)
    return str(cell) if isinstance(cell, datetime.date) and cell.year < _FIRST_YEAR else cell


def _in_microseconds(kind: Any) -> Any:
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    return pa.time64("us") if pa.types.is_time64(kind) else kind


def _without_times(kind: Any) -> Any:
    """Returns the type with its nested dates and times as text, and its durations as counts."""
    if pa.types.is_struct(kind):
        return pa.struct([x.with_type(_without_times(x.type)) for x in kind])
    if pa.types.is_map(kind):
        return pa.map_(_without_times(kind.key_type), _without_times(kind.item_type))
    if pa.types.is_nested(kind):
        return pa.large_list(_without_times(kind.value_type))
    if pa.types.is_duration(kind):
        return pa.int64()
    return pa.string() if pa.types.is_temporal(kind) else kind
