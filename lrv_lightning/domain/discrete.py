"""Parameters that take only some values: a choice, or a count."""

import math
import re
from collections.abc import Sequence
from functools import reduce
from numbers import Real
from operator import or_
from typing import Any

import numpy as np
from torch import Tensor

from lrv_lightning.core.errors import LrvError, listing


class Discrete(Sequence[float]):
    """A discrete parameter stands in a box in place of a range, and reads as its two ends.

    A payoff is written for these values alone, so any other is invalid and not just untrained.
    """

    unit_hint = ""
    requirement: str
    ends: tuple[float, float]
    names: dict[str, float]

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return self.ends[index]

    def allows(self, value: Any) -> Any:
        """Says whether a number, or each entry of an array or a tensor, is allowed."""
        raise NotImplementedError

    def between(self, low: float, high: float) -> Sequence[float]:
        raise NotImplementedError

    def at(self, share: Tensor, low: float, high: float) -> Tensor:
        """Maps equal parts of 0..1 to each of the values from `low` to `high`."""
        raise NotImplementedError

    @property
    def stored(self) -> dict[str, float] | list[float]:
        return self.names or list(self.ends)

    def label(self, value: float) -> str:
        return next((name for name, x in self.names.items() if x == value), f"{value:g}")

    def named(self, text: str) -> float:
        """Returns the value of a name in any case or of its own initial, and else NaN."""
        if text.strip() in self.names:
            return self.names[text.strip()]
        key = _key(text) if text.strip()[:1].isalpha() else None
        for length in (None, 1):
            if found := {x for name, x in self.names.items() if _key(name)[:length] == key}:
                return found.pop() if len(found) == 1 else math.nan
        return math.nan


class Whole(Discrete):
    """A count stands in a box for the whole numbers from `low` to `high`, both included.

    >>> box = {"spot": (90, 110), "dates_left": Whole(1, 8)}
    >>> box["dates_left"].allows(2.5)
    False
    """

    def __init__(self, low: int, high: int) -> None:
        if not all(_is_number(x) and x % 1 == 0 for x in (low, high)) or low > high:
            raise LrvError(
                f"Whole({low!r}, {high!r}) needs two whole numbers, the lower first: Whole(1, 8)."
            )
        self.ends, self.names = (float(low), float(high)), {}
        self.requirement = f"be a whole number from {int(low)} to {int(high)}"

    def __repr__(self) -> str:
        return f"Whole({self[0]:.0f}, {self[1]:.0f})"

    def allows(self, value: Any) -> Any:
        return (value >= self[0]) & (value <= self[1]) & (value % 1 == 0)

    def between(self, low: float, high: float) -> Sequence[float]:
        return range(int(low), int(high) + 1)

    def at(self, share: Tensor, low: float, high: float) -> Tensor:
        return (low + (share * (high - low + 1)).floor()).clamp(max=high)


class Names(Whole):
    """The names of some files stand for 0, 1, ... A book gives each in full, whatever its case."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(0, len(names) - 1)
        self.names = {name: float(i) for i, name in enumerate(names)}
        self._folded = {name.casefold(): x for name, x in self.names.items()}
        self.requirement = f"be a sheet that was trained: {listing(names, 6)}"

    def named(self, text: str) -> float:
        return self._folded.get(re.sub(r"\.ya?ml$", "", text.strip().casefold()), math.nan)


class OneOf(Discrete):
    """A choice stands in a box for one of some numbers. Keywords give them names in a book.

    >>> box = {"kind": OneOf(call=1, put=-1), "payments_a_year": OneOf(1, 4, 12)}
    >>> box["kind"].named("Put")
    -1.0
    """

    def __init__(self, /, *values: float, **named: float) -> None:
        given = [*values, *named.values()]
        if not given or not all(map(_is_number, given)):
            raise LrvError("OneOf needs finite numbers, as in OneOf(call=1, put=-1).")
        self.names = {f"{x:g}": float(x) for x in values} | {k: float(x) for k, x in named.items()}
        self._values = sorted(set(map(float, given)))
        self.ends = self._values[0], self._values[-1]
        options = [*(f"{x:g}" for x in values), *(f"{k} ({x:g})" for k, x in named.items())]
        self.requirement = "be " + " or ".join(filter(None, (listing(options[:-1]), options[-1])))

    def __repr__(self) -> str:
        parts = (f"{k}={x:g}" if k.isidentifier() else k for k, x in self.names.items())
        return f"OneOf({', '.join(parts)})"

    def allows(self, value: Any) -> Any:
        """A float32 copy of a value is that value too."""
        exact = {y for x in self._values for y in (x, float(np.float32(x)))}
        return reduce(or_, (value == x for x in sorted(exact)))

    def between(self, low: float, high: float) -> Sequence[float]:
        return [x for x in self._values if low <= x <= high]

    def at(self, share: Tensor, low: float, high: float) -> Tensor:
        values = share.new_tensor(self.between(low, high))
        return values[(share * len(values)).long().clamp(max=len(values) - 1)]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and math.isfinite(value)


def _key(text: str) -> str:
    return "".join(x for x in text.casefold() if x not in " _-\t\xa0")
