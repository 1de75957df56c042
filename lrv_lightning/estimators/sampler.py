"""An estimator on untrained points, and the trials that find the design which suits it."""

import math

import torch
from torch import Tensor

from lrv_lightning.domain import seeds
from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.point_sets import (
    FINISHES,
    MOST_DIMENSIONS,
    Design,
    Finish,
    PointSet,
    sobol_designs,
)

_NUMBERS_AT_ONCE = 1 << 21

_SCRAMBLES = 4
_LONGEST_ROTATED, _LONGEST_TRIED = 1024, 200
_MATCHING_MUST_GAIN = 4  # in variance, since unlike the other finishes it leaves a small bias


class Sampler:
    """A sampler draws sample tensors for `estimator`. The `key` names the scramble."""

    def __init__(self, estimator: Estimator, design: Design, *key: int | str) -> None:
        self.estimator, self.design = estimator, design
        self.generator = seeds.generator(*key)
        self._sets = [
            PointSet(design, term.count, term.noise_shape, estimator.backend, self.generator)
            for term in estimator.layout.terms
        ]

    def samples(self, generator: torch.Generator | None = None) -> Tensor:
        normals = [points(generator or self.generator) for points in self._sets]
        return self.estimator.layout.join(self.estimator.layout.from_normals(normals))

    def shared(self, params: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Returns values (batch, k) on one fresh set of points."""
        return self.estimator.compiled.bind(self.samples(generator))(params)

    def separate(self, params: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Returns values (batch, k) on a fresh set for each contract."""
        estimator, values = self.estimator, None
        at_once = max(_NUMBERS_AT_ONCE // estimator.layout.numbers, 1)
        for start in range(0, len(params), at_once):
            part = params[start : start + at_once]
            normals = [points.many(len(part), generator or self.generator) for points in self._sets]
            found = estimator.compiled.each(part, estimator.layout.from_normals(normals))
            # Small tensors kept between the large ones would fragment the heap by gigabytes.
            if values is None:
                values = found.new_empty(len(params), found.shape[1])
            values[start : start + at_once] = found
        assert values is not None
        return values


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
