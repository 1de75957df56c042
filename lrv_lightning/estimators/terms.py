"""The sample means that an estimator adds up, and how their samples lie in one tensor."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.domain import Domain, Parameters
from lrv_lightning.graph.tracing.tracer import Integrand


class Encoding:
    """An encoding makes untrained samples of standard normals. This one leaves them as they are."""

    noise_shape: tuple[int, ...] | None = None  # if it is not the sample's own

    def from_normals(self, normals: Tensor) -> Tensor:
        """Maps normals to samples, which are both (..., count, coordinates)."""
        return normals

    def tidy(self, samples: Tensor) -> Tensor:
        """Returns equivalent samples in the form that is saved."""
        return samples


@dataclass(frozen=True)
class Term:
    """A term is the mean of `integrand(p, w)` over `count` samples `w`, each of this `shape`.

    The integrand gets one contract and one sample, and returns a number or a vector.

    >>> Term(lambda p, w: (p.spot + w.sum()).relu(), shape=(12,), count=256).coordinates
    12
    """

    integrand: Callable[[Parameters, Tensor], Tensor]
    shape: tuple[int, ...]
    count: int
    evaluations: int = 1  # of the payoff, for one sample
    encoding: Encoding = Encoding()  # noqa: RUF009

    @property
    def coordinates(self) -> int:
        return math.prod(self.shape)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.shape if self.encoding.noise_shape is None else self.encoding.noise_shape

    def on_vectors(self, domain: Domain) -> Integrand:
        """Returns the integrand as a kernel takes it."""

        def integrand(contract: Tensor, sample: Tensor) -> Tensor:
            value = self.integrand(domain.view(contract), sample.reshape(self.shape))
            return value.reshape(-1).to(sample.dtype)

        return integrand


class Layout:
    """All samples live in one tensor: (count, *shape) for one term, and flat for several."""

    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms
        self._sizes = [term.count * term.coordinates for term in terms]
        self.numbers = sum(self._sizes)
        self.shape = (terms[0].count, *terms[0].shape) if len(terms) == 1 else (self.numbers,)
        self.evaluations = sum(term.count * term.evaluations for term in terms)  # for a price
        self.noise_shapes = [term.noise_shape for term in terms]

    def split(self, samples: Tensor) -> list[Tensor]:
        """Returns the samples of each term, as (count, coordinates)."""
        blocks = samples.flatten().split(self._sizes)
        return [block.view(term.count, -1) for block, term in zip(blocks, self.terms, strict=True)]

    def join(self, blocks: Sequence[Tensor]) -> Tensor:
        return torch.cat([block.flatten() for block in blocks]).view(self.shape)

    def unravel(self, columns: Tensor) -> Tensor:
        """Returns a row of a Jacobian, in the samples' order."""
        return self.join([block.view(block.T.shape).T for block in self.split(columns)])

    def from_normals(self, blocks: Sequence[Tensor]) -> list[Tensor]:
        return [term.encoding.from_normals(x) for term, x in zip(self.terms, blocks, strict=True)]

    def tidy(self, samples: Tensor) -> Tensor:
        blocks = zip(self.terms, self.split(samples), strict=True)
        return self.join([term.encoding.tidy(block) for term, block in blocks])
