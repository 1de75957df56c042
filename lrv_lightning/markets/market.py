"""A day's market, and the parameters that it gives a model."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError
from lrv_lightning.markets.fit import Fit
from lrv_lightning.markets.quotes import Quoted
from lrv_lightning.models import BlackScholes, Surface
from lrv_lightning.models.surface import RATE_TENORS, SHAPE, TENORS

STICKY = "strike", "moneyness", "local_vol"
_VOL_STEP = 0.02


@dataclass(frozen=True, eq=False)
class Asset:
    """An asset has the numbers of `Surface`, from its `quoted` options or from one flat vol."""

    name: str
    spot: float
    shapes: np.ndarray  # (4, tenors)
    yields: np.ndarray  # by tenor: how much slower its forward grows than the market's rates
    quanto: float = 0
    shift: float = 0
    quoted: Quoted | None = None
    notes: Sequence[str] = ()
    _nudged: dict[tuple[Any, ...], np.ndarray] = field(default_factory=dict, init=False)

    @cached_property
    def fit(self) -> Fit:
        return self.quoted.fit if self.quoted else Fit.of_shapes(self.shapes)

    @property
    def is_flat(self) -> bool:
        return not self.shapes[2:].any() and not np.ptp(self.shapes[0])

    def parameters(self, model: Surface | BlackScholes) -> dict[str, float]:
        """Returns its own, by their names without a number."""
        return _of_a_surface(self) if isinstance(model, Surface) else _of_one_vol(self)

    def with_spot_moved(self, share: float, sticky: str) -> "Asset":
        """Returns it after a small relative move of its spot, with what is `sticky` held."""
        moved, change = replace(self, spot=self.spot * (1 + share)), math.log1p(share)
        if sticky == "local_vol":
            return replace(moved, shift=change)
        if sticky == "moneyness" or self.is_flat:
            return moved
        return replace(moved, shapes=self._after(("spot", share), forwards=change))

    def with_rates_moved(self, rise: float, sticky: str) -> "Asset":
        """Higher rates raise the forwards, and so move the strikes along the smile."""
        if sticky != "strike" or self.is_flat:
            return self
        forwards = rise * self.fit.quotes.years
        return replace(self, shapes=self._after(("rates", rise), forwards=forwards))

    def with_vols_moved(self, rise: float, tenor: int) -> "Asset":
        """Returns it after a small rise of the implied vols around one tenor."""
        vols = rise * self.fit.tenor_shares[:, tenor]
        return replace(self, shapes=self._after(("vols", rise, tenor), vols=vols))

    def with_all_vols_moved(self, rise: float) -> "Asset":
        """Returns it after any rise of all implied vols. It is refitted at steps of two points."""
        if self.is_flat:
            return replace(self, shapes=self.shapes + rise * np.eye(len(SHAPE), 1))
        steps, share = divmod(round(rise / _VOL_STEP, 9), 1)
        shapes = self._refitted(int(steps))
        if share:
            shapes = shapes + share * (self._refitted(int(steps) + 1) - shapes)
        return replace(self, shapes=shapes)

    def _refitted(self, steps: int) -> np.ndarray:
        """Each fit starts where the two before it point."""
        if steps and ("refit", steps) not in self._nudged:
            last = steps - np.sign(steps)
            start = 2 * self._refitted(last) - self._refitted(last - np.sign(last))
            start = start if last else self.fit.nudged(vols=steps * _VOL_STEP)
            self._nudged["refit", steps] = self.fit.refitted(steps * _VOL_STEP, start)
        return self._nudged["refit", steps] if steps else self.shapes

    def _after(self, key: tuple[Any, ...], **changes: Any) -> np.ndarray:
        if key not in self._nudged:
            self._nudged[key] = self.fit.nudged(**changes)
        return self._nudged[key]


@dataclass(frozen=True, eq=False)
class Market:
    """A market has a day's rates, fitted `assets` and correlations. Get one from `load_market`.

    Pass it as `market=` to a pricer under `Surface`, or under `BlackScholes` if its vols are flat.

    >>> from lrv_lightning import load_market
    >>> market = load_market("examples/market.yaml")
    >>> str(market.as_of), list(market.assets)[:3]
    ('2027-02-01', ['INDEX', 'BANK', 'PHARMA'])
    """

    as_of: datetime.date
    rates: np.ndarray  # at `RATE_TENORS`
    assets: Mapping[str, Asset]
    correlations: Mapping[frozenset[str], float]

    def __repr__(self) -> str:
        return f"<Market of {self.as_of}: {', '.join(self.assets)}>"

    @property
    def misses(self) -> dict[str, float]:
        """Each fit misses its quotes by this root mean square, in vol."""
        return {name: x.fit.miss for name, x in self.assets.items() if x.quoted}

    def with_assets(self, *assets: Asset) -> "Market":
        return replace(self, assets={**self.assets, **{x.name: x for x in assets}})

    def parameters(self, model: Surface | BlackScholes, names: Sequence[str]) -> dict[str, float]:
        """Returns those of a model whose first assets have these names."""
        found = self._rates_of(model)
        for number, asset in enumerate((self.assets[name] for name in names), 1):
            own = asset.parameters(model)
            found |= {f"{x}{number if model.assets > 1 else ''}": y for x, y in own.items()}
        for (i, first), (j, second) in combinations(enumerate(names, 1), 2):
            found[f"rho{i}{j}"] = self.correlations[frozenset((first, second))]
        return found

    def _rates_of(self, model: Surface | BlackScholes) -> dict[str, float]:
        if model.tenors:
            zeros = np.interp(model.tenors, RATE_TENORS, self.rates)
            return {f"zero{i}": x for i, x in enumerate(zeros.tolist(), 1)}
        if np.ptp(self.rates):
            raise LrvError(
                "the market has a curve of rates, and this pricer one flat rate: train with "
                "model=surface, or give `rates` as one number."
            )
        return {"rate": float(self.rates[0])}


def _of_a_surface(asset: Asset) -> dict[str, float]:
    curves = zip(("dividend", *SHAPE), [asset.yields, *asset.shapes], strict=True)
    found = {f"{name}_{t}": x for name, curve in curves for t, x in zip(TENORS, curve, strict=True)}
    return found | {"spot": asset.spot, "quanto": asset.quanto, "shift": asset.shift}


def _of_one_vol(asset: Asset) -> dict[str, float]:
    if not asset.is_flat or np.ptp(asset.yields) > 1e-12:
        raise LrvError(
            f"{asset.name} has a smile or a curve of forwards, and this pricer one vol and one "
            "dividend: train with model=surface."
        )
    vol = float(asset.shapes[0, 0])
    return {"spot": asset.spot, "vol": vol, "dividend": asset.yields[0] + asset.quanto * vol}
