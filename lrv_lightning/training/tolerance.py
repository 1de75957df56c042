"""The trainings that lead to a tolerance. The checkpoint holds all of them, so they resume."""

import logging
import math
import time
from bisect import bisect
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.metrics import Search, Trial, figure
from lrv_lightning.core.progress import phase
from lrv_lightning.estimators.reference import MARGIN, Truth, has_formula
from lrv_lightning.training.callbacks import Progress
from lrv_lightning.training.loop import train
from lrv_lightning.training.plan import Plan
from lrv_lightning.training.ranks import Team
from lrv_lightning.training.references import measure_refining
from lrv_lightning.training.sizing import LADDER, Attempt, Candidate, Sizing
from lrv_lightning.training.start import find_start

log = logging.getLogger(__name__)

_BY_FORMULA, _BY_SIMULATION = 8192, 1024  # validation contracts
_MOST_EVALUATIONS = 1 << 16  # of a price, unless max_M allows more
_CAUTION = 2.5  # standard errors of the validation's L2


@dataclass(frozen=True)
class Found:
    """A search ends on these points, with the history of their training."""

    samples: Tensor
    history: list[dict[str, float]]
    search: Search


def seek(plan: Plan, progress: Progress) -> tuple[Plan, Found]:
    """Returns the plan of the chosen trial, and its points."""
    request = plan.request
    state = progress.state
    assert request.tolerance
    size = _BY_FORMULA if has_formula(plan.estimator) else _BY_SIMULATION
    with phase("Valuing the validation contracts"):
        validation = plan.examiner.test(size, "search ")
    dtype = plan.estimator.backend.dtype
    rounding = float(validation.values.norm(dim=1).mean()) * torch.finfo(dtype).eps / 2
    limits = request.max_M, request.max_seconds
    sizing = Sizing(
        request.tolerance, _candidate(plan), rounding, str(plan.settings.dtype), *limits
    )
    state.trials = [x for x in state.trials if x["proposal"] == plan.estimator.title]
    while True:
        trials = [Trial.model_validate(x) for x in state.trials if "l2" in x]
        with phase("Valuing the validation contracts"):
            for trial in trials:  # so that a resumed search has the same truth
                validation.refine(trial.l2 / MARGIN)
        if len(trials) == len(state.trials):
            if not isinstance(following := sizing.next(trials), Attempt):
                break
            state.trials.append(following._asdict())
            state.global_step = 0
            state.state_dict = {}
            state.optimizer_states = []
            state.history = []
        attempt = Attempt(**state.trials[-1])
        state.trials[-1] |= _try(plan.resized(attempt.M, attempt.steps), validation, progress)
    best = sizing.best(trials)
    record = state.trials[trials.index(best)]
    search = Search(tolerance=request.tolerance, trials=trials, shortfall=following)
    found = Found(record["samples"].to(plan.estimator.backend.device), record["history"], search)
    return plan.resized(best.M, best.steps), found


def _candidate(plan: Plan) -> Candidate:
    """Returns a plan's defaults, with the largest M that the user and the memory allow."""
    estimator = plan.estimator
    max_M = plan.request.max_M
    steps = plan.settings.steps
    assert steps

    def is_too_large(M: int) -> bool:
        try:
            return (
                plan.resized(M, steps).estimator.layout.evaluations > _MOST_EVALUATIONS
                and not max_M
            )
        except LrvError:  # for the memory
            return True

    sizes = [*(x for x in LADDER if x < max_M), max_M] if max_M else LADDER
    most = sizes[max(bisect(sizes, False, key=is_too_large) - 1, 0)]
    return Candidate(estimator.title, estimator.M, steps, most, estimator.discretisation)


def _try(plan: Plan, validation: Truth, progress: Progress) -> dict[str, object]:
    """Trains one trial, and returns its record with a cautious upper bound on its error."""
    began, estimator = time.perf_counter(), plan.estimator
    samples = train(plan, find_start(plan.examiner, plan.settings), validation, progress, Team())
    values = estimator.compiled.bind(samples)(validation.params)
    with phase("Measuring the trial's error"):
        errors = measure_refining(values, validation)
    assert errors
    squares = (values - validation.values).square().sum(1).cpu().numpy()
    upper = math.sqrt(squares.mean() + _CAUTION * squares.std() / math.sqrt(len(squares)))
    log.info("Its L2 error on the validation contracts is %s.", figure(errors.l2))
    return {
        "cost": estimator.price_cost,
        "l2": errors.l2,
        "upper": upper,
        "seconds": time.perf_counter() - began,
        "samples": samples.cpu(),
        "history": progress.state.history,
    }
