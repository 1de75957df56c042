"""The choice between the trained points and those that training began with."""

import math

from torch import Tensor

from lrv_lightning.checks.truth import MARGIN
from lrv_lightning.estimators.trials import squared_error
from lrv_lightning.training.plan import Plan

_CONTRACTS, _RATIO = 1024, 16


def has_improved(plan: Plan, start: Tensor, trained: Tensor) -> bool:
    """By the estimator's cost, on contracts that neither training nor the reported errors use."""
    estimator = plan.estimator
    params = plan.contracts(_CONTRACTS, "validation contracts")
    truth = plan.truth(params, plan.trains_on_formula, _RATIO, "validation")
    before, after = (estimator.bind(points)(params) for points in (start, trained))
    for _ in range(2):  # only a close race needs a better truth
        first, last = (math.sqrt(squared_error(x, truth.values)) for x in (before, after))
        truth.refine(max(abs(first - last), min(first, last) / (2 * MARGIN)) / 2)
    return bool(
        estimator.cost(after, truth.values).mean() <= estimator.cost(before, truth.values).mean()
    )
