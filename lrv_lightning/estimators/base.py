"""An estimator: a sum of sample means, as a function of the contract and of its samples."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from lrv_lightning.component import Component
from lrv_lightning.domain import Domain, Parameters
from lrv_lightning.errors import LrvError
from lrv_lightning.graph.tracer import Integrand
from lrv_lightning.kernels import Backend, Kernel, Linearization
from lrv_lightning.products.base import Product


@dataclass(frozen=True)
class Term:
    """The mean of `integrand(p, w)` over `count` samples `w`, each of this `shape`."""

    integrand: Callable[[Parameters, Tensor], Tensor]
    shape: tuple[int, ...]
    count: int
    evaluations: int = 1  # of the payoff, for one sample

    @property
    def coordinates(self) -> int:
        return math.prod(self.shape)

    def on_vectors(self, domain: Domain) -> Integrand:
        """The integrand as a kernel takes it."""

        def integrand(contract: Tensor, sample: Tensor) -> Tensor:
            value = self.integrand(domain.view(contract), sample.reshape(self.shape))
            return value.reshape(-1).to(sample.dtype)

        return integrand


class Estimator(Component):
    """`combine` of the sum of the means of `terms`: the paper's `Psi(p, theta)`.

    All samples live in one tensor: (count, *shape) for one term, and flat for several. Arguments
    that a subclass's constructor adds are its settings, kept under the same names.
    """

    common_arguments = ("product", "M", "backend")
    meaning_of_m: ClassVar[str] = "sample points"
    estimates_price: ClassVar[bool] = False  # so that the product's formula can judge it

    def __init__(self, product: Product, M: int, backend: Backend) -> None:
        self.product, self.M, self.backend = product, M, backend

    def terms(self) -> list[Term]:
        raise NotImplementedError

    def combine(self, means: Tensor) -> Tensor:
        """From means (batch, outputs) to values (batch, k)."""
        return means

    def cost(self, values: Tensor, targets: Tensor) -> Tensor:
        """What training lowers, for each contract: (batch,)."""
        return (values - targets).square().sum(1)

    @property
    def is_least_squares(self) -> bool:
        return type(self).cost is Estimator.cost

    @classmethod
    def suits(cls, product: Product) -> bool:
        return True

    def target(self, M: int, level: int | None) -> "Estimator":
        """The larger or finer estimator whose expectation this one should learn."""
        self.refuse_level(level)
        return self.like(M=M, product=self.product.unsmoothed())

    def enlarged(self, ratio: int) -> int:
        """The M at which the same scheme has this many times the samples."""
        return self.M * ratio

    def target_size(self, ratio: int) -> int:
        """The M of a target that is about this many times as large."""
        return self.enlarged(ratio)

    def rivals(self) -> list["Estimator"]:
        """What else an expert could run, untrained, at the same cost. Plain Monte Carlo first."""
        if not (width := self.product.smoothing):
            return [self]
        return [*(self.like(product=self.product.with_smoothing(x)) for x in (0, width / 3)), self]

    def scheme(self) -> str | None:
        """The discretisation that this estimator adds to the product's own, in words."""
        return None

    @property
    def noise_shapes(self) -> list[tuple[int, ...]]:
        """The standard normals that one sample of each term is made of."""
        return [term.shape for term in self.parts]

    def from_normals(self, normals: Tensor) -> Tensor:
        """The samples (..., count, coordinates) of a term, from such normals."""
        return normals

    def tidy(self, samples: Tensor) -> Tensor:
        """Equivalent samples in the form that is saved."""
        return samples

    def like(self, **changes: Any) -> Self:
        shared: dict[str, Any] = {"product": self.product, "M": self.M, "backend": self.backend}
        return type(self)(**shared | self.settings | changes)

    def refuse_level(self, level: int | None) -> None:
        if level is not None:
            raise LrvError(
                f"reference.level={level}: proposal={self.title} has no levels. Omit it."
            )

    @cached_property
    def parts(self) -> list[Term]:
        return self.terms()

    @property
    def evaluations(self) -> int:
        """How many times a price evaluates the payoff."""
        return sum(term.count * term.evaluations for term in self.parts)

    @property
    def numbers(self) -> int:
        return sum(term.count * term.coordinates for term in self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        first = self.parts[0]
        return (first.count, *first.shape) if len(self.parts) == 1 else (self.numbers,)

    @cached_property
    def kernels(self) -> list[Kernel]:
        domain, centre = self.product.domain, self.product.domain.centre
        return [
            self.backend.kernel(term.on_vectors(domain), centre, centre.new_zeros(term.coordinates))
            for term in self.parts
        ]

    @property
    def backend_name(self) -> str:
        return "+".join(sorted({kernel.backend for kernel in self.kernels}))

    @property
    def is_all_built_in(self) -> bool:
        """Else a user's code runs in the kernels."""
        return self.is_built_in and self.product.is_built_in

    def split(self, samples: Tensor) -> list[Tensor]:
        """The samples of each term, as (count, coordinates)."""
        blocks = samples.flatten().split([term.count * term.coordinates for term in self.parts])
        return [block.view(term.count, -1) for block, term in zip(blocks, self.parts, strict=True)]

    def join(self, blocks: Sequence[Tensor]) -> Tensor:
        return torch.cat([block.flatten() for block in blocks]).view(self.shape)

    def __call__(self, params: Tensor, samples: Tensor) -> Tensor:
        """Values (batch, k), differentiable in both arguments."""
        pairs = zip(self.kernels, self.split(samples), strict=True)
        return self.combine(_total([kernel(params, block) for kernel, block in pairs]))

    def bind(self, samples: Tensor) -> Callable[[Tensor], Tensor]:
        """The quickest function from `params` to values, for samples that stay as they are."""
        pairs = zip(self.kernels, self.split(samples.detach()), strict=True)
        means = [kernel.bind(block) for kernel, block in pairs]
        return lambda params: self.combine(_total([mean(params) for mean in means]))

    def each(self, params: Tensor, blocks: Sequence[Tensor]) -> Tensor:
        """Values when each contract has samples of its own: (batch, count, coordinates) a term."""
        pairs = zip(self.kernels, blocks, strict=True)
        return self.combine(_total([kernel.each(params, block) for kernel, block in pairs]))

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        """Values with their Jacobian, whose columns `unravel` puts back in the samples' order."""
        pairs = zip(self.kernels, self.split(samples.detach()), strict=True)
        terms = [kernel.linearize(params, block) for kernel, block in pairs]
        means = _total([term.values for term in terms])
        jacobian = (
            torch.cat([term.jacobian for term in terms], 2) if terms[1:] else terms[0].jacobian
        )
        return Linearization(self.combine(means), self._chain(lambda: means, jacobian))

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        """The derivative in the parameters, sample by sample: (batch, k, parameters)."""
        pairs = list(zip(self.kernels, self.split(samples), strict=True))
        slopes = _total([kernel.sensitivities(params, block) for kernel, block in pairs])
        return self._chain(lambda: _total([k.bind(block)(params) for k, block in pairs]), slopes)

    def _chain(self, means: Callable[[], Tensor], slopes: Tensor) -> Tensor:
        """Carries derivatives of the means (batch, outputs, n) through `combine`."""
        if type(self).combine is Estimator.combine:
            return slopes
        with torch.inference_mode(False):
            outer = torch.func.jacrev(lambda x: self.combine(x).sum(0))(means().clone())
        columns = outer.to(slopes.dtype).permute(2, 1, 0)[..., None]
        result = columns[0] * slopes[:, :1]
        for output in range(1, len(columns)):
            result.addcmul_(columns[output], slopes[:, output, None])
        return result

    def unravel(self, columns: Tensor) -> Tensor:
        return self.join([block.view(block.T.shape).T for block in self.split(columns)])


def _total(means: list[Tensor]) -> Tensor:
    return reduce(torch.add, means)
