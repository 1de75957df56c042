"""The choice of the number of priced steps, by error for cost."""

import logging
import math

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.core.progress import phase
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import SimulatedTruth, Truth
from lrv_lightning.estimators.sampler import squared_error, trial_error
from lrv_lightning.problems.base import PathProblem, Problem

log = logging.getLogger(__name__)

_LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_CONTRACTS, _POINTS = 48, 4096
_DESIGN = Design("sobol", "bridge")
_MOST_COORDINATES = 48  # beyond which a longer graph costs more than its lower bias gains
# Training cuts the points' error by more than it cuts a bias, so a bias counts this many times.
_BIAS_WEIGHT = 2


def with_chosen_steps(problem: Problem, M: int, backend: Backend) -> Problem:
    """Returns a path problem on the steps that suit M points, and any other as it is.

    An error falls at least as the root of the cost, so more steps must gain more than that.
    """
    if not isinstance(problem, PathProblem) or problem.time_steps or problem.is_fine:
        return problem
    if problem.model.is_exact:
        return problem.with_time_steps(1)
    with phase("Choosing the number of steps"):
        params = Draws(problem.domain)(_CONTRACTS, seeds.generator("steps"))
        fine = Mean(problem.true_product(), _POINTS, backend)
        truth = SimulatedTruth(fine, params, "steps", design=_DESIGN)
        noise = trial_error(fine.resized(M), _DESIGN, params, truth.values, "steps")
        best, least = problem.with_time_steps(1), math.inf
        for count in _LADDER:
            coarse = problem.with_time_steps(count)
            rows, columns = coarse.noise_shape
            if rows * noise >= least or (count > 1 and rows * columns > _MOST_COORDINATES):
                break
            error = noise + _BIAS_WEIGHT**2 * _squared_bias(coarse, truth, backend)
            if rows * error < least:
                best, least = coarse, rows * error
    log.info("It prices on problem.time_steps=%d, chosen by error for cost.", best.time_steps)
    return best


def _squared_bias(coarse: PathProblem, truth: Truth, backend: Backend) -> float:
    mean = Mean(coarse.looped().unsmoothed(), _POINTS, backend)
    found = SimulatedTruth(mean, truth.params, "coarse steps", design=_DESIGN)
    return max(squared_error(found.values, truth.values) - truth.error**2 - found.error**2, 0)
