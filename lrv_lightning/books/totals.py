"""Rows that add up other rows. Their numbers can look like a contract's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from lrv_lightning.books.book import is_text
from lrv_lightning.books.cells import plain

_SURE = (
    r"(?i)^\W*(grand ?total|sub[ -]?totals?|totals|sum"
    r"|summe|gesamt(summe|ergebnis)?|zwischensumme)\W*$"
)
# Total is also the name of an oil company, so these count only if the numbers bear them out.
_LIKELY = r"(?i)\b(total|totale|totaal|subtotal|sum|suma|somme|summe|gesamt)\b|итого|合計|合计"
_ROUNDING = 5e-3


class Totals:
    """Takes a book's chunks in turn. `sums` are its parameters' over all `rows`."""

    def __init__(self, sums: Sequence[float], rows: int) -> None:
        self._rest = np.array(sums, float)  # the sums of all rows but the totals so far
        self._group = np.zeros(len(sums))  # the sums since the last total
        self._rows, self._done, self._top = rows, 0, 0

    def __call__(self, labels: Sequence[Any], numbers: Sequence[np.ndarray]) -> list[int]:
        """`labels` are the chunk's other columns, and `numbers` those of its parameters."""
        count, start = len(numbers[0]) if numbers else 0, self._done
        texts = [column for column in map(plain, labels) if is_text(column)]
        sure, likely = (_rows_with(pattern, texts, count) for pattern in (_SURE, _LIKELY))

        def is_labelled(row: int) -> bool:
            return any((column[row].as_py() or "").strip() for column in texts)

        self._done += count
        if count and self._done == self._rows > 2 and not is_labelled(count - 1):
            likely[-1] = True
        totals, summed = [], 0
        for row in np.flatnonzero(sure | likely).tolist():
            cells = np.nan_to_num([x[row] for x in numbers])
            self._group += [np.nansum(x[summed:row]) for x in numbers]
            in_part, summed = is_labelled(row) and start + row - self._top != 1, row
            candidates = self._group, self._rest - cells
            if sure[row] or any(_matches(cells, sums, in_part) for sums in candidates):
                totals.append(row)
                self._rest, self._group = self._rest - cells, np.zeros(len(numbers))
                self._top, summed = start + row + 1, row + 1
        self._group += [np.nansum(x[summed:]) for x in numbers]
        return totals


def _rows_with(pattern: str, texts: list[Any], count: int) -> np.ndarray:
    found = np.zeros(count, bool)
    for column in texts:
        found |= np.asarray(pc.match_substring_regex(column, pattern).fill_null(False))
    return found


def _matches(cells: np.ndarray, sums: np.ndarray, in_part: bool) -> bool:
    """A labelled total may hold the means of some columns. Zeros are no evidence."""
    agrees = np.isclose(cells, sums, _ROUNDING, 0)[sums != 0]
    return bool(agrees.any()) if in_part else len(agrees) > 2 and bool(agrees.all())
