"""Products that solve a semilinear PDE (`MLP:example` of the paper), and so are no expectation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.core.errors import choose, whole_number
from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import numbered
from lrv_lightning.products.base import Product
from lrv_lightning.products.recipe import Recipe

_REACH = 8  # times the ends of the box


class Semilinear(Product):
    """The price is `u(p.time, x)`, the solution of a semilinear equation.

    That is `u(t, x) = E[terminal(X_t)] + integral of E[source(u(t - s, X_s))] ds`.

    Time counts down to the terminal condition. `noise_shape` is that of one `move`. States may
    carry leading axes.
    """

    def start(self, p: Parameters) -> Tensor:
        raise NotImplementedError

    def move(self, p: Parameters, x: Tensor, duration: Tensor, w: Tensor) -> Tensor:
        """Returns the state (..., dimension) after `duration` (..., 1)."""
        raise NotImplementedError

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        raise NotImplementedError

    def source(self, u: Tensor) -> Tensor:
        raise NotImplementedError


def _allen_cahn(u: Tensor) -> Tensor:
    u = u.clamp(-4, 4)
    return u - u**3


def _bump(squared_radius: Any) -> Any:
    return 1 / (2 + 0.4 * squared_radius)


SOURCES = {"allen_cahn": _allen_cahn, "sine_gordon": torch.sin}


class SemilinearHeat(Semilinear):
    """The value solves `u_t = Laplacian u + source(u)` from `1 / (2 + 0.4 |x|^2)`.

    The Laplacian is the full one, as in the published test cases; the paper's example has half.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> SemilinearHeat(dimension=3).noise_shape
    (3,)
    """

    option = "semilinear_heat"
    formula = "finite differences in the radius, whose own small error is not counted"
    recipe = Recipe(proposal="mlp", use_formula=False)

    def __init__(
        self, dimension: int = 10, equation: str = "allen_cahn", domain: Ranges | None = None
    ) -> None:
        self.dimension = whole_number("problem.dimension", dimension, 1, 1000)
        self.equation = equation
        self._source = choose("problem.equation", equation, SOURCES)
        self.box = {"time": (0.1, 1), **numbered("x", self.dimension, (-0.5, 0.5))}
        self.noise_shape = (self.dimension,)
        super().__init__(domain)

    def start(self, p: Parameters) -> Tensor:
        return p.x

    def move(self, p: Parameters, x: Tensor, duration: Tensor, w: Tensor) -> Tensor:
        return x + root(2 * duration) * w

    def terminal(self, p: Parameters, x: Tensor) -> Tensor:
        return _bump(x.square().sum(-1))

    def source(self, u: Tensor) -> Tensor:
        return self._source(u)  # type: ignore[operator]

    def exact(self, p: Parameters) -> Tensor:
        """The solution is radial, so finite differences in one dimension give it.

        Their work grows with time and radius, so far beyond the box the value is NaN.
        """
        time = p.time.cpu().numpy()
        radius = p.x.norm(dim=-1).cpu().numpy()
        farthest = _REACH * max(abs(self.domain.low).max(), abs(self.domain.high).max(), 1)
        is_near = (time <= farthest) & (radius <= farthest * math.sqrt(self.dimension))
        extent = (2 ** math.ceil(math.log2(x[is_near].max(initial=1))) for x in (time, radius))
        values = _solution(self.dimension, self.equation, *extent).ev(time, radius)
        return p.time.new_tensor(np.where(is_near, values, np.nan))


@lru_cache(maxsize=8)
def _solution(dimension: int, equation: str, time: float, radius: float) -> Any:
    from lrv_lightning.products.radial import solve_radial

    def source(u: np.ndarray) -> np.ndarray:
        return SOURCES[equation](torch.from_numpy(u)).numpy()  # type: ignore[operator]

    return solve_radial(dimension, lambda r: _bump(r * r), source, time, radius)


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
    """The assets are independent geometric Brownian motions, each with its own drift and vol.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> SemilinearBlackScholes(dimension=3).noise_shape
    (3,)
    """

    option = "semilinear_black_scholes"
    recipe = Recipe(proposal="mlp")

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
