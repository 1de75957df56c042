"""The plain Monte Carlo mean (section `sect:MC` of the paper)."""

from copy import copy

from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators.base import Estimator, refuse_level
from lrv_lightning.estimators.terms import Term
from lrv_lightning.graph.nodes import Trace
from lrv_lightning.products.base import Product


class Mean(Estimator):
    """`mean(payoff(p, w))` over M points."""

    option = "mc"
    estimates_price = True

    @classmethod
    def suits(cls, product: Product) -> bool:
        return type(product).payoff is not Product.payoff

    def terms(self) -> list[Term]:
        return [Term(self.payoff, self.product.noise_shape, self.M)]

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        """On copies: a payoff may change its arguments in place, and run twice on one sample."""
        value = self.product.payoff(copy(p), w.clone())
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise LrvError(
                f"{type(self.product).__name__}.payoff returned {found}, not a tensor of one "
                "number. It prices one sample: reduce over steps or assets with .mean() or [-1]."
            )
        return value.reshape(()).to(w.dtype)

    def graph(self) -> Trace:
        """A fresh graph of one sample's work. Raises `Untraceable`."""
        (term,), domain = self.layout.terms, self.product.domain
        examples = domain.centre, domain.centre.new_zeros(term.coordinates)
        return self.backend.graph(term.on_vectors(domain), *examples)

    def target(self, M: int, level: int | None) -> Estimator:
        refuse_level(self, level)
        return Mean(self.product.unsmoothed(), M, self.backend)
