"""Which column holds each parameter: by its name, by the user's word, or by a usual alias."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from shlex import quote

import numpy as np

from lrv_lightning.columns.vocabulary import ALIASES
from lrv_lightning.domain.parameters import RATE, VOLATILITY, family
from lrv_lightning.errors import LrvError, listing, nearest, unknown
from lrv_lightning.products import Product
from lrv_lightning.screening.verdicts import MOST_WIDTHS

# By position and parameter, a column's cells as its values: NaN if unreadable, and no blanks.
Cells = Callable[[int, str], np.ndarray]


@lru_cache(maxsize=1024, typed=True)
def canonical(header: object) -> str:
    """`Vol of vol`, ` VOL_OF_VOL ` and `vol-of-vol` are one name."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", str(header)).casefold()


def is_alias(header: str, name: str) -> bool:
    """`sigma2` is one of `vol2`. A header that states a unit, as `IV (%)` does, is none."""
    key, stem = re.sub("[./#]", "", canonical(header)), family(name)
    return stem in ALIASES and bool(re.fullmatch(f"({ALIASES[stem]}){name[len(stem) :]}", key))


def positions_of(headers: Iterable[object], names: Iterable[object]) -> set[int]:
    """Each name stands for the headers that are spelt just so, or else for those that are alike."""
    typed, positions = [str(header) for header in headers], set[int]()
    for name in map(str, [names] if isinstance(names, str) else names):
        spelling = str if name in typed else canonical
        positions |= {i for i, header in enumerate(typed) if spelling(header) == spelling(name)}
    return positions


@dataclass(frozen=True)
class Wishes:
    """What the user says of the columns. Only the command line has more than `ignore`."""

    ignore: Iterable[object] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, float] = field(default_factory=dict)
    has_flags: bool = False


class _Sense(IntEnum):
    NONE = 0
    READABLE = 1
    PLAUSIBLE = 2


class Layout:
    """The `positions` of the parameters that have a column, and `constants` for the others."""

    def __init__(
        self, product: Product, headers: Sequence[object], cells: Cells, wishes: Wishes
    ) -> None:
        self._product, self._domain = product, product.domain
        self._headers, self._cells, self._wishes = [str(x) for x in headers], cells, wishes
        self.ignored = positions_of(headers, wishes.ignore)
        self.positions = {name: self._chosen(name, x) for name, x in wishes.columns.items()}
        self.aliases: list[str] = []  # those taken, in words
        self.constants: dict[str, float] = {}
        open_names = [name for name in self._domain.names if name not in self.positions]
        exact = {name: i for name in open_names if (i := self._exact(name)) is not None}
        self.positions |= exact
        for name in open_names:
            self._settle(name, exact.get(name))
        self._require_the_rest()

    @property
    def spare(self) -> list[int]:
        taken = {*self.positions.values(), *self.ignored}
        return [i for i in range(len(self._headers)) if i not in taken]

    def require_lacking(self, settings: Iterable[str]) -> None:
        """Neither a value given by hand nor a column may hide the other. A family may fill gaps."""
        for setting in settings:
            names = [self._domain.names[i] for i in self._domain.columns(setting)]
            if all(name in self.positions for name in names):
                header = self._headers[self.positions[names[0]]].strip()
                raise LrvError(
                    f"--set {setting}, but the book has it in the column {header!r}: leave out "
                    f"--set, or add --ignore {quote(header)}."
                )

    def _chosen(self, name: str, header: str) -> int:
        if name not in self._domain.names:
            raise unknown("parameter in --column", name, self._domain.names)
        if not (found := positions_of(self._headers, header)):
            raise unknown(f"header in --column {name}", header, self._headers)
        if len(found) > 1:
            raise LrvError(f"{len(found)} columns are called {header!r}: keep one.")
        return found.pop()

    def _exact(self, name: str) -> int | None:
        # Parameters such as `t` and `T` differ in nothing but what `canonical` drops.
        has_twin = sum(canonical(x) == canonical(name) for x in self._domain.names) > 1
        spelling: Callable[[str], str] = str.strip if has_twin else canonical
        found = [i for i in self.spare if spelling(self._headers[i]) == spelling(name)]
        if len(found) > 1:
            raise LrvError(f"{len(found)} columns are called {name!r}: keep one.")
        return found[0] if found else None

    def _settle(self, name: str, exact: int | None) -> None:
        senses = {i: self._sense(i, name) for i in self.spare if is_alias(self._headers[i], name)}
        is_needed = exact is None and not (name in self._wishes.values or self._is_optional(name))
        least = max([*senses.values(), _Sense.READABLE]) if is_needed else _Sense.PLAUSIBLE
        aliases = [i for i, sense in senses.items() if sense >= least]
        if exact is not None:
            if aliases and self._sense(exact, name) < _Sense.PLAUSIBLE:
                raise self._ask(
                    name, [aliases[0], exact], "the name fits one, and the cells the other"
                )
        elif len(aliases) > 1:
            raise self._ask(name, aliases, "each is a usual name for it")
        elif aliases:
            self.positions[name] = aliases[0]
            self.aliases.append(f"{self._headers[aliases[0]].strip()!r} as {name}")

    def _sense(self, position: int, name: str) -> _Sense:
        domain, values = self._domain, self._cells(position, name)
        column = domain.names.index(name)
        if not len(values):
            return _Sense.READABLE
        if not len(known := values[~np.isnan(values)]):
            return _Sense.NONE
        meaning = domain.meanings[column]
        if meaning in (RATE, VOLATILITY) and known.any() and not (known % 1).any():
            is_quantity = canonical(self._headers[position]) == "q"
            return _Sense.NONE if is_quantity else _Sense.READABLE  # or a traded volume
        beyond = np.maximum(domain.low[column] - values, values - domain.high[column])
        is_near = (beyond <= MOST_WIDTHS * domain.width[column]) | (
            column in self._product.money_columns
        )
        return (
            _Sense.PLAUSIBLE
            if (meaning.allows(values) & is_near).mean() >= 0.5
            else _Sense.READABLE
        )

    def _ask(self, name: str, positions: list[int], reason: str) -> LrvError:
        first, second, *_ = (self._headers[i].strip() for i in positions)
        remedy = f"--column {quote(f'{name}={first}')} or --column {quote(f'{name}={second}')}"
        if not self._wishes.has_flags:
            remedy = f"ignore=[{second!r}] or ignore=[{first!r}]"
        return LrvError(
            f"is {name} in the column {first!r} or {second!r}? Here {reason}. Give {remedy}."
        )

    def _is_optional(self, name: str) -> bool:
        product, column = self._product, self._domain.names.index(name)
        sets_the_scale = product.is_quoted_on_one_strike and name == product.scales_with[0]
        return bool(self._domain.is_fixed[column]) and not sets_the_scale

    def _require_the_rest(self) -> None:
        domain, missing = self._domain, {}
        for name in (name for name in domain.names if name not in self.positions):
            if name in self._wishes.values:
                self.constants[name] = self._wishes.values[name]
                continue
            # A misspelt column must not pass for one that was left out.
            spare, is_optional = (self._headers[i] for i in self.spare), self._is_optional(name)
            match = nearest(name, spare, cutoff=0.8 if is_optional else 0.45)
            if is_optional and not match:
                self.constants[name] = domain.ranges[name][0]
            else:
                missing[name] = f"{name!r} (nearest: {match!r})" if match else repr(name)
        if missing:
            first = next(iter(missing))
            flags = f" Name a header with --column {first}=HEADER, or give --set {first}=VALUE."
            raise LrvError(
                f"missing column {listing(missing.values(), 6)}. Needed: {listing(domain.names)}."
                + flags * self._wishes.has_flags
            )
