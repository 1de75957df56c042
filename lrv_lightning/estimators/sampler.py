"""An estimator on untrained points, and trials to find the design that suits it."""

import math

import torch
from torch import Tensor

from lrv_lightning.estimators.base import Estimator
from lrv_lightning.sampling import seeds
from lrv_lightning.sampling.design import FINISHES, Design, Finish, PointSet, sobol_designs
from lrv_lightning.sampling.sobol import MOST_DIMENSIONS

_SCRAMBLES = 4
_LONGEST_ROTATED = 1024
_NUMBERS_AT_ONCE = 1 << 21
_MATCHING_MUST_GAIN = 4  # in variance, since unlike the other finishes it leaves a small bias


class Sampler:
    """Draws sample tensors for `estimator`. The `key` names the scramble."""

    def __init__(self, estimator: Estimator, design: Design, *key: int | str) -> None:
        self.estimator, self.design = estimator, design
        self.generator = seeds.generator(estimator.backend.device, *key)
        self._sets = [
            PointSet(design, term.count, shape, estimator.backend, self.generator)
            for term, shape in zip(estimator.parts, estimator.noise_shapes, strict=True)
        ]

    def samples(self, generator: torch.Generator | None = None) -> Tensor:
        normals = [points(generator or self.generator) for points in self._sets]
        return self.estimator.join([self.estimator.from_normals(block) for block in normals])

    def shared(self, params: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Values (batch, k) on one fresh set of points."""
        return self.estimator.bind(self.samples(generator))(params)

    def separate(self, params: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Values (batch, k) on a fresh set for each contract."""
        estimator, values = self.estimator, list[list[float]]()
        for part in params.split(max(_NUMBERS_AT_ONCE // estimator.numbers, 1)):
            normals = [points.many(len(part), generator or self.generator) for points in self._sets]
            # Small tensors kept between the large ones would fragment the heap by gigabytes.
            values += estimator.each(part, [estimator.from_normals(x) for x in normals]).tolist()
        return params.new_tensor(values)


def fits_sobol(estimator: Estimator) -> bool:
    return max(map(math.prod, estimator.noise_shapes)) <= MOST_DIMENSIONS


def candidates(estimator: Estimator, finishes: tuple[Finish, ...] = FINISHES) -> list[Design]:
    steps = max(shape[0] if shape else 1 for shape in estimator.noise_shapes)
    return sobol_designs(steps if steps <= _LONGEST_ROTATED else 1, finishes)


def trials(estimator: Estimator, design: Design, *key: int | str) -> list[Sampler]:
    """A few scrambles of a design."""
    return [Sampler(estimator, design, *key, scramble) for scramble in range(_SCRAMBLES)]


def squared_error(values: Tensor, truth: Tensor) -> float:
    """The mean square. Summed by NumPy, whose rounding does not depend on the threads."""
    error = float((values - truth).square().cpu().numpy().mean())
    return error if math.isfinite(error) else math.inf


def trial_error(
    estimator: Estimator, design: Design, params: Tensor, truth: Tensor, *key: int | str
) -> float:
    """The mean squared error of a design over a few scrambles."""
    values = [sampler.shared(params) for sampler in trials(estimator, design, *key)]
    return squared_error(torch.stack(values), truth)


def steadiest_design(
    estimator: Estimator, antithetic: bool | None, params: Tensor, *key: int | str
) -> Design:
    """The unbiased Sobol design that varies least between scrambles. It needs no true values."""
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
