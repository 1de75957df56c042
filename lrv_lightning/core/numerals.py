"""Numbers as people type them. What is accepted is read whole and rightly; the rest is NaN."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MARKS = {".": ",", ",": "."}  # each decimal mark, and the thousands separator that goes with it
_SPACES = " \t\xa0\u202f\u2009"
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|CNH|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR|KRW|TWD|BRL|MXN|"
    "ZAR|TRY|ILS|RUB"
)
_CURRENCY = rf"(?:(?:US|CA|AU|NZ|HK|[ACRS])?\$|[€£¥₹₩₽₺₪]|{_CODES}|kr\.?|Fr\.|zł|Kč)"
_UNDECORATED = b"0123456789.,+-% "
_FULL_WIDTH = r"^[ -~]*[\x{ff01}-\x{ff5e}][ -~\x{ff01}-\x{ff5e}]*$"  # as East Asian keyboards type
_TRIED_CELLS = 16


def number_pattern(mark: str) -> str:
    separators = (f"[{MARKS[mark]}]", f"[{_SPACES}]", "['\u2019]")
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:{separator}\d{{3}})+" for separator in separators)
    digits = rf"(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return rf"^[{_SPACES}]*[+\-{chr(0x2212)}]?{digits}[{_SPACES}]*%?[{_SPACES}]*$"


def read_with(cells: Any, mark: str) -> np.ndarray:
    """Returns the numbers in an Arrow array of text, read with this decimal mark."""
    with suppress(pa.ArrowInvalid):  # the usual case, and ten times as quick
        if mark == ".":
            return _cast(cells)
        if is_plain(cells, mark):
            return _cast(pc.replace_substring(cells, mark, "."))
    values, cells = np.full(len(cells), np.nan), _undecorated(cells)
    accepted = pc.match_substring_regex(cells, number_pattern(mark)).fill_null(False)
    cells = cells.filter(accepted)
    divisor = np.where(pc.match_substring(cells, "%"), 100, 1)
    cells = pc.replace_substring_regex(cells, f"[{MARKS[mark]}{_SPACES}'\u2019%+]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, "\u2212", "-"), mark, ".")
    values[np.asarray(accepted)] = floats(cells) / divisor
    return values


def read_both_ways(cells: Any) -> dict[str, np.ndarray]:
    """Returns the numbers under each mark. In a plain column, one reading tells the other."""
    for mark, other in MARKS.items():
        if is_plain(cells, mark):
            values = read_with(cells, mark)
            return {mark: values, other: _as_thousands(cells, mark, values)}
    return {mark: read_with(cells, mark) for mark in MARKS}


def readings(texts: Sequence[str]) -> np.ndarray:
    """Returns (texts, 2): what each text is with a decimal point, and with a decimal comma."""
    cells = pa.array(texts, pa.string())
    return np.stack([read_with(cells, mark) for mark in MARKS], 1)


def is_plain(cells: Any, mark: str) -> bool:
    """Says whether the cells hold nothing but digits, signs, exponents and this one mark."""
    return _holds_only(cells, b"0123456789+-eE" + mark.encode())


def currencies(cells: Any) -> dict[int, str]:
    """Returns, by row, the currency that a cell of text names."""
    if _holds_only(cells, _UNDECORATED):
        return {}
    rows = np.flatnonzero(pc.match_substring_regex(cells, _CURRENCY).fill_null(False))
    found = pc.extract_regex(cells.take(rows), f"(?P<sign>{_CURRENCY})")
    return dict(zip(rows.tolist(), pc.struct_field(found, 0).to_pylist(), strict=True))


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


def _holds_only(cells: Any, characters: bytes) -> bool:
    """This spares the usual column a search of each cell."""
    return not text_bytes(cells).translate(None, characters)


def _undecorated(cells: Any) -> Any:
    """Returns the cells with no currency at either end, and an accountant's `(5)` or `5-` as -5."""
    if not pc.any(pc.match_substring_regex(cells, rf"{_CURRENCY}|\(|- *$|{_FULL_WIDTH}")).as_py():
        return cells
    is_wide = pc.match_substring_regex(cells, _FULL_WIDTH)
    cells = pc.if_else(is_wide, pc.utf8_normalize(cells, "NFKC"), cells)
    gap = f"[{_SPACES}]*"
    sign = "[-+(\u2212]?"
    digits = f"[0-9.,][0-9.,'\u2019{_SPACES}]*"
    for pattern, bare in (
        (rf"^{gap}({sign}){gap}{_CURRENCY}{gap}({sign}{digits}\)?){gap}$", r"\1\2"),
        (rf"^{gap}({sign}{digits}\)?){gap}{_CURRENCY}(\)?){gap}$", r"\1\2"),
        (rf"^{gap}\({gap}([\d.,][^()]*)\){gap}(%?){gap}$", r"-\1\2"),
        (rf"^{gap}({digits}%?)-{gap}$", r"-\1"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, bare)
    return cells


def _cast(cells: Any) -> np.ndarray:
    """Reads blanks and numbers as a program writes them. Any other cell raises ArrowInvalid."""
    lengths = pc.binary_length(cells)
    if pc.min(lengths).as_py() == 0:
        cells = pc.if_else(pc.equal(lengths, 0), None, cells)
    floats(cells[:_TRIED_CELLS])  # a cast is slow to fail on a whole column
    return floats(cells)


def floats(cells: Any) -> np.ndarray:
    """Casts an Arrow array. A null or an infinity becomes NaN."""
    values = np.asarray(cells.cast(pa.float64(), safe=False))
    return np.where(np.isinf(values), np.nan, values)


def _as_thousands(cells: Any, mark: str, decimals: np.ndarray) -> np.ndarray:
    """Reads plain cells as if `mark` parted thousands. `decimals` are their other reading."""
    places = np.asarray(pc.find_substring(cells, mark).fill_null(-1))
    lengths = np.asarray(pc.binary_length(cells).fill_null(0))
    values = np.where(places < 0, decimals, np.nan)

    # A single mark parts thousands only after one to three digits that do not begin with 0.
    rows = np.flatnonzero(lengths - places == len(".234"))
    digits = places[rows] - (decimals[rows] < 0)
    rows = rows[(digits >= 1) & (digits <= 3) & (abs(decimals[rows]) >= 10.0 ** (digits - 1))]
    values[rows] = np.round(1000 * decimals[rows])

    # The rare cells such as `1.234.567`, `+1.234`, `1.234-` and `1.2e5` get the full reading.
    is_rare = (places >= 0) & np.isnan(decimals)
    is_rare |= np.asarray(pc.ends_with(cells, "-").fill_null(False))
    content = text_bytes(cells)
    for sign in "+eE":
        if sign.encode() in content:
            is_rare |= np.asarray(pc.match_substring(cells, sign).fill_null(False))
    if len(rows := np.flatnonzero(is_rare)):
        values[rows] = read_with(cells.take(rows), MARKS[mark])
    return values
