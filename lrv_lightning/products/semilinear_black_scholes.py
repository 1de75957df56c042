"""The Black-Scholes equation with a nonlinearity (section `MLP:example` of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.parameters import numbered
from lrv_lightning.errors import choose, whole_number
from lrv_lightning.maths.functions import root
from lrv_lightning.products.semilinear import Semilinear


@dataclass(frozen=True)
class _Equation:
    terminal: Callable[[Tensor], Tensor]
    source: Callable[[Tensor], Tensor]
    ranges: Ranges


def _default_risk(u: Tensor) -> Tensor:
    """A third is lost at default, whose intensity falls from 0.2 at 50 to 0.02 at 70."""
    intensity = 0.2 - 0.009 * (u.clamp(50, 70) - 50)
    return -intensity * u / 3 - 0.02 * u


EQUATIONS = {
    "default_risk": _Equation(  # Han, Jentzen and E, 2018
        lambda x: x.amin(-1),
        _default_risk,
        {"spot": (90, 110), "drift": (0, 0.04), "vol": (0.15, 0.25)},
    ),
    "log_norm": _Equation(  # Becker et al., arXiv 2005.10206
        lambda x: torch.log((1 + x.square().sum(-1)) / 2),
        lambda u: u / (1 + u * u),
        {"spot": (45, 55), "drift": (0.9, 1.1), "vol": (0.9, 1.1)},
    ),
}


class SemilinearBlackScholes(Semilinear):
    """The assets are independent geometric Brownian motions, each with its own drift and vol."""

    option = "semilinear_black_scholes"

    def __init__(
        self, dimension: int = 10, equation: str = "default_risk", domain: Ranges | None = None
    ) -> None:
        self.dimension = whole_number("problem.dimension", dimension, 1, 1000)
        self.equation = equation
        box = {"time": (0.1, 1)}
        for stem, ends in choose("problem.equation", equation, EQUATIONS).ranges.items():
            box |= numbered(stem, self.dimension, ends)  # type: ignore[arg-type]
        self.box, self.noise_shape = box, (self.dimension,)
        super().__init__(domain)

    def start(self, p: Parameters) -> Tensor:
        return p.spot

    def move(self, p: Parameters, x: Tensor, duration: Tensor, w: Tensor) -> Tensor:
        return x * torch.exp((p.drift - p.vol**2 / 2) * duration + p.vol * root(duration) * w)

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        return EQUATIONS[self.equation].terminal(x)

    def source(self, u: Tensor) -> Tensor:
        return EQUATIONS[self.equation].source(u)
