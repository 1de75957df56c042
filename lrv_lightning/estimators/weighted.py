"""Points with a learned weight each, so that a few of them can cover the tails."""

import math

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.estimators.base import Term
from lrv_lightning.estimators.mean import Mean


class Weighted(Mean):
    """`sum(weight * payoff(p, w)) / sum(weight)`. A sample is a point, then its log weight."""

    option = "weighted"
    meaning_of_m = "weighted sample points"

    def terms(self) -> list[Term]:
        return [Term(self._weighted, (math.prod(self.product.noise_shape) + 1,), self.M)]

    def _weighted(self, p: Parameters, sample: Tensor) -> Tensor:
        weight = sample[-1].exp()
        value = self.payoff(p, sample[:-1].reshape(self.product.noise_shape))
        return torch.stack([weight * value, weight])

    def combine(self, means: Tensor) -> Tensor:
        return means[:, :-1] / means[:, -1:]

    @property
    def noise_shapes(self) -> list[tuple[int, ...]]:
        return [self.product.noise_shape]

    def from_normals(self, normals: Tensor) -> Tensor:
        """A widened set with its density ratios. More dimensions bear less widening."""
        extra_variance = 1 / normals.shape[-1]
        log_weights = -extra_variance / 2 * normals.square().sum(-1, keepdim=True)
        return self.tidy(torch.cat([normals * math.sqrt(1 + extra_variance), log_weights], -1))

    def tidy(self, samples: Tensor) -> Tensor:
        """The weights sum to one."""
        return torch.cat([samples[..., :-1], samples[..., -1:].log_softmax(-2)], -1)
