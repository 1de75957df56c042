"""The heat equation with a nonlinearity (section `MLP:example` of the paper)."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.parameters import numbered
from lrv_lightning.errors import choose, whole_number
from lrv_lightning.maths.functions import root
from lrv_lightning.products.semilinear import Semilinear

_REACH = 8  # times the ends of the box


def _allen_cahn(u: Tensor) -> Tensor:
    u = u.clamp(-4, 4)
    return u - u**3


def _bump(squared_radius: Any) -> Any:
    return 1 / (2 + 0.4 * squared_radius)


SOURCES = {"allen_cahn": _allen_cahn, "sine_gordon": torch.sin}


class SemilinearHeat(Semilinear):
    """The value solves `u_t = Laplacian u + source(u)` from `1 / (2 + 0.4 |x|^2)`.

    The Laplacian is the full one, as in the published test cases; the paper's example has half.
    """

    option = "semilinear_heat"
    formula = "finite differences in the radius, whose own small error is not counted"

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
    from lrv_lightning.maths.radial import solve_radial  # pricing never needs SciPy

    def source(u: np.ndarray) -> np.ndarray:
        return SOURCES[equation](torch.from_numpy(u)).numpy()  # type: ignore[operator]

    return solve_radial(dimension, lambda r: _bump(r * r), source, time, radius)
