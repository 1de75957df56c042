"""How a column spells the values of a choice, such as call or put.

Where 1 stands beside 0 or 2, it need not mean what our own 1 does. So a code is judged by all the
cells of its column.
"""

import math
import re
from collections.abc import Iterable, Mapping
from itertools import islice, permutations

from lrv_lightning.books.cells import words_of
from lrv_lightning.books.headers import flag
from lrv_lightning.books.vocabulary import SPELLINGS
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.domain.discrete import Discrete

_SWITCH = {"false": 0.0, "true": 1.0}
_ALPHABETS = (r"-?\d{1,3}", r"[^\W\d_]", "true|false")  # a code is in one of these


def has_names(choice: Discrete | None) -> bool:
    """Says whether its values stand for something, as in `OneOf(call=1, put=-1)`."""
    return choice is not None and any(name[:1].isalpha() for name in choice.names)


def value_by_name(choice: Discrete, cell: str) -> float:
    """Returns the value that a cell names in words or by an initial, or NaN."""
    usual = (name for name, pattern in SPELLINGS.items() if re.fullmatch(pattern, words_of(cell)))
    value = choice.named(next(usual, cell.strip()))
    is_switch = tuple(choice) == (0, 1) and not choice.names.keys() & SPELLINGS.keys()
    return _SWITCH.get(words_of(cell), value) if is_switch and math.isnan(value) else value


class Code:
    """The code of a column must `observe` every distinct cell before it judges any."""

    def __init__(self, choice: Discrete) -> None:
        self._choice, self._has_words = choice, False
        self._seen: dict[str, set[str]] = {alphabet: set() for alphabet in _ALPHABETS}
        self.stated: dict[str, float] = {}

    def state(self, meanings: Mapping[str, str]) -> None:
        """Takes the user's word for the name that each cell stands for."""
        for cell, name in meanings.items():
            self.stated[words_of(cell) or cell] = value = value_by_name(self._choice, name)
            if math.isnan(value):
                names = listing(self._choice.names)
                raise LrvError(f"--code gives {cell} the unknown name {name!r}: use {names}.")

    def observe(self, cells: Iterable[str]) -> None:
        for cell in cells:
            if alphabet := alphabet_of(cell):
                self._seen[alphabet].add(words_of(cell))
            elif not self._has_words:
                self._has_words = not math.isnan(value_by_name(self._choice, cell))

    @property
    def foreign_cells(self) -> list[str]:
        """Foreign cells belong to a code that is not ours.

        An odd cell is only a stray beside all of our own codes, or beside nothing but names.
        """
        found: list[str] = []
        for seen in self._seen.values():
            values = [self._own_value(cell) for cell in seen]
            known = {value for value in values if not math.isnan(value)}
            is_ours = known == set(self._choice.names.values()) or (self._has_words and not known)
            if any(map(math.isnan, values)) and not is_ours:
                found += sorted(seen)
        return found

    def value(self, cell: str) -> float:
        """Reads a cell by the stated code. A name in full holds in any code."""
        key = words_of(cell) or cell.strip()
        if key in self.stated:
            return self.stated[key]
        return math.nan if alphabet_of(cell) else value_by_name(self._choice, cell)

    def remedies(self, name: str) -> str:
        """Spells two ways to state the foreign code."""
        cells, names = self.foreign_cells, list(self._choice.names)
        orders = islice(permutations(names, min(len(cells), len(names))), 2)
        codes = (",".join(map(":".join, zip(cells, order, strict=False))) for order in orders)
        return " or ".join(flag("--code", f"{name}={code}") for code in codes)

    def _own_value(self, cell: str) -> float:
        if re.fullmatch(_ALPHABETS[0], cell) and self._choice.allows(float(cell)):
            return float(cell)
        return value_by_name(self._choice, cell)


def alphabet_of(cell: str) -> str | None:
    """Returns the pattern of the codes that a cell could belong to, or None for a name."""
    return next((x for x in _ALPHABETS if re.fullmatch(x, words_of(cell))), None)
