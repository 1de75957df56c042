"""Importance sampling along one direction, for simulations whose noise comes from that tail."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrv_lightning.estimators.weighted import Weighted
from lrv_lightning.kernels import Backend
from lrv_lightning.products.base import Product

_STRETCH = 1.15  # more gains nothing on a call, and costs a bounded payoff


class Stretched(Weighted):
    """Points spread further along `direction`, and weighed back.

    The outermost point of a Sobol set stands for a whole tail. Here it has little weight.
    """

    def __init__(
        self, product: Product, M: int, backend: Backend, direction: Sequence[float]
    ) -> None:
        super().__init__(product, M, backend)
        self.direction = direction

    def from_normals(self, normals: Tensor) -> Tensor:
        unit = torch.nn.functional.normalize(normals.new_tensor(self.direction), dim=0)
        along = (normals @ unit)[..., None]
        points = torch.addcmul(normals, along, unit, value=_STRETCH - 1)
        return torch.cat([points, along.square() * ((1 - _STRETCH**2) / 2)], -1)
