"""The arithmetic Asian call under Black-Scholes."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.errors import whole_number
from lrv_lightning.features import AVERAGE, CALL
from lrv_lightning.maths.functions import root
from lrv_lightning.products.base import Product


class AsianCall(Product):
    """The call pays `(mean S - strike)+` over equally spaced fixings, the last at maturity."""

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
