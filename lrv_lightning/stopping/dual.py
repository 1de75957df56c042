"""How far a rule falls short of the best, by the dual of Andersen and Broadie (2004).

Along each outer path, inner simulations give what the rule gets by going on. These values make a
martingale, against which perfect foresight gains no less than the best rule does.
"""

import math

import torch
from torch import Tensor

from lrv_lightning.metrics import ExerciseGap
from lrv_lightning.sampling import seeds
from lrv_lightning.sampling.design import Design, PointSet
from lrv_lightning.stopping.choices import Choices

CONTRACTS = 32
_MOST_OUTER, _FEWEST_OUTER, _INNER = 128, 16, 256
_NUMBERS = 1 << 21  # outer paths of a contract x dates x (coordinates + the rule's terms), about
_CLOSE = 3  # a choice within so many errors of a tie is close
_REFINEMENT = 16  # a close choice gets this many times the inner paths


def exercise_gap(choices: Choices, params: Tensor, seed: int) -> ExerciseGap:
    """Returns the upper bound on the loss of the product's rule, over these contracts."""
    rule = choices.product.exercise_rule
    dates = choices.dates
    backend = choices.backend
    assert rule is not None
    affordable = _NUMBERS // (dates * (choices.coordinates + rule.network.size))
    paths = min(max(affordable, _FEWEST_OUTER), _MOST_OUTER)
    generator = seeds.generator(seed, "dual")
    outer = params.new_empty(len(params), paths, choices.coordinates, dtype=backend.dtype)
    outer.normal_(generator=generator)
    allowed = choices.offered(params, outer).allowed
    stops = choices.taken(params, outer).allowed

    # `slack` is the martingale less the rule's value. It grows wherever the rule would stop.
    inner = _Inner(choices, generator)
    slack = params.new_zeros(len(params), paths)
    gaps = torch.full_like(slack, -math.inf)
    for date in range(dates - 1):
        contracts, chosen = allowed[:, date].nonzero().T
        gain = torch.zeros_like(slack)
        gain[contracts, chosen] = inner.gains(params[contracts], outer[contracts, chosen], date)
        foreseen = torch.where(stops[:, date], 0, gain) - slack
        gaps = torch.where(allowed[:, date], gaps.maximum(foreseen), gaps)
        slack = slack + torch.where(stops[:, date], gain, 0)
    gaps = gaps.maximum(-slack)
    gaps = gaps[gaps.isfinite().all(1)]
    noise = math.sqrt(float(gaps.var(1).mean()) / gaps.numel())
    means = gaps.mean(1)
    return ExerciseGap(
        mean=float(means.mean()),
        max=float(means.max()),
        noise=noise,
        contracts=len(gaps),
        paths=paths,
    )


class _Inner:
    """The inner kernel takes a contract, a date and the outer path as parameters."""

    def __init__(self, choices: Choices, generator: torch.Generator) -> None:
        self._choices = choices
        self._generator = generator
        centre = choices.product.domain.centre
        self._count = len(centre)
        sample = centre.new_zeros(choices.coordinates)
        table = choices.information.coordinates
        self._row_of = table.flatten().argsort() // table.shape[1]
        example = torch.cat([centre, centre.new_zeros(2), sample])
        self._kernel = choices.backend.kernel(self._gain, example, sample)

    def gains(self, params: Tensor, outer: Tensor, date: int) -> Tensor:
        """Returns the expected gain from stopping on this date, for whoever chooses."""
        known = self._choices.information.known_rows[date]
        when = params.new_tensor([date, known]).expand(len(params), -1)
        rows = torch.cat([params, when, outer.double()], 1)
        first, second = (self._mean(rows, known, _INNER) for _ in range(2))
        gains = (first + second) / 2
        error = ((first - second) / 2).square().nanmean().sqrt()
        # Noise can only raise the bound, and does so where it turns a choice.
        is_close = gains.abs() < _CLOSE * error
        gains[is_close] = self._mean(rows[is_close], known, _REFINEMENT * _INNER)
        return gains

    def _mean(self, rows: Tensor, known: int, count: int) -> Tensor:
        choices, backend = self._choices, self._choices.backend.on_cpu
        later = choices.information.coordinates[known:]
        samples = rows.new_zeros(count, choices.coordinates, dtype=backend.dtype)
        if len(later):
            design = Design("sobol", "bridge", "antithetic")
            points = PointSet(design, count, tuple(later.shape), backend, self._generator)
            samples[:, later.flatten()] = points(self._generator)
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
