"""The one race between plain points and the rules of clouds, and a last safeguard after it."""

import logging
import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.metrics import Trial
from lrv_lightning.core.progress import phase
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.cloud_kernels import PIECES
from lrv_lightning.estimators.reference import Truth
from lrv_lightning.estimators.sampler import squared_error, trial_error
from lrv_lightning.training.callbacks import Progress
from lrv_lightning.training.checkpoint import Checkpoint
from lrv_lightning.training.judging import is_no_worse
from lrv_lightning.training.loop import train
from lrv_lightning.training.plan import Plan
from lrv_lightning.training.ranks import Team
from lrv_lightning.training.start import Start, find_start

log = logging.getLogger(__name__)

_MOST_POINTS, _MOST_STEPS, _SHARE_OF_STEPS = 128, 50, 0.1
_CONTRACTS, _RATIO = 256, 32
_FAR_AHEAD = 4  # in the error, which is more than a better design of Sobol points makes up
_PLAIN_MUST_GAIN = 1.5  # since plain points give the worst Greeks of a jump


def chosen(plan: Plan, progress: Progress) -> Plan:
    """Returns the plan that wins the trial, which the checkpoint keeps for a resumed run."""
    state = progress.state
    if not plan.choices:
        return plan
    if state.trials and not state.proposal_trials:  # a stored search that raced as it went
        was_plain = state.trials[-1]["proposal"] == Mean.option
        return plan.by(Mean.option if was_plain else plan.choices[0])
    plans = {plan.choice: plan}
    if not state.proposal_trials:
        state.proposal_trials = [x.model_dump() for x in _trials(plan, plans, progress)]
    trials = [Trial(**x) for x in state.proposal_trials]
    best = min(trials, key=_score).proposal if trials else plan.choice
    log.info("proposal=auto chose %s, by error for the cost of a price.", best)
    return plans.get(best) or plan.by(best)


def sobol_instead(plan: Plan, start: Start, trained: Tensor) -> tuple[Plan, Start] | None:
    """Returns as many untrained Sobol points, if they beat the clouds both trained and not."""
    if not plan.estimator.cloud_kernels:
        return None
    with phase("Comparing the clouds with Sobol points"):
        validation = plan.examiner.rough(_CONTRACTS, _RATIO, "lead")
        if _is_far_ahead(plan.estimator, trained, start, validation):
            return None
        plain = plan.by(Mean.option)
        sobol = find_start(plain.examiner, plain.settings, is_trial=True)
        rival = plain.estimator.compiled.bind(sobol.samples)
        bind = plan.estimator.compiled.bind
        if any(is_no_worse(plan.examiner, rival, bind(x)) for x in (trained, start.samples)):
            return None
    return plain, sobol


def _is_far_ahead(clouds: Estimator, trained: Tensor, start: Start, truth: Truth) -> bool:
    """Says whether the clouds lead by so much that no closer comparison is needed."""
    own = squared_error(clouds.compiled.bind(trained)(truth.params), truth.values)
    sobol = trial_error(clouds.on_points(), start.design, truth.params, truth.values, "lead")
    return _FAR_AHEAD**2 * own < sobol


def _score(trial: Trial) -> float:
    """Errors fall at least as the root of the cost, so this compares them at equal cost."""
    handicap = _PLAIN_MUST_GAIN if trial.proposal == Mean.option else 1
    return handicap * trial.l2 * math.sqrt(trial.cost)


def _trials(plan: Plan, plans: dict[str, Plan], progress: Progress) -> list[Trial]:
    """Tries each choice that suits the payoff, and leaves its plan in `plans`."""
    assert plan.settings.steps
    M = min(plan.estimator.M, _MOST_POINTS)
    steps = min(math.ceil(_SHARE_OF_STEPS * plan.settings.steps), _MOST_STEPS)
    params = plan.examiner.contracts(_CONTRACTS, "choice")
    values, costs, seconds = {}, {}, {}
    for choice in plan.choices:
        began = time.perf_counter()
        # A choice that fails drops out. If all do, the run itself then says why.
        with phase(f"Trying {choice}"), suppress(LrvError):
            plans[choice] = plan.by(choice)
            small = _alone_and_quiet(plans[choice].resized(M, steps))
            scratch = Progress(Checkpoint({}, {}, ""), None, progress.signals)
            start = find_start(small.examiner, small.settings, is_trial=True)
            trained = train(small, start, None, scratch, Team())
            bind = small.estimator.compiled.bind
            values[choice] = [bind(x)(params) for x in (start.samples, trained)]
            costs[choice], seconds[choice] = small.estimator.price_cost, time.perf_counter() - began

    def error(choice: str) -> float:
        return math.sqrt(min(squared_error(x, truth.values) for x in values[choice]))

    with phase("Valuing the contracts of the trial"):
        sharpest = plans[PIECES] if PIECES in values else plan
        truth = sharpest.resized(M, steps).examiner.rough(_CONTRACTS, _RATIO, "choice")
        truth.refine(min(map(error, values), default=math.inf) / 2)
    shared: dict[str, Any] = {"M": M, "steps": steps, "is_full": False}
    return [
        Trial(proposal=x, cost=costs[x], l2=error(x), upper=error(x), seconds=seconds[x], **shared)
        for x in values
        if math.isfinite(error(x))
    ]


def _alone_and_quiet(plan: Plan) -> Plan:
    trainer = plan.settings.trainer.model_copy(update={"devices": 1, "progress": False})
    return replace(plan, settings=plan.settings.model_copy(update={"trainer": trainer}))
