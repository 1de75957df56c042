"""Points that each stand for a small Gaussian cloud, so that they can feel a jump."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.domain import Parameters
from lrv_lightning.errors import LrvError, choose
from lrv_lightning.estimators.base import Estimator, refuse_level
from lrv_lightning.estimators.cloud_kernels import (
    MOMENTS,
    PIECES,
    PIECES_WIDTH,
    RULES,
    CloudKernels,
)
from lrv_lightning.estimators.compiled import Compiled
from lrv_lightning.estimators.directions import Basis, checked_count
from lrv_lightning.estimators.mean import Mean
from lrv_lightning.estimators.stretched import Stretched
from lrv_lightning.estimators.terms import Encoding, Term
from lrv_lightning.estimators.weighted import Weighted
from lrv_lightning.kernels import Backend, Kernel
from lrv_lightning.products.base import Product

LEAST_WIDTH = 0.02
_MOMENTS_WIDTH = 0.35  # at the start, for up to 256 clouds


class Cloud(Estimator):
    """The estimator averages the true payoff over M clouds `w + h V z`, by a formula in `z`.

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
        rule: str | None = None,
    ) -> None:
        super().__init__(product, M, backend)
        if not isinstance(weighted, bool | None):
            raise LrvError(f"proposal.weighted={weighted} is not allowed: use true or false.")
        self.weighted = bool(weighted)
        size = math.prod(product.noise_shape)
        self.points = (Weighted if weighted else Mean)(product.unsmoothed(), M, backend)
        self.rule = choose("proposal.rule", rule or MOMENTS, {x: x for x in RULES})
        self.averages = CloudKernels(self.points, self.rule, checked_count(directions, size), basis)
        self.basis = self.averages.basis
        self.directions = "all" if directions == "all" else len(self.basis)

    @property
    def first_width(self) -> float:
        """The first width is narrower where points lie closer, and 1 where that is exact."""
        if self.averages.is_exact:
            return 1.0
        is_one_dimensional = math.prod(self.product.noise_shape) == 1
        closeness = min(256 / self.M, 1) ** 0.2 / (2 if is_one_dimensional else 1)
        return max(
            (PIECES_WIDTH if self.rule == PIECES else _MOMENTS_WIDTH) * closeness, LEAST_WIDTH
        )

    @classmethod
    def suits(cls, product: Product) -> bool:
        return Mean.suits(product)

    def terms(self) -> list[Term]:
        """The integrand is the limit of no width. A cloud counts for as many points as it costs."""
        (term,) = self.points.layout.terms

        def limit(p: Parameters, sample: Tensor) -> Tensor:
            return term.integrand(p, sample[:-1].reshape(term.shape))

        evaluations = 2 ** max(round(math.log2(self.averages.cost)), 0)
        encoding = _Spreading(term, self.basis, self.first_width)
        return [Term(limit, (term.coordinates + 1,), self.M, evaluations, encoding)]

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [self.averages.values]

    @cached_property
    def compiled(self) -> Compiled:
        return Compiled(self.layout, self.kernels, self.combine if self.weighted else None)

    def like(self, **changes: Any) -> Self:
        other = super().like(**changes)
        if changes.keys() <= {"M"}:  # a long path's graphs take seconds to make
            other.averages = self.averages
        return other

    def combine(self, means: Tensor) -> Tensor:
        return self.points.combine(means)

    def target(self, M: int, level: int | None) -> Estimator:
        refuse_level(self, level)
        if self.product.has_finer:  # whose noise has other directions
            return Mean(self.product.true_product(), M, self.backend)
        return Stretched(self.points.product, M, self.backend, self.basis[0])

    def training_target(self, M: int, level: int | None) -> Estimator:
        """Exact pieces have far less noise than the points that their arithmetic would buy."""
        refuse_level(self, level)
        if not self.averages.is_exact or self.weighted or self.product.has_finer:
            return self.target(M, level)
        return self.like(M=max(M * self.M // self.layout.evaluations, 2))


class _Spreading(Encoding):
    """Points are drawn in along `V` as far as their clouds spread, so the variance stays 1."""

    def __init__(self, points: Term, basis: Basis, width: float) -> None:
        self.noise_shape, self._points = points.noise_shape, points.encoding
        self._basis, self._width = basis, width

    def from_normals(self, normals: Tensor) -> Tensor:
        samples = self._points.from_normals(normals)
        basis = normals.new_tensor(self._basis)
        points, rest = samples.tensor_split([basis.shape[1]], -1)
        basis = torch.nn.functional.normalize(basis, dim=1) if self._width == 1 else basis
        points = points - (1 - math.sqrt(1 - self._width**2)) * (points @ basis.T) @ basis
        return torch.cat([points, rest, torch.full_like(points[..., :1], self._width)], -1)

    def tidy(self, samples: Tensor) -> Tensor:
        return torch.cat([self._points.tidy(samples[..., :-1]), samples[..., -1:]], -1)
