"""A book's trades in a market: the assets of each row, and the parameters that those give it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lrv_lightning.books import cells
from lrv_lightning.books.book import Book
from lrv_lightning.books.headers import canonical
from lrv_lightning.core.errors import LrvError, choose, listing
from lrv_lightning.domain.parameters import family
from lrv_lightning.markets.market import STICKY, Market
from lrv_lightning.models import BlackScholes, Surface
from lrv_lightning.models.surface import RATE_TENORS
from lrv_lightning.products import Note, Product
from lrv_lightning.products.paths.product import PathProduct

_ASSET = re.compile(r"(?:asset|underlying|ticker|symbol)(\d?)")
_FAR_PAST = 1.5  # times the last quoted expiry
_WING_FROM = 0.5  # years: before that, a level beyond the quotes is hardly ever reached
_PARTS = {"least": "least vol", "left": "left wing", "right": "right wing", "dividend": "yield"}


def model_of(product: Product) -> Surface | BlackScholes:
    model = product.model if isinstance(product, PathProduct) else None
    if not isinstance(model, Surface | BlackScholes):
        raise LrvError(
            "a market gives the parameters of model=surface or model=black_scholes, and this "
            f"pricer has {f'model={model.title}' if model else 'no model'}: train with one."
        )
    return model


class Supply:
    """A supply gives the reader of a book all that a market says of its rows."""

    def __init__(self, market: Market, product: Product, sticky: str = STICKY[0]) -> None:
        self.market, self._product, self._model = market, product, model_of(product)
        self.sticky = choose("sticky", sticky, {x: x for x in STICKY})
        self.as_of = str(market.as_of)
        self.names = [*self._model.box, *{"asset_count"} & {*product.domain.names}]

    def columns(self, headers: Sequence[str]) -> list[int]:
        """Returns the positions of `asset1`, `asset2`, ... A book with no choice needs none."""
        found = {
            i: x for i, header in enumerate(headers) if (x := _ASSET.fullmatch(canonical(header)))
        }
        own = {i: x for i, x in found.items() if x[0].startswith("asset")} or found
        numbers = {i: int(x[1] or 1) for i, x in own.items()}
        if sorted(numbers.values()) != list(range(1, len(numbers) + 1)):
            named = listing(repr(headers[i]) for i in numbers)
            raise LrvError(f"the book's assets are in {named}: call them asset1, asset2, ...")
        if not numbers and len(self.market.assets) > self._model.assets:
            raise LrvError(
                f"the market has {len(self.market.assets)} assets, and the pricer takes "
                f"{self._model.assets}: name each trade's in the columns asset1, asset2, ..."
            )
        return sorted(numbers, key=numbers.__getitem__)

    def read(self, book: Book, positions: Sequence[int]) -> tuple["Trades", dict[int, str]]:
        """Returns the rows' assets, and why some rows have none that can be priced."""
        names, most = list(self.market.assets), self._model.assets
        assets, faults = np.full((len(book), max(most, len(positions))), -1), dict[int, str]()
        places = {name.casefold(): i for i, name in enumerate(names)}
        if not positions:
            assets[:, : len(names)] = range(len(names))
        for slot, position in enumerate(positions):
            texts, index = cells.distinct(book.columns[position])
            found = np.array([places.get(" ".join(x.split()).casefold(), -1) for x in texts], int)
            assets[:, slot] = found[index]
            is_unknown = (found < 0) & ~np.array([cells.is_blank(x) for x in texts], bool)
            for row in np.flatnonzero(is_unknown[index]).tolist():
                name = texts[index[row]][: cells.SHOWN_CHARACTERS]
                faults.setdefault(row, f"the market has no asset {name!r}, only {listing(names)}")

        least, counts = 1 if "asset_count" in self.names else most, (assets >= 0).sum(1)
        ordered = np.sort(assets, 1)
        checks = {
            f"it must name {f'{least} to ' * (least < most)}{most} assets, as its pricer takes": (
                (counts < least) | (counts > most)
            ),
            "an asset is blank before one that is named": (
                np.diff(assets >= 0, axis=1) & (assets[:, 1:] >= 0)
            ).any(1),
            "it names one asset twice": ((np.diff(ordered) == 0) & (ordered[:, 1:] >= 0)).any(1),
        }
        for reason, is_wrong in checks.items():
            faults = dict.fromkeys(np.flatnonzero(is_wrong).tolist(), reason) | faults
        assets[list(faults)] = -1
        return Trades(self.market, assets[:, :most], self.sticky), faults


@dataclass(frozen=True)
class Trades:
    """Each row is on these `assets` (rows, the model's): places in the market's, or -1 for none."""

    market: Market
    assets: np.ndarray
    sticky: str = STICKY[0]

    def __getitem__(self, rows: np.ndarray) -> "Trades":
        return Trades(self.market, self.assets[rows], self.sticky)

    def baskets(self) -> Iterator[tuple[np.ndarray, list[str]]]:
        """Yields the rows that are on the same assets, with the names of those."""
        names = list(self.market.assets)
        baskets, index = np.unique(self.assets, axis=0, return_inverse=True)
        for number, basket in enumerate(baskets.tolist()):
            yield np.flatnonzero(index == number), [names[i] for i in basket if i >= 0]

    @property
    def spots(self) -> np.ndarray:
        return np.array([*(x.spot for x in self.market.assets.values()), np.nan])[self.assets]

    def fill(self, product: Product, params: np.ndarray) -> None:
        """Writes the model's parameters. An asset that a row lacks gets the box's centre."""
        model, domain = model_of(product), product.domain
        centre = dict(zip(domain.names, ((domain.low + domain.high) / 2).tolist(), strict=True))
        for rows, names in self.baskets():
            values = {name: centre[name] for name in model.box}
            values |= self.market.parameters(model, names)
            values |= {"asset_count": len(names)} if "asset_count" in centre else {}
            params[rows[:, None], [domain.names.index(x) for x in values]] = list(values.values())

    def describe(self, row: int, name: str) -> str:
        """Words the part of the market that a row's parameter comes from."""
        stem, names = family(name), [*self.market.assets, "no asset"]
        numbers = name[len(stem) :] or "1"
        if stem == "zero":
            return f"the rate at {RATE_TENORS[int(numbers) - 1]:g} years ({name})"
        part, _, tenor = stem.partition("_")
        if part not in (*_PARTS, "centre", "spot", "vol", "quanto", "rho"):
            return name
        owners = " and ".join(names[self.assets[row, int(x) - 1]] for x in numbers)
        words = "correlation" if part == "rho" else _PARTS.get(part, part)
        return f"the {words}{f' at {tenor}' * bool(tenor)} of {owners} ({name})"

    def past_the_quotes(self, product: Product, params: np.ndarray) -> dict[int, str]:
        """Words the rows that run far beyond an asset's last quote."""
        assert isinstance(product, PathProduct)
        horizons, found = product.times(torch.from_numpy(params))[:, -1].numpy(), dict[int, str]()
        for place, asset in enumerate(self.market.assets.values()):
            last = asset.quoted.fit.quotes.years.max() if asset.quoted else np.inf
            is_past = (self.assets == place).any(1) & (horizons > _FAR_PAST * last)
            for row in np.flatnonzero(is_past).tolist():
                found[row] = (
                    f"it runs for {horizons[row]:.2g} years, far past the last quote of "
                    f"{asset.name} at {last:.2g}, whose smile is held from there on"
                )
        return found

    def in_the_right_wing(self, product: Product, params: np.ndarray) -> np.ndarray:
        """Says which notes have a trigger above every quoted strike of that time."""
        found = np.zeros(len(params), bool)
        if not isinstance(product, Note):
            return found
        p = product.domain.view(torch.from_numpy(params))
        schedule = product.schedule(p)
        years, triggers = schedule.dates.numpy(), schedule.triggers.numpy()
        spots = p.spot.reshape(len(params), -1).numpy()
        for place, asset in enumerate(self.market.assets.values()):
            if quoted := asset.quoted:
                expiries = np.unique(quoted.fit.quotes.years)
                highest = [quoted.strikes[quoted.fit.quotes.years == x].max() for x in expiries]
                reach = np.interp(years, expiries, np.maximum.accumulate(highest)) / asset.spot
                spot = np.where(self.assets == place, spots, np.inf).min(1, keepdims=True)
                found |= ((years > _WING_FROM) & (triggers / spot > reach)).any(1)
        return found
