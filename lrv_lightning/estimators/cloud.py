"""Points that each stand for a small Gaussian cloud, so that they can feel a jump."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.estimators.base import Estimator, Term
from lrv_lightning.estimators.cloud_kernels import CloudKernels
from lrv_lightning.estimators.directions import Basis, checked_count
from lrv_lightning.estimators.mean import Mean
from lrv_lightning.estimators.stretched import Stretched
from lrv_lightning.estimators.weighted import Weighted
from lrv_lightning.kernels import Backend, Kernel
from lrv_lightning.products.base import Product

LEAST_WIDTH = 0.02


class Cloud(Estimator):
    """The mean over M clouds `w + h V z` of the true payoff, averaged over normal `z` by a formula.

    A sample is one of `points`, then its width `h`. The rows of `basis` are the columns of `V`.
    """

    option = "cloud"
    meaning_of_m = "clouds"
    estimates_price = True

    def __init__(
        self,
        product: Product,
        M: int,
        backend: Backend,
        directions: int | str | None = None,
        weighted: bool | None = None,
        basis: Basis | None = None,
    ) -> None:
        super().__init__(product, M, backend)
        if not isinstance(weighted, bool | None):
            raise LrvError(f"proposal.weighted={weighted} is not allowed: use true or false.")
        self.weighted, self._size = bool(weighted), math.prod(product.noise_shape)
        self.points = (Weighted if weighted else Mean)(product.unsmoothed(), M, backend)
        self.averages = CloudKernels(self.points, checked_count(directions, self._size), basis)
        self.basis = self.averages.basis
        self.directions = "all" if directions == "all" else len(self.basis)

    @classmethod
    def suits(cls, product: Product) -> bool:
        return Mean.suits(product)

    def terms(self) -> list[Term]:
        """The integrand is the limit of no width. `kernels` run the clouds."""
        (term,) = self.points.parts
        return [
            Term(
                lambda p, sample: term.integrand(p, sample[:-1].reshape(term.shape)),
                (term.coordinates + 1,),
                self.M,
            )
        ]

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [self.averages.values]

    def derivatives(self, params: Tensor, samples: Tensor) -> Tensor:
        """(batch, 1, ...): the slope in each parameter, then the curvature in each spot."""
        return self.combine(self.averages.derivatives.bind(samples)(params))[:, None]

    def like(self, **changes: Any) -> Self:
        other = super().like(**changes)
        if changes.keys() <= {"M"}:  # a long path's graphs take seconds to make
            other.averages = self.averages
        return other

    def combine(self, means: Tensor) -> Tensor:
        return self.points.combine(means)

    def _chain(self, means: Callable[[], Tensor], slopes: Tensor) -> Tensor:
        return self.points._chain(means, slopes)

    def target(self, M: int, level: int | None) -> Estimator:
        self.refuse_level(level)
        return Stretched(self.points.product, M, self.backend, self.basis[0])

    def rivals(self) -> list[Estimator]:
        return Mean(self.product, self.evaluations, self.backend).rivals()

    @property
    def evaluations(self) -> int:
        """As many plain ones as would take the same arithmetic."""
        return self.M * self.averages.cost

    @property
    def noise_shapes(self) -> list[tuple[int, ...]]:
        return [self.product.noise_shape]

    def from_normals(self, normals: Tensor) -> Tensor:
        """Drawn in along `V` by as much as the clouds spread, so that the variance stays 1."""
        width, basis = self.first_width, normals.new_tensor(self.basis)
        samples = self.points.from_normals(normals)
        points, rest = samples[..., : self._size], samples[..., self._size :]
        points = points - (1 - math.sqrt(1 - width**2)) * (points @ basis.T) @ basis
        return torch.cat([points, rest, torch.full_like(points[..., :1], width)], -1)

    def tidy(self, samples: Tensor) -> Tensor:
        return torch.cat([self.points.tidy(samples[..., :-1]), samples[..., -1:]], -1)

    @cached_property
    def first_width(self) -> float:
        """Narrower where the points lie closer."""
        return max(0.35 * min(256 / self.M, 1) ** 0.2 / (2 if self._size == 1 else 1), LEAST_WIDTH)
