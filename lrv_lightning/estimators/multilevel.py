"""Multilevel Monte Carlo over Euler schemes (section `sect:MLMC` of the paper)."""

import math
from functools import partial

from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.errors import whole_number
from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.euler import FINEST_LEVEL, Euler, check_steps, euler_value
from lrv_lightning.estimators.terms import Term
from lrv_lightning.kernels import Backend
from lrv_lightning.products.base import Product
from lrv_lightning.products.diffusion import Diffusion


class Multilevel(Estimator):
    """The estimator is the mean on level `coarsest`, plus the mean corrections up to `level`.

    Level l has `2^l` steps, and half the paths of the one below. By default the coarsest is the
    first that the product can bear.
    """

    option = "mlmc"
    meaning_of_m = "paths on the coarsest level, halving with each finer one"
    estimates_price = True
    product: Diffusion

    def __init__(
        self,
        product: Product,
        M: int,
        backend: Backend,
        level: int = 5,
        coarsest: int | None = None,
    ) -> None:
        super().__init__(product, M, backend)
        self.level = whole_number("proposal.level", level, 0, FINEST_LEVEL - 1)
        check_steps(self.product, 2**self.level, f"proposal.level={level}")
        if coarsest is None:
            coarsest = (self.product.fewest_steps - 1).bit_length()
        self.coarsest = whole_number("proposal.coarsest", coarsest, 0, self.level)
        check_steps(self.product, 2**self.coarsest, f"proposal.coarsest={coarsest}")
        self.discretisation = self.finest(1).discretisation

    suits = Euler.suits

    def terms(self) -> list[Term]:
        motions = self.product.noise_shape[-1]
        path = partial(euler_value, self.product)
        terms = [Term(path, (2**self.coarsest, motions), self.M)]
        for level in range(self.coarsest + 1, self.level + 1):
            count = max(terms[-1].count // 2, 1)
            terms.append(Term(self._correction, (2**level, motions), count, evaluations=2))
        return terms

    def _correction(self, p: Parameters, w: Tensor) -> Tensor:
        coarse = (w[0::2] + w[1::2]) / math.sqrt(2)
        return euler_value(self.product, p, w) - euler_value(self.product, p, coarse)

    def target(self, M: int, level: int | None) -> Estimator:
        """Returns a plain mean, one level finer."""
        return self.finest(M).target(M, self.level + 1 if level is None else level)

    def finest(self, M: int) -> Euler:
        return Euler(self.product, M, self.backend, 2**self.level)
