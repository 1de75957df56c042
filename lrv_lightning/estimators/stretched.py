"""Importance sampling along one direction, for simulations whose noise comes from that tail."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lrv_lightning.estimators.terms import Encoding, Term
from lrv_lightning.estimators.weighted import Weighted
from lrv_lightning.kernels import Backend
from lrv_lightning.kernels.devices import constant_like
from lrv_lightning.products.base import Product

_STRETCH = 1.15  # more gains nothing on a call, and costs a bounded payoff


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
