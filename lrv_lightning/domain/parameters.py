"""Parameters by name, and the values that each can meaningfully take."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lrv_lightning.core.errors import choose


def family(name: str) -> str:
    """Returns a name without its number, such as `vol` for `vol2`."""
    return name.rstrip("0123456789")


def numbered(stem: str, count: int, ends: Sequence[float]) -> dict[str, Sequence[float]]:
    """Returns the part of a box that gives `stem1` to `stem<count>` one range."""
    return {f"{stem}{i}": ends for i in range(1, count + 1)}


def positions(names: Sequence[str]) -> dict[str, int | slice | list[int]]:
    """Returns where each name, and each family of numbered names, stands in a row."""
    result: dict[str, int | slice | list[int]] = {name: i for i, name in enumerate(names)}
    for stem in dict.fromkeys(map(family, names)):
        members = [i for i, name in enumerate(names) if family(name) == stem]
        adjacent = members[-1] - members[0] == len(members) - 1
        result.setdefault(stem, slice(members[0], members[-1] + 1) if adjacent else members)
    return result


class Parameters:
    """A payoff gets its contract as these parameters, and calls them `p`.

    `p.vol2` is one parameter, and `p.vol` the vector `vol1, vol2, ...`.
    """

    def __init__(self, values: Tensor, places: dict[str, int | slice | list[int]]) -> None:
        self._values, self._places = values, places

    def __getitem__(self, name: str) -> Tensor:
        return self._values[..., choose("parameter", name, self._places)]

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __copy__(self) -> "Parameters":
        """Copies the values too, since a user's function may change them in place."""
        return Parameters(self._values.clone(), self._places)

    def __contains__(self, name: object) -> bool:
        return name in self._places


def values_of(p: Parameters) -> Tensor:
    """Returns all the parameters, in order. No method does, as a parameter may have any name."""
    return p._values


@dataclass(frozen=True)
class Meaning:
    """A meaning says at which values a parameter makes sense, whatever box was trained."""

    requirement: str
    low: float = -math.inf
    high: float = math.inf
    unit_hint: str = ""

    def allows(self, value: Any) -> Any:
        """Says whether a number, or each entry of an array or a tensor, is allowed."""
        return (value >= self.low) & (value <= self.high)


_DECIMALS = "write 20% as 0.2"
ANY = Meaning("be a number")
POSITIVE = Meaning("be positive", low=sys.float_info.min)
NON_NEGATIVE = Meaning("not be negative", low=0)
POINTS = Meaning("not be negative", low=0, unit_hint="it is in percent: write 70% as 70")
POSITIVE_POINTS = Meaning("be positive", low=sys.float_info.min, unit_hint=POINTS.unit_hint)
YEARS = Meaning("not be negative", low=0, unit_hint="times are in years, not days")
RATE = Meaning("be a number", unit_hint=_DECIMALS)
VOLATILITY = Meaning("not be negative", low=0, unit_hint=_DECIMALS)
CORRELATION = Meaning("lie in -1..1", low=-1, high=1, unit_hint=_DECIMALS)

USUAL_MEANINGS = {
    **dict.fromkeys(("spot", "strike", "barrier"), POSITIVE),
    **dict.fromkeys(("maturity", "time"), YEARS),
    **dict.fromkeys(("rate", "dividend", "drift"), RATE),
    "vol": VOLATILITY,
    "rho": CORRELATION,
}


def is_time(meaning: object) -> bool:
    """Says whether it is that of years from today, whatever its lowest value."""
    return isinstance(meaning, Meaning) and meaning.unit_hint == YEARS.unit_hint


def earliest(meaning: object) -> float:
    """Returns the years from today before which a date with this meaning has expired."""
    return meaning.low if isinstance(meaning, Meaning) and is_time(meaning) else 0
