"""The plain Monte Carlo mean (section `sect:MC` of the paper)."""

from copy import copy

from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.domain import Parameters
from lrv_lightning.estimators.base import Estimator, refuse_level
from lrv_lightning.estimators.terms import Term
from lrv_lightning.graph.nodes import Trace
from lrv_lightning.kernels import Kernel
from lrv_lightning.products.base import Product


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
