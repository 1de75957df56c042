"""What training starts from: the first points, the targets and the optimizer's rate."""

import logging
from dataclasses import dataclass

from torch import Tensor

from lrv_lightning.core.progress import phase
from lrv_lightning.core.settings import Settings
from lrv_lightning.domain import seeds
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import require_finite
from lrv_lightning.estimators.sampler import Sampler, candidates, squared_error, trial_error, trials
from lrv_lightning.problems.base import Targets, make_targets
from lrv_lightning.proposals import optimizers
from lrv_lightning.training.references import Examiner

log = logging.getLogger(__name__)

_PILOT_CONTRACTS, _TRIAL_CONTRACTS, _CHECKED_CONTRACTS = 256, 64, 8
_PILOT_RATIO = 16


@dataclass(frozen=True)
class Start:
    """Training starts from these samples, towards these targets, at this rate."""

    samples: Tensor
    design: Design
    targets: Targets
    rate: float


@phase("Compiling, and finding the first points")
def find_start(examiner: Examiner, settings: Settings, is_trial: bool = False) -> Start:
    """Finds it from the settings alone, so every rank and every resumed run finds the same."""
    estimator, seed = examiner.estimator, settings.seed
    estimator.compiled.start_compiling(jacobian=True)
    pilot = examiner.contracts(_PILOT_CONTRACTS, "pilot")
    if settings.init.name == "random":
        samples = Sampler(estimator, Design(), seed, "start").samples()
        design = Design()
    else:
        truth = examiner.rough(_PILOT_CONTRACTS, _PILOT_RATIO, "pilot")
        samples, design = _best_sobol(estimator, pilot, truth.values, seed)
    trial = pilot[:_TRIAL_CONTRACTS]
    targets = make_targets(estimator, settings.reference, trial, seed)
    if not _has_gradient(estimator, pilot, samples) and not is_trial:
        log.warning(
            "The payoff of %s has no gradient in its samples, so training cannot move them. "
            "For a jump, use proposal=cloud, or write it as self.step(x) and set `smoothing`.",
            estimator.product.title,
        )
    aims = targets(trial, seeds.generator(seed, "pilot targets"))
    rate = optimizers.base_rate(settings.optimizer, estimator, samples, trial, aims.cpu())
    return Start(samples, design, targets, rate)


def _best_sobol(
    estimator: Estimator, pilot: Tensor, truth: Tensor, seed: int
) -> tuple[Tensor, Design]:
    design = min(
        candidates(estimator), key=lambda x: trial_error(estimator, x, pilot, truth, seed, "start")
    )
    sets = [sampler.samples() for sampler in trials(estimator, design, seed, "start")]
    return min(sets, key=lambda x: squared_error(estimator.compiled.bind(x)(pilot), truth)), design


def _has_gradient(estimator: Estimator, pilot: Tensor, samples: Tensor) -> bool:
    """Says whether the payoff can move a point, and stops at one that is not finite."""
    product, compiled = estimator.product, estimator.compiled
    require_finite(product, pilot, compiled.bind(samples)(pilot), "the payoff")
    for contracts in pilot.split(_CHECKED_CONTRACTS):
        jacobian = compiled.linearize(contracts, samples).jacobian
        require_finite(product, contracts, jacobian, "the gradient of the payoff")
        if jacobian.any():
            return True
    return False
