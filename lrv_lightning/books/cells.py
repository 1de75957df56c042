"""Cells of any Arrow type as text and as Python values, with no help from pandas."""

import datetime
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pyarrow as pa

# What Arrow raises for a type that it cannot convert, or a value that Python cannot hold.
_UNFIT = (pa.ArrowException, ValueError, OverflowError, KeyError)
_FIRST_YEAR, _DIGITS = 1900, 15  # of a spreadsheet


def as_text(column: Any) -> Any:
    """Nothing is lost: not nanoseconds, nor the digits of a long decimal."""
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
    """Numbers, flags, dates and times where a spreadsheet can hold them, and text for the rest."""
    column = plain(column)
    if pa.types.is_nested(column.type) or pa.types.is_duration(column.type):
        return list(as_text(column).to_pylist())
    try:
        cells = column.cast(_in_microseconds(column.type)).to_pylist()
    except _UNFIT:
        return list(as_text(column).to_pylist())
    return list(map(_for_a_sheet, cells)) if _needs_a_look(column.type) else list(cells)


def plain(column: Any) -> Any:
    """The same values without a dictionary or a view."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return plain(column.cast(kind.value_type))
    return column.cast(pa.string()) if pa.types.is_string_view(kind) else column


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
    """Inside lists and structs: dates and times as text, and durations as counts."""
    if pa.types.is_struct(kind):
        return pa.struct([x.with_type(_without_times(x.type)) for x in kind])
    if pa.types.is_map(kind):
        return pa.map_(_without_times(kind.key_type), _without_times(kind.item_type))
    if pa.types.is_nested(kind):
        return pa.large_list(_without_times(kind.value_type))
    if pa.types.is_duration(kind):
        return pa.int64()
    return pa.string() if pa.types.is_temporal(kind) else kind
