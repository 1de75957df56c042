"""Points that each stand for a small Gaussian cloud, so that they can feel a jump."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend, Kernel
from lrv_lightning.compiler.backends.backend import constant_like
from lrv_lightning.compiler.graph import Trace
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError, choose
from lrv_lightning.domain import Parameters
from lrv_lightning.estimators.base import Estimator, refuse_level
from lrv_lightning.estimators.cloud_kernels import (
    MOMENTS,
    RULES,
    CloudKernels,
)
from lrv_lightning.estimators.directions import Basis, checked_count
from lrv_lightning.estimators.means import Mean, Stretched, Weighted
from lrv_lightning.estimators.terms import Compiled, Encoding, Term
from lrv_lightning.products.base import Product


class Cloud(Estimator):
    """The estimator averages the true payoff over M clouds `w + h V z`, by a formula in `z`.

    A sample is one of `points`, then its width `h`. The rows of `basis` are the columns of `V`.
    """

    option = "cloud"
    meaning_of_m = "clouds"
    estimates_price = True
    cloud_kernels: CloudKernels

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
        self.cloud_kernels = CloudKernels(
            self.points, self.rule, checked_count(directions, size), basis
        )
        self.basis = self.cloud_kernels.basis
        self.directions = "all" if directions == "all" else len(self.basis)

    @classmethod
    def suits(cls, product: Product) -> bool:
        return Mean.suits(product)

    def terms(self) -> list[Term]:
        """The integrand is the limit of no width. A cloud counts for as many points as it costs."""
        (term,) = self.points.layout.terms

        def limit(p: Parameters, sample: Tensor) -> Tensor:
            return term.integrand(p, sample[:-1].reshape(term.shape))

        evaluations = 2 ** max(round(math.log2(self.cloud_kernels.cost)), 0)
        encoding = _Spreading(term, self.basis, self.cloud_kernels.first_width(self.M))
        return [Term(limit, (term.coordinates + 1,), self.M, evaluations, encoding)]

    @cached_property
    def kernels(self) -> list[Kernel]:
        return [self.cloud_kernels.values]

    @cached_property
    def compiled(self) -> Compiled:
        return Compiled(self.layout, self.kernels, self.combine if self.weighted else None)

    @property
    def price_cost(self) -> float:
        return self.M * self.cloud_kernels.cost

    @property
    def variant(self) -> str:
        return self.rule

    def on_points(self) -> Estimator:
        return self.points

    def named_parts(self, samples: Tensor) -> dict[str, Tensor]:
        extras = 2 if self.weighted else 1  # any log weight, and then the width
        points = samples[:, :-extras].reshape(-1, *self.product.noise_shape)
        weights = {"log_weights": samples[:, -2].clone()} if self.weighted else {}
        return {"samples": points.clone(), **weights, "widths": samples[:, -1].clone()}

    def graphs(self) -> list[Trace]:
        return [self.cloud_kernels.graph()]

    def like(self, **changes: Any) -> Self:
        other = super().like(**changes)
        if changes.keys() <= {"M"}:  # a long path's graphs take seconds to make
            other.cloud_kernels = self.cloud_kernels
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
        if not self.cloud_kernels.is_exact or self.weighted or self.product.has_finer:
            return self.target(M, level)
        return self.like(M=max(M * self.M // self.layout.evaluations, 2))


class _Spreading(Encoding):
    """Points are drawn in along `V` as far as their clouds spread, so the variance stays 1."""

    def __init__(self, points: Term, basis: Basis, width: float) -> None:
        self.noise_shape, self._points = points.noise_shape, points.encoding
        self._basis, self._width = basis, width

    def from_normals(self, normals: Tensor) -> Tensor:
        samples = self._points.from_normals(normals)
        basis = constant_like(self._basis, normals)
        points, rest = samples.tensor_split([basis.shape[1]], -1)
        basis = torch.nn.functional.normalize(basis, dim=1) if self._width == 1 else basis
        points = points - (1 - math.sqrt(1 - self._width**2)) * (points @ basis.T) @ basis
        return torch.cat([points, rest, torch.full_like(points[..., :1], self._width)], -1)

    def tidy(self, samples: Tensor) -> Tensor:
        return torch.cat([self._points.tidy(samples[..., :-1]), samples[..., -1:]], -1)
