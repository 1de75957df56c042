"""What the equity models share: spots, dividends, and a flat rate or a curve."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrv_lightning.core.errors import whole_number
from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.correlation import correlation_names
from lrv_lightning.domain.parameters import RATE, numbered
from lrv_lightning.models.base import Model
from lrv_lightning.models.curves import checked_tenors, integrated_rate


class Equity(Model):
    """An equity model's state begins with the logarithm of each spot over its forward."""

    of_an_asset: Ranges  # the ranges of the parameters beyond its spot and dividend
    dividends: Ranges = {"dividend": (0, 0.04)}
    rates, correlations = (0.0, 0.05), (0.3, 0.8)
    meanings = {"zero": RATE}

    def __init__(self, assets: int = 1, tenors: Sequence[float] | None = None) -> None:
        self.assets = self.factors = whole_number("model.assets", assets, 1, 10)
        self.tenors = None if tenors is None else checked_tenors(tenors)
        rates = (
            numbered("zero", len(self.tenors), self.rates) if self.tenors else {"rate": self.rates}
        )
        self.box = {
            **self._for_each_asset({"spot": (85, 115)}),
            **rates,
            **self._for_each_asset({**self.dividends, **self.of_an_asset}),
            **dict.fromkeys(correlation_names(self.assets), self.correlations),
        }

    def start(self, p: Parameters) -> Tensor:
        return torch.zeros_like(p.spot).reshape(-1)

    def log_return(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        carry = integrated_rate(p, self.tenors, time) - self.integrated_dividend(p, time)
        return state[: self.assets] + carry

    def integrated_dividend(self, p: Parameters, time: Tensor) -> Tensor:
        return p.dividend * time

    def spot(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        return p.spot * self.log_return(p, state, time).exp().reshape(p.spot.shape)

    def observed(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        return torch.cat([self.spot(p, state, time).reshape(-1), state[self.assets :]])

    def discount_today(self, p: Parameters, maturities: Tensor) -> Tensor:
        return torch.exp(-integrated_rate(p, self.tenors, maturities))

    def _for_each_asset(self, box: Ranges) -> Ranges:
        if self.assets == 1:
            return box
        families = (numbered(name, self.assets, ends) for name, ends in box.items())
        return {name: ends for family in families for name, ends in family.items()}
