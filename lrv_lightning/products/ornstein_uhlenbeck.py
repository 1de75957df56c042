"""The Ornstein-Uhlenbeck process, whose formula tells a scheme's error from the samples'."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.parameters import NON_NEGATIVE, USUAL_MEANINGS, numbered
from lrv_lightning.errors import whole_number
from lrv_lightning.maths.functions import root
from lrv_lightning.products.diffusion import Diffusion


class OrnsteinUhlenbeck(Diffusion):
    """The value is the mean squared norm of `dX = -X dt + sigma dW`."""

    option = "ornstein_uhlenbeck"
    meanings = USUAL_MEANINGS | {"sigma": NON_NEGATIVE}

    def __init__(self, dimension: int = 2, domain: Ranges | None = None) -> None:
        self.dimension = size = whole_number("problem.dimension", dimension, 1, 1000)
        start = numbered("x", size, (-1, 1))
        sigma = numbered("sigma", size, (0.1, 1))
        self.box = {"time": (0.1, 1), **start, **sigma}
        self.noise_shape = (size,)
        super().__init__(domain)

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        decay = torch.exp(-p.time)
        return self.terminal(p, decay * p.x + p.sigma * root((1 - decay**2) / 2) * w)

    def exact(self, p: Parameters) -> Tensor:
        decay = torch.exp(-2 * p.time)
        return decay * p.x.square().sum(-1) + (1 - decay) / 2 * p.sigma.square().sum(-1)

    def start(self, p: Parameters) -> Tensor:
        return p.x

    def drift(self, p: Parameters, x: Tensor) -> Tensor:
        return -x

    def diffusion(self, p: Parameters, x: Tensor) -> Tensor:
        return p.sigma

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        return x.square().sum()
