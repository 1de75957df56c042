"""The errors of a run's market Greeks, which it measures with no market in sight."""

import datetime
import re

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.core.metrics import Errors, GreekReference
from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.errors import Oracle, errors_of
from lrv_lightning.markets.greeks import MarketGreeks, market_greek_names
from lrv_lightning.markets.market import Asset, Market
from lrv_lightning.markets.trades import Trades
from lrv_lightning.models.surface import RATE_TENORS, SHAPE, TENORS
from lrv_lightning.products import Product

_SURFACES, _CONTRACTS = 6, 64
_LEAST_SHARE = 0.02  # of vega: the part of a tenor that no trade reaches is smaller than this
_OF_THE_FIRST = re.compile(r"(delta|gamma|vega)1?(_\w+)?|gamma12|theta|d_rate|d_rho12")
_PRICES = 36  # that the measured Greeks of one contract take


def judge_market_greeks(
    greeks: Greeks, oracle: Oracle, ordinary: Tensor, work: float
) -> tuple[dict[str, Errors], GreekReference]:
    """Measures those of the first asset and pair, which stand for the others, at sticky strikes.

    The first `ordinary` contracts lend their surfaces to all. Each spot is quoted as 100.
    """
    product, params = greeks.method.product, ordinary[:_CONTRACTS].clone()
    names = market_greek_names(product)
    trades = _lend_surfaces(product, params)
    first = [x for x in names if _OF_THE_FIRST.fullmatch(x)]
    take = MarketGreeks(product, params, trades, only=first)
    found, truth = take(greeks), oracle.taken(take.of_a_reference, work / (len(params) * _PRICES))

    sizes = dict(zip(names, truth.values.nan_to_num(0).square().mean((0, 1)).sqrt(), strict=True))
    least = _LEAST_SHARE * max(size for name, size in sizes.items() if name.startswith("vega"))
    measured = [x for x in names if x in first and not (x[:4] == "vega" and sizes[x] < least)]
    tables = found, truth.values, truth.errors
    columns = {x: tuple(table[..., names.index(x)] for table in tables) for x in measured}
    description = f"{oracle.description}, on ordinary markets, with each spot quoted as 100"
    return errors_of(columns, torch.ones_like(params[:, 0]), description, len(params))


def _lend_surfaces(product: Product, params: Tensor) -> Trades:
    """Gives all contracts some of a few surfaces, whose directions then take few fits."""
    domain, count = product.domain, len(product.spots)

    def columns(slot: int) -> np.ndarray:
        number = slot + 1 if count > 1 else ""
        return np.array([[domain.names.index(f"{x}_{t}{number}") for t in TENORS] for x in SHAPE])

    shapes = params[:_SURFACES].numpy()[:, columns(0)]
    places = (np.arange(len(params))[:, None] + np.arange(count)) % len(shapes)
    for slot in range(count):
        params.numpy()[:, columns(slot)] = shapes[places[:, slot]]
    assets = {str(i): Asset(str(i), 100, x, np.zeros(len(TENORS))) for i, x in enumerate(shapes)}
    pairs = {frozenset((a, b)): 0.0 for a in assets for b in assets}
    return Trades(Market(datetime.date.min, np.zeros(len(RATE_TENORS)), assets, pairs), places)
