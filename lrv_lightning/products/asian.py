"""Arithmetic Asian options under Black-Scholes: a new call, and a call or put of any age."""

import torch
from torch import Tensor

from lrv_lightning.core.errors import whole_number
from lrv_lightning.domain import OneOf, Parameters, Ranges, Whole
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import POSITIVE, USUAL_MEANINGS, YEARS
from lrv_lightning.products.base import Product
from lrv_lightning.products.features import AVERAGE, CALL, PUT
from lrv_lightning.products.recipe import Recipe


class AsianCall(Product):
    """The call pays `(mean S - strike)+` over equally spaced fixings, the last at maturity.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> AsianCall(fixings=6).noise_shape
    (6,)
    """

    option = "asian_call"
    features = (AVERAGE, CALL)
    box = {
        "spot": (90, 110),
        "maturity": (0.1, 2),
        "rate": (-0.05, 0.1),
        "dividend": (0, 0.05),
        "vol": (0.05, 0.5),
        "strike": (90, 110),
    }
    scales_with = ("strike", "spot")

    def __init__(self, fixings: int = 12, domain: Ranges | None = None) -> None:
        self.fixings = whole_number("problem.fixings", fixings, 1, 2000)
        self.noise_shape = (self.fixings,)
        super().__init__(domain)

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        step = p.maturity / self.fixings
        returns = (p.rate - p.dividend - p.vol**2 / 2) * step + p.vol * root(step) * w
        growth = returns.cumsum(0).exp()
        return torch.exp(-p.rate * p.maturity) * torch.relu(p.spot * growth.mean() - p.strike)

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        return {"period": p.maturity / self.fixings}

    def smooth_range(self, p: Parameters, spot: str) -> Tensor:
        """An average has about a third of the variance of its last term."""
        return super().smooth_range(p, spot) / 3**0.5


class AsianOption(Product):
    """The option pays the mean of all fixings against the strike, at maturity.

    `average` is that of the fixings done. Those left are equally spaced from `next_fixing` to
    `maturity`; a single one is at maturity. A trade may have up to `fixings` in all.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> AsianOption(fixings=23).noise_shape
    (23,)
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
    scales_with = ("strike", "spot", "average")
    is_quoted_on_one_strike = True
    meanings = USUAL_MEANINGS | {"next_fixing": YEARS, "average": POSITIVE}
    inherited_settings = ("fixings",)
    fixings, noise_shape = 12, (12,)
    recipe = Recipe(proposal="cloud")

    def __init__(self, domain: Ranges | None = None, fixings: int = 12) -> None:
        self.fixings = whole_number("problem.fixings", fixings, 1, 2000)
        if self.fixings != type(self).fixings:
            left, done = Whole(1, self.fixings), Whole(0, self.fixings - 1)
            self.box = {**self.box, "fixings_left": left, "fixings_done": done}
            self.noise_shape = (self.fixings,)
        super().__init__(domain)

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

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        gap = (p.maturity - p.next_fixing) / (p.fixings_left - 1)
        return {
            "fixings": p.fixings_left + p.fixings_done,
            "period": gap.where(p.fixings_left > 1, torch.nan),
        }

    def remedy_for(self, name: str, p: Parameters) -> str:
        total = float(p.fixings_left + p.fixings_done)
        if name == "fixings_left" and p.fixings_left == 0:
            return "with none left the trade is a known cash flow, which needs only discounting"
        if name.startswith("fixings_") and total > self.fixings and total.is_integer():
            return f"train with problem.fixings={total:.0f}"
        return ""
