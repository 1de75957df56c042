"""A European call or put under Black-Scholes, on a box as wide as a listed chain."""

import torch
from torch import Tensor

from lrv_lightning.domain import OneOf, Parameters
from lrv_lightning.features import CALL, PUT
from lrv_lightning.maths.functions import black_call, root
from lrv_lightning.products.base import Product


class EuropeanOption(Product):
    """The option pays `(S_T - strike)+` for a call, and `(strike - S_T)+` for a put."""

    option = "european_option"
    features = (CALL, PUT)
    box = {
        "kind": OneOf(call=1, put=-1),
        "spot": (50, 150),
        "maturity": (0.004, 5),
        "rate": (-0.01, 0.08),
        "dividend": (0, 0.08),
        "vol": (0.05, 0.8),
        "strike": (100, 100),
    }
    noise_shape = (1,)
    scales_with, is_quoted_on_one_strike = ("strike", "spot"), True

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        drift = (p.rate - p.dividend - p.vol**2 / 2) * p.maturity
        final = p.spot * torch.exp(drift + p.vol * root(p.maturity) * w[0])
        return torch.exp(-p.rate * p.maturity) * torch.relu(p.kind * (final - p.strike))

    def exact(self, p: Parameters) -> Tensor:
        """A put is the call that swaps the asset and the strike."""
        asset = p.spot * torch.exp(-p.dividend * p.maturity)
        strike = p.strike * torch.exp(-p.rate * p.maturity)
        received = asset.where(p.kind > 0, strike)
        paid = strike.where(p.kind > 0, asset)
        return black_call(received, paid, root(p.vol**2 * p.maturity))
