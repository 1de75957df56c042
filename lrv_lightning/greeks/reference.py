"""True Greeks: from the formula, or simulated to a known error."""

from functools import partial

from torch import Tensor

from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.truth.values import by_formula, mean_and_error

FORMULA_BUMPS = 0.005  # of those that suit sample points


def formula_greeks(
    estimator: Estimator, kinks: Kinks, params: Tensor, bumps: float = FORMULA_BUMPS
) -> Tensor:
    """(batch, 1, Greeks), by tiny bumps in float64, since a formula need not be differentiable."""
    product = estimator.product
    return Greeks(product, partial(by_formula, product), None, bumps, kinks).table(params)


def simulated_greeks(
    sampler: Sampler, kinks: Kinks, params: Tensor, replicates: int, bumps: float = 1
) -> tuple[Tensor, Tensor]:
    """(batch, k, Greeks), and one standard error of each."""
    sets = (sampler.samples() for _ in range(replicates))
    return mean_and_error(
        [Greeks.of(sampler.estimator, x, bumps, kinks).table(params) for x in sets]
    )
