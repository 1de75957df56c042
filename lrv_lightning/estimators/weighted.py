"""Points with a learned weight each, so that a few of them can cover the tails."""

import math

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.estimators.mean import Mean
from lrv_lightning.estimators.terms import Encoding, Term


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
