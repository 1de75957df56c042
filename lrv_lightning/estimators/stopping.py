"""A product's choices of when to stop, evaluated on many paths at once."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend, Kernel
from lrv_lightning.compiler.backends.dry_run import place
from lrv_lightning.compiler.backends.torch.modes import on_device
from lrv_lightning.compiler.graph import Trace, Untraceable, coordinates_read
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import seeds
from lrv_lightning.estimators import Estimator
from lrv_lightning.products import Product
from lrv_lightning.products.exercise import Exercise

_PATHS, _SPREAD = 1500, 1.3  # wider than the true paths, so that both sides show


@dataclass(frozen=True)
class Information:
    """A row is a position along the axis of the noise that is time."""

    coordinates: Tensor  # (rows, columns): where each stands in a flat sample
    known_rows: list[int]  # on each date
    state_fixes_values: bool  # no value reads noise that the state up to its date does not


def information_of(product: Product, graph: Trace, dates: int) -> Information:
    """Refuses a choice that looks ahead. The graph gives `values`, `allowed`, then the state."""
    reads = coordinates_read(graph.outputs)
    masks = [reads[y] for y in graph.outputs]
    size = len(graph.outputs) // dates - 2
    values, allowed = masks[:dates], masks[dates : 2 * dates]
    state = [_union(masks[2 * dates + i * size :][:size]) for i in range(dates)]

    declared = product.rows_up_to_dates(dates)
    coordinates = _with_time_first(product.noise_shape, [] if declared else [*values, *state])
    of_values, of_state, of_allowed = (_rows(x, coordinates) for x in (values, state, allowed))
    limits = declared or _limits(of_values, len(coordinates))
    for name, rows in (("state", of_state), ("allowed", of_allowed)):
        for date in range(dates - 1):
            if rows[date] > limits[date]:
                raise LrvError(
                    f"{product.title} looks ahead: its `{name}` on date {date + 1} of {dates} "
                    f"reads row {rows[date]} of the noise, and that date comes after row "
                    f"{limits[date]}. The price would be wrong: build it from the path up to "
                    "its own date."
                )

    known = list(accumulate(map(max, of_state, of_allowed, map(min, of_values, limits)), max))
    if of_values[0] > limits[0]:  # the values are later cash flows, and say nothing of the dates
        known = list(accumulate(map(max, of_state, of_allowed), max))
    seen = accumulate(state, int.__or__)
    is_fixed = all(not value & ~mask for value, mask in zip(values[:-1], seen, strict=False))
    return Information(coordinates, declared or known, is_fixed)


def _limits(of_values: Sequence[int], rows: int) -> list[int]:
    """Returns the most rows that can lie before each date, of a payoff that does not tell.

    A value that reads new noise dates itself. Dates may also divide the rows equally. Failing
    both, some noise must at least be left for the last date.
    """
    dates, last, limits = len(of_values), max(of_values), []
    are_later_flows = dates > 2 and of_values[0] == last
    for date, read in enumerate(of_values):
        is_dated = read > max(of_values[:date], default=0) and not are_later_flows
        equal_share = (date + 1) * rows // dates if rows % dates == 0 else 0
        if is_dated:
            limits.append(max(read, min(equal_share, last - 1)))
        else:
            limits.append(equal_share or max(last, 1) - 1)
    return limits


def _with_time_first(shape: tuple[int, ...], masks: Sequence[int]) -> Tensor:
    """Takes for time the axis along which the dates differ most in what they read."""
    places = torch.arange(math.prod(shape), device="cpu").reshape(shape or (1,))
    tables = [places.movedim(axis, 0).reshape(size, -1) for axis, size in enumerate(places.shape)]
    return max(tables, key=lambda table: len(set(_rows(masks, table))))


def _rows(masks: Sequence[int], coordinates: Tensor) -> list[int]:
    """Returns for each mask how many rows it takes to hold all that it reads."""
    rows = [_union([1 << i for i in row]) for row in coordinates.tolist()]
    return [max((i + 1 for i, row in enumerate(rows) if row & mask), default=0) for mask in masks]


def _union(masks: Sequence[int]) -> int:
    total = 0
    for mask in masks:
        total |= mask
    return total


class Offers(NamedTuple):
    """On each date of each path, a trade offers a value for ending it there."""

    values: Tensor  # (batch, dates, paths)
    allowed: Tensor  # (batch, dates, paths); under a rule, whether it stops there
    state: Tensor  # (batch, dates, n, paths)

    @classmethod
    def joined(cls, batches: Iterable["Offers"]) -> "Offers":
        """Returns one batch that holds the contracts of all these, in order."""
        return cls(*(torch.cat(field) for field in zip(*batches, strict=True)))


def exercise_of(product: Product) -> Exercise | None:
    """Returns the choice at the centre of the box, if the payoff returns one."""
    result = None
    with suppress(Exception):  # a payoff that fails is explained where it is compiled
        p = product.domain.view(product.domain.centre.to(product.dtype))
        w = torch.zeros(product.noise_shape, dtype=product.dtype, device="cpu")
        result = on_device(w.device, product.payoff)(p, w)
    return result if isinstance(result, Exercise) and len(result.values) > 1 else None


class Choices:
    """This class has the kernels of a product whose payoff returns an `Exercise`."""

    def __init__(self, product: Product, backend: Backend) -> None:
        self.product = product.unsmoothed().in_calendar_order()
        self.backend = backend
        example = exercise_of(self.product)
        assert example is not None
        self.dates, self.sign = len(example.values), example.sign
        self.coordinates = math.prod(self.product.noise_shape)
        self._examples = product.domain.centre, product.domain.centre.new_zeros(self.coordinates)

    def exercise(self, contract: Tensor, sample: Tensor) -> Exercise:
        p = copy(self.product.domain.view(contract))
        result = self.product.payoff(p, sample.reshape(self.product.noise_shape).clone())
        assert isinstance(result, Exercise)
        return result

    @cached_property
    def information(self) -> Information:
        try:
            graph = self.backend.graph(self._offered, *self._examples)
        except Untraceable as reason:
            raise LrvError(
                f"{self.product.title} returns an Exercise, which must be traced to rule out a "
                f"look ahead, but {reason}{place(reason)}. Simplify it, or take fewer steps."
            ) from None
        return information_of(self.product, graph, self.dates)

    def offered(self, params: Tensor, samples: Tensor) -> Offers:
        """Returns what the payoff offers. `samples` are (paths, coordinates), or a batch."""
        return self._as_offers(self._offered_kernel.outputs_of(params, samples))

    def taken(self, params: Tensor, samples: Tensor) -> Offers:
        """Does as `offered`, but `allowed` says where the product's rule stops."""
        return self._as_offers(self._taken_kernel.outputs_of(params, samples))

    @cached_property
    def _offered_kernel(self) -> Kernel:
        return self.backend.kernel(self._offered, *self._examples)

    @cached_property
    def _taken_kernel(self) -> Kernel:
        return self.backend.kernel(self._taken, *self._examples)

    def _offered(self, contract: Tensor, sample: Tensor) -> Tensor:
        exercise = self.exercise(contract, sample)
        return _flat(exercise, exercise.allowed).to(sample.dtype)

    def _taken(self, contract: Tensor, sample: Tensor) -> Tensor:
        exercise = self.exercise(contract, sample)
        rule = self.product.exercise_rule
        assert rule is not None
        stops = exercise.allowed[:-1] & rule.would_stop(contract, exercise)
        return _flat(exercise, torch.cat([stops, stops.new_ones(1)])).to(sample.dtype)

    def _as_offers(self, outputs: Tensor) -> Offers:
        values, flags, state = outputs.tensor_split([self.dates, 2 * self.dates], 1)
        return Offers(values, flags != 0, state.unflatten(1, (self.dates, -1)))


def _flat(exercise: Exercise, flags: Tensor) -> Tensor:
    return torch.cat([exercise.values, flags.to(exercise.values), exercise.state.flatten()])


def boundary(choices: Choices, contract: Tensor) -> Tensor:
    """Returns (dates - 1, 1 + n, paths): whether it stops, and up to two columns of the state."""
    noise = contract.new_empty(_PATHS, choices.coordinates, dtype=choices.backend.dtype)
    noise.normal_(0, _SPREAD, generator=seeds.generator("boundary"))
    _, stops, state = choices.taken(contract[None], noise)
    return torch.cat([stops[0, :-1, None].to(state), state[0, :-1, :2]], 1)


@dataclass(frozen=True)
class AtOnce:
    """Its `estimator` values a trade that is stopped on the first date on which it may be."""

    estimator: Estimator
    sign: int  # whoever chooses seeks the highest value times this

    @classmethod
    def of(cls, estimator: Estimator) -> "AtOnce | None":
        """Returns it for an estimator of one price under an exercise rule."""
        product, is_one_price = estimator.product, estimator.estimates_price
        if not (product.exercise_rule and is_one_price and len(estimator.layout.terms) == 1):
            return None
        exercise, rule = exercise_of(product), replace(product.exercise_rule, stops_at_once=True)
        assert exercise is not None
        return cls(estimator.like(product=product.with_exercise_rule(rule)), exercise.sign)

    def better(self, under_rule: Tensor, at_once: Tensor) -> Tensor:
        """Both are values of some rule, so the better one is nearer to the true price."""
        return (torch.maximum if self.sign > 0 else torch.minimum)(under_rule, at_once)
