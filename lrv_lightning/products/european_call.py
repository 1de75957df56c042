"""The Black-Scholes call (section `simul:BS1` of the paper)."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.features import CALL
from lrv_lightning.maths.functions import black_call, root
from lrv_lightning.products.diffusion import Diffusion


class EuropeanCall(Diffusion):
    """The call pays `(S_T - strike)+`."""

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
