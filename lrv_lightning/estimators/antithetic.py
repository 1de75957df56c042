"""Antithetic pairs (section `sect:anti` of the paper)."""

from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.estimators.mean import Mean
from lrv_lightning.estimators.terms import Term


class Antithetic(Mean):
    """The estimator's value is `mean((payoff(p, w) + payoff(p, -w)) / 2)` over M points."""

    option = "antithetic"
    meaning_of_m = "antithetic pairs"

    def terms(self) -> list[Term]:
        return [Term(self._pair, self.product.noise_shape, self.M, evaluations=2)]

    def _pair(self, p: Parameters, w: Tensor) -> Tensor:
        return (self.payoff(p, w) + self.payoff(p, -w)) / 2
