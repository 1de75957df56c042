"""An arithmetic Asian call or put under Black-Scholes, at any day of its life."""

import torch
from torch import Tensor

from lrv_lightning.domain import OneOf, Parameters, Whole
from lrv_lightning.domain.parameters import POSITIVE, USUAL_MEANINGS, YEARS
from lrv_lightning.maths.functions import root
from lrv_lightning.products.base import Product
from lrv_lightning.products.features import AVERAGE, CALL, PUT


class AsianOption(Product):
    """Pays the mean of all fixings against the strike, at maturity.

    `average` is that of the fixings done. Those left are equally spaced from `next_fixing` to
    `maturity`; a single one is at maturity.
    """

    option = "asian_option"
    features = (AVERAGE, CALL, PUT)
    box = {
        "kind": OneOf(call=1, put=-1),
        "spot": (70, 130),
        "next_fixing": (0.002, 1),
        "maturity": (0.002, 2),
        "rate": (-0.01, 0.08),
        "dividend": (0, 0.08),
        "vol": (0.05, 0.6),
        "strike": (100, 100),
        "fixings_left": Whole(1, 12),
        "fixings_done": Whole(0, 11),
        "average": (70, 130),
    }
    noise_shape = (12,)
    scales_with, is_quoted_on_one_strike = ("strike", "spot", "average"), True
    meanings = USUAL_MEANINGS | {"next_fixing": YEARS, "average": POSITIVE}

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        first = torch.where(p.fixings_left > 1, p.next_fixing, p.maturity)
        gap = (p.maturity - first) / (p.fixings_left - 1).clamp(min=1)
        steps = torch.stack([first, *[gap] * (len(w) - 1)])
        returns = (p.rate - p.dividend - p.vol**2 / 2) * steps + p.vol * root(steps) * w
        is_due = torch.arange(len(w)) < p.fixings_left
        total = p.fixings_done * p.average + (p.spot * is_due * returns.cumsum(0).exp()).sum()
        mean = total / (p.fixings_done + p.fixings_left)
        return torch.exp(-p.rate * p.maturity) * torch.relu(p.kind * (mean - p.strike))

    def constraints(self, p: Parameters) -> dict[str, Tensor]:
        return {"next_fixing must not be after maturity": p.next_fixing <= p.maturity}

    def fill_unused(self, p: Parameters) -> dict[str, Tensor]:
        is_last = (p.fixings_left == 1) & ~(p.next_fixing > p.maturity) & ~(p.next_fixing < 0)
        soonest = p.maturity.clamp(max=self.domain.ranges["next_fixing"][0])
        middle = sum(self.domain.ranges["average"]) / sum(self.domain.ranges["strike"])
        return {
            "next_fixing": torch.where(is_last, soonest, p.next_fixing),
            "average": torch.where(p.fixings_done == 0, middle * p.strike, p.average),
        }
