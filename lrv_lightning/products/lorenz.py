"""The stochastic Lorenz equation (section `simul:Lorentz` of the paper)."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.domain.parameters import NON_NEGATIVE, USUAL_MEANINGS, numbered
from lrv_lightning.maths.functions import root
from lrv_lightning.products.diffusion import Diffusion


class Lorenz(Diffusion):
    """The value is the mean squared norm after 25 steps of Heun's scheme."""

    option = "lorenz"
    box = {
        "time": (0.01, 1),
        "alpha1": (9, 11),
        "alpha2": (13, 15),
        "alpha3": (1, 2),
        **numbered("beta", 3, (0.05, 0.25)),
        "x1": (0.5, 2.5),
        "x2": (8, 10),
        "x3": (10, 12),
    }
    noise_shape = (25, 3)
    meanings = USUAL_MEANINGS | {"beta": NON_NEGATIVE}
    fewest_steps = 16
    dtype = torch.float64  # values near 200 are learned to less than float32 resolves

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        step, x = p.time / len(w), self.start(p)
        for noise in w * (root(step) * p.beta):
            slope, moved = self.drift(p, x), x + noise
            x = moved + step / 2 * (slope + self.drift(p, moved + step * slope))
        return self.terminal(p, x)

    def start(self, p: Parameters) -> Tensor:
        return p.x

    def drift(self, p: Parameters, x: Tensor) -> Tensor:
        a, b, c = x
        return torch.stack([p.alpha1 * (b - a), (p.alpha2 - c) * a - b, a * b - p.alpha3 * c])

    def diffusion(self, p: Parameters, x: Tensor) -> Tensor:
        return p.beta

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        return x.square().sum()
