"""An estimator: a sum of sample means, as a function of the contract and of its samples."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor

from lrv_lightning.compiler.backends import Backend, Kernel
from lrv_lightning.compiler.graph import Trace
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.component import Component
from lrv_lightning.core.errors import LrvError
from lrv_lightning.estimators.terms import Compiled, Layout, Term
from lrv_lightning.products.base import Product

if TYPE_CHECKING:
    from lrv_lightning.estimators.cloud_kernels import CloudKernels


class Estimator(Component):
    """An estimator `combine`s the summed means of its `terms`: the paper's `Psi(p, theta)`.

    A subclass states the maths, in the first four methods, and goes to `fit` as its `proposal`.
    Arguments that its constructor adds are its settings, kept under the same names.

    >>> class Mirrored(Estimator):
    ...     def terms(self):
    ...         def pair(p, w):
    ...             return (self.product.payoff(p, w) + self.product.payoff(p, -w)) / 2
    ...
    ...         return [Term(pair, self.product.noise_shape, self.M, evaluations=2)]
    >>> from lrv_lightning.problems import EuropeanCall
    >>> Mirrored(EuropeanCall(), 64, Backend()).layout.evaluations
    128
    """

    common_arguments = ("product", "M", "backend")
    meaning_of_m: ClassVar[str] = "sample points"
    estimates_price: ClassVar[bool] = False  # so that the product's formula can judge it
    discretisation: str | None = None  # that it adds to the product's own, in words
    cloud_kernels: "CloudKernels | None" = None  # if its samples are clouds

    def __init__(self, product: Product, M: int, backend: Backend) -> None:
        self.product, self.M, self.backend = product, M, backend

    def terms(self) -> list[Term]:
        raise NotImplementedError

    def combine(self, means: Tensor) -> Tensor:
        """Maps means (batch, outputs) to values (batch, k)."""
        return means

    def cost(self, values: Tensor, targets: Tensor) -> Tensor:
        """Returns what training lowers, for each contract: (batch,)."""
        return (values - targets).square().sum(1)

    def target(self, M: int, level: int | None) -> "Estimator":
        """Returns the larger or finer estimator whose expectation this one should learn."""
        refuse_level(self, level)
        return self.like(M=M, product=self.product.true_product())

    def training_target(self, M: int, level: int | None) -> "Estimator":
        """Returns what gives the targets of training. Errors are first measured by `target`."""
        return self.target(M, level)

    @classmethod
    def suits(cls, product: Product) -> bool:
        return True

    @property
    def price_cost(self) -> float:
        """A price takes this arithmetic, in evaluations of the plain payoff."""
        return self.layout.evaluations

    @property
    def variant(self) -> str:
        """A trial of proposals knows it by this name."""
        return self.title

    def on_points(self) -> "Estimator":
        """Returns the estimator whose samples are plain points, where this one's are clouds."""
        return self

    def named_parts(self, samples: Tensor) -> dict[str, Tensor]:
        """Returns the sample tensor in the parts that a pricer's file holds."""
        return {"samples": samples}

    def graphs(self) -> list[Trace]:
        """Returns a fresh graph of each term's work on one sample. Raises `Untraceable`."""
        domain, centre = self.product.domain, self.product.domain.centre
        return [
            self.backend.graph(term.on_vectors(domain), centre, centre.new_zeros(term.coordinates))
            for term in self.layout.terms
        ]

    def like(self, **changes: Any) -> Self:
        shared: dict[str, Any] = {"product": self.product, "M": self.M, "backend": self.backend}
        return type(self)(**shared | self.settings | changes)

    def resized(self, M: int) -> Self:
        """Returns the same with another M, on the same kernels if those do not depend on it."""
        other = self.like(M=M)
        if self.is_built_in and _sample_shapes(other) == _sample_shapes(self):
            other.kernels = self.kernels
        return other

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.terms())

    @cached_property
    def kernels(self) -> list[Kernel]:
        domain, centre = self.product.domain, self.product.domain.centre
        return [
            self.backend.kernel(term.on_vectors(domain), centre, centre.new_zeros(term.coordinates))
            for term in self.layout.terms
        ]

    @cached_property
    def compiled(self) -> Compiled:
        has_own = type(self).combine is not Estimator.combine
        return Compiled(self.layout, self.kernels, self.combine if has_own else None)


def _sample_shapes(estimator: Estimator) -> list[tuple[int, ...]]:
    return [term.shape for term in estimator.layout.terms]


def refuse_level(estimator: Estimator, level: int | None) -> None:
    if level is not None:
        raise LrvError(
            f"reference.level={level}: proposal={estimator.title} has no levels. Omit it."
        )


def runs_users_code(estimator: Estimator) -> bool:
    return not estimator.is_built_in or estimator.product.runs_users_code
