"""The paper's stochastic Lorenz equation (`simul:Lorentz`), and an Ornstein-Uhlenbeck process."""

import torch
from torch import Tensor

from lrv_lightning.core.errors import whole_number
from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import NON_NEGATIVE, USUAL_MEANINGS, numbered
from lrv_lightning.products.diffusion import Diffusion
from lrv_lightning.products.recipe import Recipe, gauss_newton


class Lorenz(Diffusion):
    """The value is the mean squared norm after 25 steps of Heun's scheme.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> Lorenz().noise_shape
    (25, 3)
    """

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
    recipe = Recipe(
        M=256,
        steps=1000,
        edge_share=0,
        target_ratio=4,
        least_target=1024,
        finer_targets=False,  # two Euler levels differ by far more than this little noise can undo
        tuning=gauss_newton(0.3, 1e-4, 0.9),
    )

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


class OrnsteinUhlenbeck(Diffusion):
    """The value is the mean squared norm of `dX = -X dt + sigma dW`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> OrnsteinUhlenbeck(dimension=3).noise_shape
    (3,)
    """

    option = "ornstein_uhlenbeck"
    meanings = USUAL_MEANINGS | {"sigma": NON_NEGATIVE}
    recipe = Recipe(M=256, steps=500, tuning=gauss_newton(0.3, 0.01, 0.9))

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
