"""Scenarios: moves of a market's spots, vols, rates and correlations."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from lrv_lightning.books.book import Book
from lrv_lightning.books.cells import words_of
from lrv_lightning.books.columns import Columns
from lrv_lightning.books.containers import table_as_book
from lrv_lightning.core.errors import LrvError, listing, nearest
from lrv_lightning.markets.market import Market
from lrv_lightning.markets.trades import Trades, model_of
from lrv_lightning.products import Product

# Each move lies in this range, unless its unit is another.
_RANGES = {"spot": (-0.99, 3), "vol": (-0.5, 1.5), "rate": (-0.2, 0.2), "correlation": (-2, 2)}
_SPELLINGS = {"spots": "spot", "vols": "vol", "volatility": "vol", "rates": "rate"}
_SPELLINGS |= dict.fromkeys(("corr", "rho", "correlations"), "correlation")
_NAMES = "scenario", "name", "date", "id"


@dataclass(frozen=True)
class Scenarios:
    """`spots` are relative moves, and the others are added. The first two are by asset."""

    names: np.ndarray
    spots: np.ndarray  # (scenarios, the market's assets)
    vols: np.ndarray
    rates: np.ndarray  # (scenarios,)
    correlations: np.ndarray
    rows: tuple[Book, ...] = ()  # as they were given
    unused: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, rows: Any) -> "Scenarios":
        columns = self.names, self.spots, self.vols, self.rates, self.correlations
        return Scenarios(*(x[rows] for x in columns))

    @classmethod
    def on_a_grid(
        cls, market: Market, spots: Iterable[float], vols: Iterable[float]
    ) -> "Scenarios":
        spot, vol = (x.reshape(-1, 1) for x in np.meshgrid([*spots], [*vols], indexing="ij"))
        count, none = len(market.assets), np.zeros(len(spot))
        return cls(
            np.full(len(spot), "ladder"), spot.repeat(count, 1), vol.repeat(count, 1), none, none
        )

    def refit(self, trades: Trades) -> None:
        """Makes the fits that `moved` will need, so that all its callers share them."""
        for place, asset in enumerate(trades.market.assets.values()):
            if len(self) and (trades.assets == place).any():
                for rise in (self.vols[:, place].min(), self.vols[:, place].max()):
                    asset.with_all_vols_moved(rise)

    def moved(self, product: Product, params: np.ndarray, trades: Trades) -> np.ndarray:
        """Returns the contracts (scenarios, trades, parameters). Smiles move with their spots."""
        model, domain, moved = model_of(product), product.domain, params[None].repeat(len(self), 0)
        for place, asset in enumerate(trades.market.assets.values()):
            if not (trades.assets == place).any():
                continue
            own = [asset.with_all_vols_moved(x).parameters(model) for x in self.vols[:, place]]
            names = [name for name in own[0] if name != "spot"]
            values = np.array([[x[name] for name in names] for x in own])
            for slot, spot in enumerate(product.spots):
                rows, number = np.flatnonzero(trades.assets[:, slot] == place), spot[len("spot") :]
                columns = [domain.names.index(f"{name}{number}") for name in names]
                moved[:, rows[:, None], columns] = values[:, None]
                moved[:, rows, domain.names.index(spot)] *= 1 + self.spots[:, [place]]
        moved[..., domain.columns("zero" if model.tenors else "rate")] += self.rates[:, None, None]
        for i, j in combinations(range(model.assets), 2):
            rows = np.flatnonzero(trades.assets[:, j] >= 0)
            moved[:, rows, domain.names.index(f"rho{i + 1}{j + 1}")] += self.correlations[:, None]
        return moved


def read_scenarios(product: Product, source: Any, market: Market) -> Scenarios:
    """Reads a file or a table. A blank is no move, and an asset's own comes on top of all's."""
    is_file = isinstance(source, str | os.PathLike)
    try:
        if is_file:
            table = Columns.of_file(source, lambda x: next((y for y in _RANGES if y in x), None))
        else:
            table = Columns([table_as_book(product, source, "scenarios")])
        return _scenarios(table, list(market.assets))
    except LrvError as error:
        raise LrvError(f"the scenarios{f' in {source}' if is_file else ''}: {error}") from None


def _scenarios(table: Columns, assets: list[str]) -> Scenarios:
    meanings = {i: x for i, label in enumerate(table.headers) if (x := _meaning(label, assets))}
    if len(set(meanings.values())) < len(meanings):
        raise LrvError(
            f"two of {listing(table.labels[i] for i in meanings)} are one move: keep one."
        )
    if not (meanings and len(table.lines)):
        raise LrvError(f"there are none: give rows with some of {listing(_RANGES)}.")
    table.observe(meanings)
    moves = {kind: np.zeros((len(table.lines), len(assets))) for kind in _RANGES}
    for position, (kind, asset) in meanings.items():
        values = _moves(table, position, kind)[:, None]
        own = moves[kind][:, slice(None) if asset is None else slice(asset, asset + 1)]
        own += values * (1 + own) if kind == "spot" else values

    words = [words_of(header) for header in table.headers]
    named = next((words.index(x) for x in _NAMES if x in words), None)
    names = np.char.mod("line %d", table.lines) if named is None else table.texts(named)
    unused = tuple(x for i, x in enumerate(table.labels) if i not in (*meanings, named))
    found = Scenarios(
        names, moves["spot"], moves["vol"], moves["rate"][:, 0], moves["correlation"][:, 0]
    )
    return replace(found, rows=tuple(table.chunks), unused=unused)


def _meaning(header: str, assets: list[str]) -> tuple[str, int | None] | None:
    """Returns what a column moves, and the place of the one asset that it moves, if any."""
    words = [_SPELLINGS.get(x, x) for x in words_of(header).split()]
    words = [x for x in words if x not in ("move", "shift", "shock", "change")]
    if not (kinds := [x for x in words if x in _RANGES]):
        if guess := nearest(header, _RANGES, cutoff=0.75):
            raise LrvError(
                f"is the column {header!r} the move of `{guess}`? Call it so, or remove it."
            )
        return None
    owner, places = " ".join(x for x in words if x != kinds[-1]), [*map(words_of, assets)]
    if owner and (owner not in places or kinds[-1] not in ("spot", "vol")):
        raise LrvError(
            f"the column {header!r} moves nothing that the market has: write `spot` or `vol`, "
            f"alone or after one of {listing(assets)}, or `rate` or `correlation`."
        )
    return kinds[-1], places.index(owner) if owner else None


def _moves(table: Columns, position: int, kind: str) -> np.ndarray:
    values, texts, (low, high) = table.numbers(position), table.texts(position), _RANGES[kind]
    if "%" in table.labels[position]:
        values[~table.has_percent_sign(position)] /= 100
    values[np.array([not x or x == "-" for x in texts], bool)] = 0
    for row in np.flatnonzero(~((values >= low) & (values <= high)))[:1]:
        raise LrvError(
            f"line {table.lines[row]} has {texts[row][:40]!r} under {table.labels[position]!r}: "
            f"write a move as -0.05 or -5%, from {low:g} to {high:g}."
        )
    if kind == "spot" and np.median(values) > 0.6:
        raise LrvError(f"{table.labels[position]!r} seems to hold ratios: write 0.95 as -0.05.")
    return values
