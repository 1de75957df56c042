"""The Greeks that a desk hedges with. Each is a stencil along the way that the market moves."""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.markets.market import Market
from lrv_lightning.markets.trades import Trades, model_of
from lrv_lightning.models import Surface
from lrv_lightning.models.surface import TENORS
from lrv_lightning.products import Product

# The market moves so much to either side, to show a direction in the parameters.
_SPOT_MOVE, _VOL_MOVE, _RATE_MOVE = 0.01, 0.002, 0.002
# The steps of the stencils. That of a spot is a share of its scale, up to a share of itself.
# Half of that share doubles a note's error in gamma, and a third more biases its delta.
_OF_THE_SCALE, _LONGEST_SPOT_STEP = 0.75, 0.05
_OF_A_REFERENCE = 0.6  # whose spots take this part of those steps, so that their bias shows
_VOL_STEP, _RATE_STEP, _CORRELATION_STEP, _DAY = 0.01, 0.005, 0.04, 1 / 365
# A day's usual moves, by which a Greek's error becomes that of a price.
_USUAL_MOVES = {"delta": 0.02, "gamma": 0.02**2 / 2, "vega": 0.01, "theta": _DAY, "d_r": 0.01}

Move = Callable[[list[str], float], Market]  # the market after so much of it, for these assets


def market_greek_names(product: Product) -> list[str]:
    model = model_of(product)
    numbers = [str(i + 1) if model.assets > 1 else "" for i in range(model.assets)]
    pairs = [a + b for a, b in combinations(numbers, 2)]
    tenors = ["", *(f"_{x}" for x in TENORS if isinstance(model, Surface))]
    return [
        *(f"delta{n}" for n in numbers),
        *(f"gamma{n}" for n in (*numbers, *pairs)),
        *(f"vega{n}{tenor}" for n in numbers for tenor in tenors),
        *("theta", "d_rate", *(f"d_rho{pair}" for pair in pairs)),
    ]


def usual_moves(product: Product, trades: Trades) -> Tensor:
    """Returns (rows, Greeks): what each is multiplied by in the P&L of an ordinary day."""
    columns = []
    for name in market_greek_names(product):
        kind = next(x for x in _USUAL_MOVES if name.startswith(x))
        slots = [int(x) - 1 for x in name[len(kind) :] or "1"] if kind in ("delta", "gamma") else []
        slots *= 2 if kind == "gamma" and len(slots) == 1 else 1
        columns.append(_USUAL_MOVES[kind] * np.nan_to_num(trades.spots[:, slots]).prod(1))
    return torch.from_numpy(np.stack(columns, 1))


class MarketGreeks:
    """These are the Greeks of contracts `params` in their market, on the prices of any `Greeks`."""

    def __init__(
        self, product: Product, params: Tensor, trades: Trades, only: Collection[str] | None = None
    ) -> None:
        self._product, self._params, self._trades = product, params, trades
        self._model, self._market = model_of(product), trades.market
        self._names = market_greek_names(product)
        self._wanted = set(self._names if only is None else only)
        self._numbers = [name.removeprefix("spot") for name in product.spots]

    def __call__(self, greeks: Greeks, reach: float = 1) -> Tensor:
        """Returns (batch, k, Greeks). Those of an asset that a row lacks are NaN."""
        greeks = greeks.changed(stays_in_box=False)
        price = greeks.values(self._params)
        found = self._of_the_spots(greeks, price, reach)
        found |= self._vegas(greeks) | self._others(greeks)
        return torch.stack([found.get(name, 0 * price) for name in self._names], -1)

    def of_a_reference(self, greeks: Greeks) -> Tensor:
        return self(greeks, _OF_A_REFERENCE)

    def _of_the_spots(self, greeks: Greeks, price: Tensor, reach: float) -> dict[str, Tensor]:
        params, spots, found = self._params, torch.from_numpy(self._trades.spots), {}
        ways, steps = [], []
        for slot, (number, name) in enumerate(zip(self._numbers, self._product.spots, strict=True)):
            column = self._product.domain.names.index(name)
            direction, bend = self._way(self._spot_move(slot), _SPOT_MOVE, slot)
            direction[:, column] = params[:, column]  # which may be in percent of a fixing
            scale = greeks.runner.call("scale", params, torch.full_like(params[:, :1], column))
            ways.append(direction)
            step = (_OF_THE_SCALE * scale / params[:, [column]]).clamp(max=_LONGEST_SPOT_STEP)
            steps.append(reach * step)
            if {f"delta{number}", f"gamma{number}"} & self._wanted:
                slope, curvature = greeks.along(params, price, direction, steps[-1], bend)
                found[f"delta{number}"] = slope / spots[:, [slot]]
                found[f"gamma{number}"] = curvature / spots[:, [slot]] ** 2

        for i, j in combinations(range(len(ways)), 2):
            if (name := f"gamma{i + 1}{j + 1}") in self._wanted:
                step = steps[i].minimum(steps[j]) / 2**0.5  # as long a way, on a diagonal
                both = (ways[i] + sign * ways[j] for sign in (1, -1))
                together, apart = (greeks.along(params, price, x, step)[1] for x in both)
                found[name] = (together - apart) / (4 * spots[:, [i]] * spots[:, [j]])
        return found

    def _vegas(self, greeks: Greeks) -> dict[str, Tensor]:
        """Under a surface, a vega is the sum of those by tenor."""
        found = {}
        for slot, number in enumerate(self._numbers):
            if (name := f"vega{number}") not in self._wanted:
                continue
            blank = torch.from_numpy(0 * self._trades.spots[:, [slot]])
            if not isinstance(self._model, Surface):
                direction, _ = self._way(self._flat_vol_move(slot), _VOL_MOVE, slot)
                found[name] = blank + self._slope(greeks, direction, _VOL_STEP)
                continue
            parts = {}
            for place, tenor in enumerate(TENORS):
                direction, _ = self._way(self._vol_move(slot, place), _VOL_MOVE, slot)
                parts[f"{name}_{tenor}"] = blank + self._slope(greeks, direction, _VOL_STEP)
            found |= parts | {name: torch.stack(list(parts.values())).sum(0)}
        return found

    def _others(self, greeks: Greeks) -> dict[str, Tensor]:
        ageing = -self._axis(*self._product.domain.times)
        rates, _ = self._way(self._rate_move, _RATE_MOVE, 0)
        found = {
            "theta": self._slope(greeks, ageing, _DAY),
            "d_rate": self._slope(greeks, rates, _RATE_STEP),
        }
        for i, j in combinations(range(self._model.assets), 2):
            if (name := f"d_rho{i + 1}{j + 1}") in self._wanted:
                slope = self._slope(greeks, self._axis(name.removeprefix("d_")), _CORRELATION_STEP)
                found[name] = slope + torch.from_numpy(0 * self._trades.spots[:, [j]])
        return found

    def _slope(self, greeks: Greeks, direction: Tensor, step: float) -> Tensor:
        return greeks.slope_along(self._params, direction, torch.full_like(direction[:, :1], step))

    def _axis(self, *names: str) -> Tensor:
        direction = torch.zeros_like(self._params)
        direction[:, [self._product.domain.names.index(x) for x in names]] = 1
        return direction

    def _way(self, move: Move, size: float, slot: int) -> tuple[Tensor, Tensor]:
        """Returns the first and second derivatives of each contract, as the market makes a move."""
        slopes, bends = np.zeros((2, *self._params.shape))
        for rows, names in self._trades.baskets():
            if slot < len(names):
                markets = move(names, -size), self._market, move(names, size)
                found = [x.parameters(self._model, names) for x in markets]
                down, here, up = (np.array(list(x.values())) for x in found)
                places = rows[:, None], [self._product.domain.names.index(x) for x in found[0]]
                slopes[places] = (up - down) / (2 * size)
                bends[places] = np.where(
                    [x.startswith("spot") for x in found[0]], 0, (up - 2 * here + down) / size**2
                )
        return torch.from_numpy(slopes), torch.from_numpy(bends)

    def _spot_move(self, slot: int) -> Move:
        market, sticky = self._market, self._trades.sticky
        return lambda names, size: market.with_assets(
            market.assets[names[slot]].with_spot_moved(size, sticky)
        )

    def _vol_move(self, slot: int, tenor: int) -> Move:
        market = self._market
        return lambda names, size: market.with_assets(
            market.assets[names[slot]].with_vols_moved(size, tenor)
        )

    def _flat_vol_move(self, slot: int) -> Move:
        market = self._market
        return lambda names, size: market.with_assets(
            market.assets[names[slot]].with_all_vols_moved(size)
        )

    def _rate_move(self, names: list[str], size: float) -> Market:
        market = self._market
        assets = (market.assets[x].with_rates_moved(size, self._trades.sticky) for x in names)
        return replace(market.with_assets(*assets), rates=market.rates + size)
