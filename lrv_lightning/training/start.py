"""The points that training starts from."""

import logging

from torch import Tensor

from lrv_lightning.checks.truth import require_finite
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.trials import candidates, squared_error, trial_error, trials
from lrv_lightning.sampling.design import Design
from lrv_lightning.training.plan import Plan

log = logging.getLogger(__name__)

_PILOT_RATIO = 16
_CHECKED_CONTRACTS = 8


def find_start(plan: Plan, pilot: Tensor) -> tuple[Tensor, Design]:
    """Random points, or the Sobol design and scramble that do best on the `pilot` contracts."""
    estimator, seed = plan.estimator, plan.settings.seed
    if plan.settings.init.name == "random":
        return Sampler(estimator, Design(), seed, "start").samples(), Design()
    truth = plan.truth(pilot, plan.trains_on_formula, _PILOT_RATIO, "pilot").values
    require_finite(
        plan.problem, pilot, truth, "the formula" if plan.trains_on_formula else "the payoff"
    )
    design = min(
        candidates(estimator), key=lambda x: trial_error(estimator, x, pilot, truth, seed, "start")
    )
    sets = [sampler.samples() for sampler in trials(estimator, design, seed, "start")]
    return min(sets, key=lambda points: squared_error(estimator.bind(points)(pilot), truth)), design


def check_start(plan: Plan, pilot: Tensor, start: Tensor) -> None:
    """Stops at a payoff that is not finite, and warns of one that could not move a point."""
    estimator, product = plan.estimator, plan.problem
    require_finite(product, pilot, estimator.bind(start)(pilot), "the payoff")
    for contracts in pilot.split(_CHECKED_CONTRACTS):
        jacobian = estimator.linearize(contracts, start).jacobian
        require_finite(product, contracts, jacobian, "the gradient of the payoff")
        if jacobian.any():
            return
    log.warning(
        "The payoff of %s has no gradient in its samples, so training cannot move them. "
        "For a jump, use proposal=cloud, or write it as self.step(x) and set `smoothing`.",
        product.title,
    )
