"""Rows that add up other rows. Their numbers can look like a contract's."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from lrv_lightning.books.book import is_text
from lrv_lightning.books.cells import plain

_SURE = (
    r"(?i)^\W*(grand ?total|sub[ -]?totals?|totals|summe|gesamt(summe|ergebnis)?|zwischensumme)\W*$"
)
# Total and SUM also name companies, so these count only if the numbers bear them out.
_LIKELY = (
    r"(?i)\b(total|totale|totaal|subtotal|sum|suma|somme|summe|gesamt)\b|итого|合計|合计"
    f"|{_SURE.removeprefix('(?i)')}"
)
_ROUNDING = 5e-3


class Totals:
    """This search takes a book's chunks in turn. `sums` are the parameters' over all `rows`."""

    def __init__(self, sums: Sequence[float], rows: int) -> None:
        self._rest = np.array(sums, float)  # the sums of all rows but the totals so far
        self._group = np.zeros(len(sums))  # the sums since the last total
        self._rows, self._done, self._top, self._found = rows, 0, 0, 0

    def __call__(
        self,
        others: Mapping[int, Any],
        spare: Container[int],
        numbers: Sequence[np.ndarray],
        has_choice: np.ndarray,
    ) -> dict[int, int | None]:
        """Returns the rows of totals, each with the position of any column that calls it one.

        `numbers` are the parameters' columns, and `others` the rest, of which only the `spare` may
        call a row a total. `has_choice` marks the rows that say call or put, as a contract does.
        """
        count, start = len(has_choice), self._done
        texts = {i: column for i in others if is_text(column := plain(others[i]))}
        suspects: dict[int, int | None] = {}
        for position in (i for i in texts if i in spare):
            is_likely = pc.match_substring_regex(texts[position], _LIKELY).fill_null(False)
            suspects |= dict.fromkeys(np.flatnonzero(is_likely).tolist(), position)
        self._done += count
        is_last = count and self._done == self._rows > 2
        if is_last and not any((column[-1].as_py() or "").strip() for column in texts.values()):
            suspects[count - 1] = None
        totals, summed = {}, 0
        for row, label in sorted(suspects.items()):
            cells = np.nan_to_num([x[row] for x in numbers])
            self._group += [np.nansum(x[summed:row]) for x in numbers]
            summed = row
            candidates = (
                (self._group, start + row - self._top),
                (self._rest - cells, self._rows - self._found - 1),
            )
            if label is None:
                is_total = any(_sums_alone(cells, sums) for sums, _ in candidates)
            else:
                is_total = pc.match_substring_regex(texts[label][row], _SURE).as_py() or any(
                    _sums_or_means(cells, sums, rows, has_choice[row]) for sums, rows in candidates
                )
            if is_total:
                totals[row], self._found = label, self._found + 1
                self._rest = self._rest - cells
                self._group = np.zeros(len(numbers))
                self._top, summed = start + row + 1, row + 1
        self._group += [np.nansum(x[summed:]) for x in numbers]
        return totals


def _agreeing(cells: np.ndarray, figures: np.ndarray) -> np.ndarray:
    """Zeros are no evidence, and are left out."""
    return np.isclose(cells, figures, _ROUNDING, 0)[figures != 0]


def _sums_alone(cells: np.ndarray, sums: np.ndarray) -> bool:
    agrees = _agreeing(cells, sums)
    return len(agrees) > 2 and bool(agrees.all())


def _sums_or_means(cells: np.ndarray, sums: np.ndarray, rows: int, has_choice: bool) -> bool:
    """A labelled total may hold means, weighted ones too. One sum alone may be chance."""
    if rows < 2:
        return _sums_alone(cells, sums) and not has_choice
    is_sum = _agreeing(cells, sums)
    is_mean = _agreeing(cells, sums / rows)
    is_whole = is_sum.any() and (is_sum | is_mean | (cells[sums != 0] == 0)).all()
    return bool(is_whole or (is_sum.sum() >= 2 and not has_choice))
