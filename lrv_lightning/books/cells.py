"""Cells of any Arrow type as text and as Python values, with no help from pandas."""

import datetime
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# What Arrow raises for a type that it cannot convert, or a value that Python cannot hold.
_UNFIT = (pa.ArrowException, ValueError, OverflowError, KeyError)
_FIRST_YEAR, _DIGITS = 1900, 15  # of a spreadsheet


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
    """Returns the same values without a dictionary or a view."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return plain(column.cast(kind.value_type))
    return column.cast(pa.string()) if pa.types.is_string_view(kind) else column


def distinct(column: Any, rows: np.ndarray | None = None) -> tuple[list[str], np.ndarray]:
    """Returns the distinct cells of some `rows`, trimmed, and each row's place among them."""
    if not len(column if rows is None else rows):
        return [], np.zeros(0, int)
    column = plain(column if rows is None else column.take(rows))
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        column = pc.utf8_trim_whitespace(as_text(column))
    coded = column.dictionary_encode(null_encoding="encode")
    return [_spelt(cell) for cell in coded.dictionary.to_pylist()], np.asarray(coded.indices, int)


def text_bytes(column: Any) -> bytes:
    """Returns the bytes of all cells of text, one after another."""
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    parts = []
    for chunk in filter(len, chunks):
        _, offsets, content = chunk.buffers()
        ends = np.frombuffer(
            offsets, np.int64 if pa.types.is_large_string(chunk.type) else np.int32
        )
        parts.append(
            memoryview(content or b"")[ends[chunk.offset] : ends[chunk.offset + len(chunk)]]
        )
    return b"".join(parts)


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
