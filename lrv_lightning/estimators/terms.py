"""The sample means that an estimator adds up, their samples, and their kernels."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Kernel, Linearization
from lrv_lightning.compiler.tracing.tracer import Integrand
from lrv_lightning.domain import Domain, Parameters

Function = Callable[[Tensor], Tensor]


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


class Compiled:
    """Each term has one kernel. `combine` is None where the values are the summed means."""

    def __init__(self, layout: Layout, kernels: list[Kernel], combine: Function | None) -> None:
        self._layout, self.kernels, self.combine = layout, kernels, combine

    @property
    def backend_name(self) -> str:
        return "+".join(sorted({kernel.backend for kernel in self.kernels}))

    def start_compiling(self, jacobian: bool = False) -> None:
        for kernel in self.kernels:
            kernel.start_compiling(jacobian)

    def __call__(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns values (batch, k), differentiable in both arguments."""
        return self._values([kernel(params, block) for kernel, block in self._pairs(samples)])

    def bind(self, samples: Tensor) -> Function:
        """Returns the quickest function from `params` to values, for fixed samples."""
        return self._joined([x.bind(block) for x, block in self._pairs(samples.detach())])

    def bind_for_bumps(self, samples: Tensor) -> Function:
        """Does as `bind`, through each kernel's `bind_for_bumps`."""
        return self._joined([x.bind_for_bumps(block) for x, block in self._pairs(samples.detach())])

    def _joined(self, means: Sequence[Function]) -> Function:
        return lambda params: self._values([mean(params) for mean in means])

    def each(self, params: Tensor, blocks: Sequence[Tensor]) -> Tensor:
        """Returns values where each contract has its own (batch, count, coordinates) a term."""
        pairs = zip(self.kernels, blocks, strict=True)
        return self._values([kernel.each(params, block) for kernel, block in pairs])

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        """Returns values with their Jacobian, whose columns the layout can `unravel`."""
        terms = [kernel.linearize(params, block) for kernel, block in self._pairs(samples.detach())]
        means = _total([x.values for x in terms])
        jacobians = [x.jacobian for x in terms]
        jacobian = torch.cat(jacobians, 2) if len(terms) > 1 else jacobians[0]
        return Linearization(self._values([means]), self._chain(lambda: means, jacobian))

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns the derivative in the parameters, sample by sample: (batch, k, parameters)."""
        pairs = list(self._pairs(samples))
        slopes = _total([kernel.sensitivities(params, block) for kernel, block in pairs])
        return self._chain(lambda: _total([k.bind(block)(params) for k, block in pairs]), slopes)

    def _pairs(self, samples: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
        return zip(self.kernels, self._layout.split(samples), strict=True)

    def _values(self, means: list[Tensor]) -> Tensor:
        return self.combine(_total(means)) if self.combine else _total(means)

    def _chain(self, means: Callable[[], Tensor], slopes: Tensor) -> Tensor:
        """Carries derivatives of the means (batch, outputs, n) through `combine`."""
        if not self.combine:
            return slopes
        with torch.inference_mode(False):
            outer = torch.func.jacrev(lambda x: self._values([x]).sum(0))(means().clone())
        columns = outer.to(slopes.dtype).permute(2, 1, 0)[..., None]
        result = columns[0] * slopes[:, :1]
        for output in range(1, len(columns)):
            result.addcmul_(columns[output], slopes[:, output, None])
        return result


def _total(means: list[Tensor]) -> Tensor:
    return reduce(torch.add, means)
