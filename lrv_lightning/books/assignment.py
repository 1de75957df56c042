"""Which column holds each parameter: by its name, by the user's word, or by a usual alias."""

import re
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum

import numpy as np

from lrv_lightning.books.headers import (
    ColumnOptions,
    canonical,
    flag,
    is_alias,
    labels_of,
    positions_of,
)
from lrv_lightning.books.unused import topic_of
from lrv_lightning.books.vocabulary import FIXING
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError, listing, nearest, unknown
from lrv_lightning.domain.parameters import RATE, VOLATILITY
from lrv_lightning.products import Product
from lrv_lightning.products.verdicts import MOST_WIDTHS

# By position and parameter, a column's cells as its values: NaN if unreadable, and no blanks.
Cells = Callable[[int, str], np.ndarray]


class _Fit(IntEnum):
    """The cells of a column suit a parameter so well."""

    NONE = 0
    READABLE = 1
    PLAUSIBLE = 2


class Assignment:
    """An assignment has the `positions` of parameters with a column, and others' `constants`."""

    def __init__(
        self, product: Product, headers: Sequence[object], cells: Cells, options: ColumnOptions
    ) -> None:
        self._product, self._domain = product, product.domain
        self._headers = [str(x) for x in headers]
        self._cells = cells
        self._options = options
        self._set_aside = positions_of(headers, options.ignore)
        self._set_aside |= positions_of(headers, options.reserved)
        self.positions = {name: self._chosen(name, x) for name, x in options.columns.items()}
        self.fixings: dict[str, int] = {}  # by spot, the position of its initial fixing
        self.aliases: list[str] = []  # those taken, in words
        self.constants: dict[str, float] = {}
        self.constants |= dict.fromkeys(self._domain.derived, np.nan)
        open_names = [x for x in self._domain.names if x not in {*self.positions, *self.constants}]
        exact = {name: i for name in open_names if (i := self._exact(name)) is not None}
        self.positions |= exact
        self.fixings = self._fixings() if product.has_fixings else {}
        for name in open_names:
            self._weigh_aliases(name, exact.get(name))
        self._require_the_rest()

    @cached_property
    def labels(self) -> list[str]:
        return labels_of(self._headers)

    @property
    def spare(self) -> list[int]:
        """These columns are neither used nor ignored."""
        taken = {*self.positions.values(), *self.fixings.values(), *self._set_aside}
        return [i for i in range(len(self._headers)) if i not in taken]

    def require_lacking(self, settings: Iterable[str]) -> None:
        """Neither a value given by hand nor a column may hide the other. A family may fill gaps."""
        for setting in settings:
            names = [self._domain.names[i] for i in self._domain.columns(setting)]
            if all(name in self.positions for name in names):
                labels = [self.labels[self.positions[name]] for name in names]
                raise LrvError(
                    f"--set {setting}, but the book has it in the column {labels[0]!r}: leave out "
                    f"--set, or add {self._options.ignoring(*labels)}."
                )

    def require_no_spare(self) -> None:
        """Refuses every column that is neither used nor ignored."""
        if labels := [self.labels[i] for i in self.spare]:
            raise LrvError(
                f"--strict allows no unused column, and the book has {listing(map(repr, labels))}. "
                f"If none changes a contract, give {self._options.ignoring(*labels)}."
            )

    def parameters_called(self, name: str, option: str) -> list[str]:
        """Returns those read from columns that `name` means: a parameter, a family or a header."""
        if name in self._domain.places:
            meant = [self._domain.names[i] for i in self._domain.columns(name)]
        else:
            columns = positions_of(self._headers, name)
            meant = [parameter for parameter, i in self.positions.items() if i in columns]
        if found := [parameter for parameter in meant if parameter in self.positions]:
            return found
        raise unknown(f"column in {option}", name, self.positions)

    def _chosen(self, name: str, header: str) -> int:
        if name not in self._domain.names:
            raise unknown("parameter in --column", name, self._domain.names)
        if not (found := sorted(positions_of(self._headers, header))):
            raise unknown(f"header in --column {name}", header, self.labels)
        if len(found) > 1:
            raise self._which_column(name, found, f"{len(found)} columns are called {header!r}")
        return found[0]

    def _exact(self, name: str) -> int | None:
        # Parameters such as `t` and `T` differ in nothing but what `canonical` drops.
        has_twin = sum(canonical(x) == canonical(name) for x in self._domain.names) > 1
        spelling: Callable[[str], str] = str.strip if has_twin else canonical
        found = [i for i in self.spare if spelling(self._headers[i]) == spelling(name)]
        if len(found) > 1:
            raise self._which_column(name, found, f"{len(found)} columns are called {name!r}")
        return found[0] if found else None

    def _fixings(self) -> dict[str, int]:
        """Finds the column of each spot's initial fixing. All spots have one, or none has."""
        found = {}
        for spot in self._product.spots:
            pattern = FIXING.format(spot.removeprefix("spot") or "1?")
            positions = [
                i for i in self.spare if re.fullmatch(pattern, canonical(self._headers[i]))
            ]
            if len(positions) > 1:
                labels = [self.labels[i] for i in positions]
                raise LrvError(
                    f"the fixing of {spot} could be in {listing(map(repr, labels))}: give "
                    f"{self._options.ignoring(*labels[1:])}, or ignore the first."
                )
            if positions:
                found[spot] = positions[0]
        if found and (
            lacking := [x for x in self._product.spots[: self._options.assets] if x not in found]
        ):
            raise LrvError(
                f"{next(iter(found))} has an initial fixing, and {lacking[0]} has none: add a "
                f"column {lacking[0].replace('spot', 'fixing')}, of 100 if that spot is in percent."
            )
        return found

    def _weigh_aliases(self, name: str, exact: int | None) -> None:
        """Takes the one alias whose cells suit a parameter, unless it has an `exact` column.

        It asks the user where two aliases suit, or where an alias suits and the exact column not.
        """
        fits = {
            i: self._fit(i, name)
            for i in self.spare
            if is_alias(self._product, self._headers[i], name)
        }
        if not fits:
            return
        if exact is not None:
            least = _Fit.READABLE if self._is_rate_or_vol(name) else _Fit.PLAUSIBLE
            rival = max(fits, key=fits.__getitem__)
            if fits[rival] >= least and self._fit(exact, name) < _Fit.PLAUSIBLE:
                raise self._which_column(
                    name, [rival, exact], "the name fits one, and the cells the other"
                )
            return
        is_needed = not (name in self._options.values or self._product.may_omit(name))
        least = max([*fits.values(), _Fit.READABLE]) if is_needed else _Fit.PLAUSIBLE
        aliases = [i for i, fit in fits.items() if fit >= least]
        if len(aliases) > 1:
            raise self._which_column(name, aliases, "each is a usual name for it")
        if aliases:
            self.positions[name] = aliases[0]
            self.aliases.append(f"{self.labels[aliases[0]]!r} as {name}")

    def _fit(self, position: int, name: str) -> _Fit:
        """A column is plausible if half of its cells lie near the box, as typed or in percent."""
        values = self._cells(position, name)
        if not len(values):
            return _Fit.READABLE
        if not len(known := values[~np.isnan(values)]):
            return _Fit.NONE
        readings = [values]
        if self._is_rate_or_vol(name):
            if known.any() and not (known % 1).any():  # as a quantity or a traded volume is
                is_quantity = canonical(self._headers[position]) == "q"
                return _Fit.NONE if is_quantity else _Fit.READABLE
            readings.append(values / 100)
        is_plausible = any(self._is_near_the_box(x, name).mean() >= 0.5 for x in readings)
        return _Fit.PLAUSIBLE if is_plausible else _Fit.READABLE

    def _is_near_the_box(self, values: np.ndarray, name: str) -> np.ndarray:
        domain, column = self._domain, self._domain.names.index(name)
        is_allowed = np.asarray(domain.meanings[column].allows(values))
        if column in self._product.money_columns:
            return is_allowed
        beyond = np.maximum(domain.low[column] - values, values - domain.high[column])
        return is_allowed & (beyond <= MOST_WIDTHS * domain.width[column])

    def _is_rate_or_vol(self, name: str) -> bool:
        return self._domain.meanings[self._domain.names.index(name)] in (RATE, VOLATILITY)

    def _which_column(self, name: str, positions: list[int], reason: str) -> LrvError:
        labels = [self.labels[i] for i in positions]
        if self._options.is_command_line:
            remedies = [flag("--column", f"{name}={label}") for label in labels]
        else:
            others = ([x for x in labels if x != kept] for kept in labels)
            remedies = [self._options.ignoring(*rest) for rest in others]
        return LrvError(
            f"is {name} in the column {' or '.join(map(repr, labels))}? Here {reason}. "
            f"Give {' or '.join(remedies)}."
        )

    def _require_the_rest(self) -> None:
        """Gives each parameter without a column the user's value or the box's, or refuses."""
        missing: dict[str, str | None] = {}  # each with the header that may misspell it
        for name in (x for x in self._domain.names if x not in {*self.positions, *self.constants}):
            if name in self._options.values:
                self.constants[name] = self._options.values[name]
                continue
            # A misspelt column must not pass for one that was left out, unless it is judged anyway.
            is_optional = self._product.may_omit(name)
            spare = [self.labels[i] for i in self.spare]
            spare = [x for x in spare if not (is_optional and topic_of(self._product, x))]
            match = nearest(name, spare, cutoff=0.8 if is_optional else 0.45)
            if is_optional and not match:
                self.constants[name] = self._product.if_omitted(name)
            else:
                missing[name] = match
        if missing:
            raise self._missing(missing)

    def _missing(self, matches: dict[str, str | None]) -> LrvError:
        names = [
            f"{x!r} (nearest: {match!r})" if match else repr(x) for x, match in matches.items()
        ]
        needed = [
            x for x in self._domain.names if x not in (*self._domain.derived, *self._options.values)
        ]
        message = f"missing column {listing(names, 6)}. Needed: {listing(needed)}."
        if self._options.is_command_line:
            name = next(iter(matches))
            message += f" Name a header with --column {name}=HEADER, or give --set {name}=VALUE."
            if dated := [x for x in matches if x in self._product.known_dates]:
                message += f" With --as-of DATE, {dated[0]} follows from the term sheet."
        return LrvError(message)
