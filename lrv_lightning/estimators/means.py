"""Means of the payoff itself: plain (`sect:MC` of the paper), antithetic, and weighted."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend, Kernel
from lrv_lightning.compiler.backends.backend import constant_like
from lrv_lightning.compiler.graph import Trace
from lrv_lightning.core.caching import cached_property
from lrv_lightning.domain import Parameters
from lrv_lightning.estimators.base import Estimator, refuse_level
from lrv_lightning.estimators.terms import Encoding, Term
from lrv_lightning.products.base import Product

_STRETCH = 1.15  # more gains nothing on a call, and costs a bounded payoff


class Mean(Estimator):
    """The estimator's value is `mean(payoff(p, w))` over M points."""

    option = "mc"
    estimates_price = True

    @classmethod
    def suits(cls, product: Product) -> bool:
        return type(product).payoff is not Product.payoff

    def terms(self) -> list[Term]:
        return [Term(self.payoff, self.product.noise_shape, self.M)]

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        """Calls the payoff on copies, since it may change them and run twice on one sample."""
        result = self.product.payoff(copy(p), w.clone())
        return self.product.as_number(p, result).to(w.dtype)

    @cached_property
    def kernels(self) -> list[Kernel]:
        domain = self.product.domain
        if type(self) is not Mean or not (recurrence := self.product.as_recurrence(domain)):
            return super().kernels
        integrand = self.layout.terms[0].on_vectors(domain)
        return [self.backend.looped(recurrence, integrand, domain.centre)]

    def graph(self) -> Trace:
        """Returns a fresh graph of one sample's work. Raises `Untraceable`."""
        return self.graphs()[0]

    def target(self, M: int, level: int | None) -> Estimator:
        refuse_level(self, level)
        return Mean(self.product.true_product(), M, self.backend)


class Antithetic(Mean):
    """The estimator's value is `mean((payoff(p, w) + payoff(p, -w)) / 2)` over M points."""

    option = "antithetic"
    meaning_of_m = "antithetic pairs"

    def terms(self) -> list[Term]:
        return [Term(self._pair, self.product.noise_shape, self.M, evaluations=2)]

    def _pair(self, p: Parameters, w: Tensor) -> Tensor:
        return (self.payoff(p, w) + self.payoff(p, -w)) / 2


class Widened(Encoding):
    """This encoding widens a set and gives its density ratios. More dimensions bear less of it."""

    def __init__(self, noise_shape: tuple[int, ...]) -> None:
        self.noise_shape = noise_shape

    def from_normals(self, normals: Tensor) -> Tensor:
        extra_variance = 1 / normals.shape[-1]
        log_weights = -extra_variance / 2 * normals.square().sum(-1, keepdim=True)
        return self.tidy(torch.cat([normals * math.sqrt(1 + extra_variance), log_weights], -1))

    def tidy(self, samples: Tensor) -> Tensor:
        """Returns the samples with weights that sum to one."""
        return torch.cat([samples[..., :-1], samples[..., -1:].log_softmax(-2)], -1)


class Weighted(Mean):
    """The estimator's value is `sum(weight * payoff(p, w)) / sum(weight)`.

    A sample is a point, then its log weight.
    """

    option = "weighted"
    meaning_of_m = "weighted sample points"

    def terms(self) -> list[Term]:
        shape = self.product.noise_shape
        return [Term(self._weighted, (math.prod(shape) + 1,), self.M, encoding=Widened(shape))]

    def _weighted(self, p: Parameters, sample: Tensor) -> Tensor:
        weight = sample[-1].exp()
        value = self.payoff(p, sample[:-1].reshape(self.product.noise_shape))
        return torch.stack([weight * value, weight])

    def combine(self, means: Tensor) -> Tensor:
        return means[:, :-1] / means[:, -1:]


class Stretched(Weighted):
    """This estimator spreads points further along `direction`, and weighs them back.

    The outermost point of a Sobol set stands for a whole tail. Here it has little weight.
    """

    def __init__(
        self, product: Product, M: int, backend: Backend, direction: Sequence[float]
    ) -> None:
        super().__init__(product, M, backend)
        self.direction = direction

    def terms(self) -> list[Term]:
        encoding = _Stretching(self.product.noise_shape, self.direction)
        return [replace(term, encoding=encoding) for term in super().terms()]


class _Stretching(Encoding):
    def __init__(self, noise_shape: tuple[int, ...], direction: Sequence[float]) -> None:
        self.noise_shape, self._direction = noise_shape, direction

    def from_normals(self, normals: Tensor) -> Tensor:
        unit = torch.nn.functional.normalize(constant_like(self._direction, normals), dim=0)
        along = (normals @ unit)[..., None]
        points = torch.addcmul(normals, along, unit, value=_STRETCH - 1)
        return torch.cat([points, along.square() * ((1 - _STRETCH**2) / 2)], -1)
