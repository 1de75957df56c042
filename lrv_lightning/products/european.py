"""European options under Black-Scholes: the paper's call (`simul:BS1`), and a listed chain's."""

import torch
from torch import Tensor

from lrv_lightning.domain import OneOf, Parameters
from lrv_lightning.domain.functions import black_call, root
from lrv_lightning.products.base import Product
from lrv_lightning.products.diffusion import Diffusion
from lrv_lightning.products.features import CALL, PUT
from lrv_lightning.products.recipe import Recipe, gauss_newton


class EuropeanCall(Diffusion):
    """The call pays `(S_T - strike)+`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> EuropeanCall().noise_shape
    (1,)
    """

    option = "european_call"
    features = (CALL,)
    box = {
        "spot": (90, 110),
        "maturity": (0.01, 1),
        "rate": (-0.1, 0.1),
        "vol": (0.01, 0.5),
        "strike": (90, 110),
    }
    noise_shape = (1,)
    scales_with = ("strike", "spot")
    clock = "maturity"
    recipe = Recipe(steps=3000, batch_size=256, edge_share=0, tuning=gauss_newton(0.3, 0.01, 0.9))

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        drift = (p.rate - p.vol**2 / 2) * p.maturity
        return self.terminal(p, p.spot * torch.exp(drift + p.vol * root(p.maturity) * w))

    def exact(self, p: Parameters) -> Tensor:
        strike = p.strike * torch.exp(-p.rate * p.maturity)
        return black_call(p.spot, strike, root(p.vol**2 * p.maturity))

    def start(self, p: Parameters) -> Tensor:
        return p.spot[None]

    def drift(self, p: Parameters, x: Tensor) -> Tensor:
        return p.rate * x

    def diffusion(self, p: Parameters, x: Tensor) -> Tensor:
        return p.vol * x

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        return torch.exp(-p.rate * p.maturity) * torch.relu(x[0] - p.strike)


class EuropeanOption(Product):
    """The option pays `(S_T - strike)+` for a call, and `(strike - S_T)+` for a put.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> EuropeanOption().noise_shape
    (1,)
    """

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
    recipe = Recipe(proposal="cloud", options={"weighted": True}, M=256, steps=4000)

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
