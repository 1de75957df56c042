"""How far a rule falls short of the best, by the dual of Andersen and Broadie (2004).

Along each outer path, inner simulations give what the rule gets by going on. These values make a
martingale, against which perfect foresight gains no less than the best rule does.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.compiler.backends.backend import CPU
from lrv_lightning.core.metrics import ExerciseGap
from lrv_lightning.domain import seeds
from lrv_lightning.estimators.point_sets import Design, PointSet
from lrv_lightning.estimators.stopping import Choices

CONTRACTS = 32
_MOST_OUTER, _FEWEST_OUTER, _INNER = 128, 16, 256
_OUTER_OF_A_ROW = 64
_CERTAIN = 1e-6  # of the values' size: paths that differ by less are all the same
_NUMBERS = 1 << 21  # outer paths of a contract x dates x (coordinates + the rule's terms), about
_CLOSE = 3  # a choice within so many errors of a tie is close
_REFINEMENT = 16  # a close choice gets this many times the inner paths


@dataclass(frozen=True)
class Losses:
    """Each contract's rule loses at most `mean`, which has a standard `error`.

    Where the contract `is_certain`, as at a vol of 0, it loses just that.
    """

    mean: Tensor
    error: Tensor
    is_certain: Tensor


class Dual:
    """The dual bounds the loss of the rule of the product that has these `choices`."""

    def __init__(self, choices: Choices) -> None:
        rule = choices.product.exercise_rule
        assert rule is not None
        self._choices, self._inner = choices, _Inner(choices)
        affordable = _NUMBERS // (choices.dates * (choices.coordinates + rule.network.size))
        self._paths = min(max(affordable, _FEWEST_OUTER), _MOST_OUTER)

    def gap(self, params: Tensor, *key: int | str) -> ExerciseGap:
        """Returns the bound over these contracts, each on paths of its own."""
        generator = seeds.generator(*key, "dual")
        gaps = self._gaps(params, self._outer(len(params), self._paths, generator), generator)
        gaps = gaps[gaps.isfinite().all(1)]
        means = gaps.mean(1)
        return ExerciseGap(
            mean=float(means.mean()),
            max=float(means.max()),
            noise=math.sqrt(float(gaps.var(1).mean()) / gaps.numel()),
            contracts=len(gaps),
            paths=self._paths,
        )

    def losses(self, params: Tensor) -> Losses:
        """Returns the bound of each contract, which does not depend on the others."""
        generator, paths = seeds.generator("dual of a row"), min(self._paths, _OUTER_OF_A_ROW)
        outer = self._outer(1, paths, generator).expand(len(params), -1, -1)
        gaps, values = (
            self._gaps(params, outer, generator),
            self._choices.offered(params, outer).values,
        )
        spread = (values.amax(2) - values.amin(2)).amax(1)
        is_certain = spread <= _CERTAIN * values.abs().amax((1, 2))
        return Losses(gaps.mean(1), gaps.std(1) / math.sqrt(paths), is_certain)

    def _outer(self, sets: int, paths: int, generator: torch.Generator) -> Tensor:
        shape = sets, paths, self._choices.coordinates
        return seeds.normals(shape, generator, CPU, self._choices.backend.dtype)

    def _gaps(self, params: Tensor, outer: Tensor, generator: torch.Generator) -> Tensor:
        """Returns (contracts, paths): by how much foresight beats the rule's martingale."""
        allowed = self._choices.offered(params, outer).allowed
        stops = self._choices.taken(params, outer).allowed

        # `slack` is the martingale less the rule's value. It grows wherever the rule would stop.
        slack = params.new_zeros(outer.shape[:2])
        gaps = torch.full_like(slack, -math.inf)
        for date in range(self._choices.dates - 1):
            gain = self._inner.gains(params, outer, allowed[:, date], date, generator)
            foreseen = torch.where(stops[:, date], 0, gain) - slack
            gaps = torch.where(allowed[:, date], gaps.maximum(foreseen), gaps)
            slack = slack + torch.where(stops[:, date], gain, 0)
        return gaps.maximum(-slack)


class _Inner:
    """The inner kernel takes a contract, a date and the outer path as parameters."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        centre = choices.product.domain.centre
        self._count = len(centre)
        sample = centre.new_zeros(choices.coordinates)
        table = choices.information.coordinates
        self._row_of = table.flatten().argsort() // table.shape[1]
        example = torch.cat([centre, centre.new_zeros(2), sample])
        self._kernel = choices.backend.kernel(self._gain, example, sample)

    def gains(
        self,
        params: Tensor,
        outer: Tensor,
        is_allowed: Tensor,
        date: int,
        generator: torch.Generator,
    ) -> Tensor:
        """Returns (contracts, paths): the expected gain from stopping on this date, if allowed."""
        known = self._choices.information.known_rows[date]

        def means(is_wanted: Tensor, count: int) -> Tensor:
            contracts, paths = is_wanted.nonzero().T
            when = params.new_tensor([date, known]).expand(len(paths), -1)
            rows = torch.cat([params[contracts], when, outer[contracts, paths].double()], 1)
            found = params.new_full(is_wanted.shape, math.nan)
            return found.masked_scatter(is_wanted, self._mean(rows, known, count, generator))

        first, second = (means(is_allowed, _INNER) for _ in range(2))
        gains = (first + second) / 2
        errors = ((first - second) / 2).square().nanmean(1, keepdim=True).sqrt()
        # Noise can only raise the bound, and does so where it turns a choice.
        is_close = gains.abs() < _CLOSE * errors
        gains = means(is_close, _REFINEMENT * _INNER).where(is_close, gains)
        return gains.where(is_allowed, 0)

    def _mean(self, rows: Tensor, known: int, count: int, generator: torch.Generator) -> Tensor:
        choices, backend = self._choices, self._choices.backend.on_cpu
        later = choices.information.coordinates[known:]
        samples = rows.new_zeros(count, choices.coordinates, dtype=backend.dtype)
        if len(later):
            design = Design("sobol", "bridge", "antithetic")
            points = PointSet(design, count, tuple(later.shape), backend, generator)
            samples[:, later.flatten()] = points(generator)
        return self._kernel.bind(samples)(rows)[:, 0]

    def _gain(self, numbers: Tensor, inner: Tensor) -> Tensor:
        contract, (date, known), outer = numbers.tensor_split([self._count, self._count + 2])
        choices, rule = self._choices, self._choices.product.exercise_rule
        assert rule is not None
        exercise = choices.exercise(contract, torch.where(self._row_of < known, outer, inner))
        dates = torch.arange(choices.dates)
        going_on = exercise.value_if(rule.would_stop(contract, exercise) & (dates[:-1] > date))
        stopping = torch.where(dates == date, exercise.values, 0).sum()
        return (choices.sign * (stopping - going_on)).reshape(1).to(inner.dtype)
