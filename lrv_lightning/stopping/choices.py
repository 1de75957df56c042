"""A product's choices, evaluated on many paths at once."""

import math
from collections.abc import Iterable
from contextlib import suppress
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.errors import LrvError
from lrv_lightning.exercise.choice import Exercise
from lrv_lightning.graph.nodes import Untraceable
from lrv_lightning.kernels import Backend, Kernel
from lrv_lightning.kernels.dry_run import place
from lrv_lightning.kernels.torch.devices import on_device
from lrv_lightning.products import Product
from lrv_lightning.stopping.information import Information, information_of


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
