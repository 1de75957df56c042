"""Whoever chooses can always stop at once, so no price may be worse for them than that."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lrv_lightning.estimators import Estimator
from lrv_lightning.stopping.choices import exercise_of


@dataclass(frozen=True)
class AtOnce:
    """Its `estimator` values a trade that is stopped on the first date on which it may be."""

    estimator: Estimator
    sign: int  # whoever chooses seeks the highest value times this

    @classmethod
    def of(cls, estimator: Estimator) -> "AtOnce | None":
        """Returns it for an estimator of one price under an exercise rule."""
        product, is_one_price = estimator.product, estimator.estimates_price
        if not (product.exercise_rule and is_one_price and len(estimator.layout.terms) == 1):
            return None
        exercise, rule = exercise_of(product), replace(product.exercise_rule, stops_at_once=True)
        assert exercise is not None
        return cls(estimator.like(product=product.with_exercise_rule(rule)), exercise.sign)

    def better(self, under_rule: Tensor, at_once: Tensor) -> Tensor:
        """Both are values of some rule, so the better one is nearer to the true price."""
        return (torch.maximum if self.sign > 0 else torch.minimum)(under_rule, at_once)
