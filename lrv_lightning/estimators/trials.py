"""Trials of untrained point sets, to find the design that suits an estimator."""

import math

import torch
from torch import Tensor

from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.sampling.design import FINISHES, Design, Finish, sobol_designs
from lrv_lightning.sampling.sobol import MOST_DIMENSIONS

_SCRAMBLES = 4
_LONGEST_ROTATED, _LONGEST_TRIED = 1024, 200
_MATCHING_MUST_GAIN = 4  # in variance, since unlike the other finishes it leaves a small bias


def fits_sobol(estimator: Estimator) -> bool:
    return max(map(math.prod, estimator.layout.noise_shapes)) <= MOST_DIMENSIONS


def candidates(estimator: Estimator, finishes: tuple[Finish, ...] = FINISHES) -> list[Design]:
    steps = max(shape[0] if shape else 1 for shape in estimator.layout.noise_shapes)
    return sobol_designs(steps if steps <= _LONGEST_ROTATED else 1, finishes)


def trials(estimator: Estimator, design: Design, *key: int | str) -> list[Sampler]:
    """Returns a few scrambles of a design."""
    return [Sampler(estimator, design, *key, scramble) for scramble in range(_SCRAMBLES)]


def squared_error(values: Tensor, truth: Tensor) -> float:
    """Returns the mean square of the error.

    NumPy sums it, since its rounding does not depend on the threads.
    """
    error = float((values - truth).square().cpu().numpy().mean())
    return error if math.isfinite(error) else math.inf


def trial_error(
    estimator: Estimator, design: Design, params: Tensor, truth: Tensor, *key: int | str
) -> float:
    """Returns the mean squared error of a design over a few scrambles."""
    values = [sampler.shared(params) for sampler in trials(estimator, design, *key)]
    return squared_error(torch.stack(values), truth)


def steadiest_design(
    estimator: Estimator, antithetic: bool | None, params: Tensor, *key: int | str
) -> Design:
    """Returns the unbiased Sobol design that varies least between scrambles.

    It needs no true values.
    """
    if estimator.kernels[0].effort > 1 and estimator.layout.terms[0].coordinates > _LONGEST_TRIED:
        # Trials of such long paths take longer than they can save, and this design usually wins.
        rotation = "components" if estimator.layout.noise_shapes[0][0] <= _LONGEST_ROTATED else None
        return Design("sobol", rotation, "antithetic" if antithetic else "plain")
    plain: tuple[Finish, ...] = ("plain",)
    paired: tuple[Finish, ...] = ("antithetic", "matched")
    finishes = {None: plain + paired, True: paired, False: plain}[antithetic]

    def variance(design: Design) -> float:
        values = torch.stack(
            [sampler.shared(params) for sampler in trials(estimator, design, *key)]
        )
        handicap = _MATCHING_MUST_GAIN if design.finish == "matched" else 1
        return handicap * squared_error(values, values.mean(0))

    return min(candidates(estimator, finishes), key=variance)
