"""A named box of parameters, with the constraints that tie them together."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.domain.parameters import ANY, Meaning, Parameters, family, positions
from lrv_lightning.errors import LrvError, choose
from lrv_lightning.kernels import Backend
from lrv_lightning.kernels.torch.devices import on_device

Ranges = Mapping[str, Sequence[float]]
Constraints = Callable[[Parameters], Mapping[str, Tensor]]


class Domain:
    """The `declared` box with `changes` applied. A change may name a family, such as `vol`.

    A meaning is dropped where the declared box contradicts it: that `spot` is something else.
    """

    def __init__(
        self,
        declared: Ranges,
        changes: Ranges,
        meanings: Mapping[str, Meaning],
        constraints: Constraints,
    ) -> None:
        self.names = tuple(declared)
        self.places = positions(self.names)
        self._constraints = constraints
        ranges = {name: _range(f"box[{name!r}]", declared[name], ANY) for name in self.names}
        usual = [meanings.get(name) or meanings.get(family(name), ANY) for name in self.names]
        self.meanings = [
            meaning if all(map(meaning.allows, ends)) else ANY
            for meaning, ends in zip(usual, ranges.values(), strict=True)
        ]
        declared_width = np.array([high - low for low, high in ranges.values()])
        for key in sorted(changes, key=lambda key: key in declared):  # single names win
            for i in self.columns(key):
                ranges[self.names[i]] = _range(
                    f"problem.domain.{key}", changes[key], self.meanings[i]
                )
        self.ranges = ranges
        self.low, self.high = np.array(list(ranges.values())).T.copy()
        self.is_fixed = self.low == self.high
        fallback = np.where(declared_width > 0, declared_width, np.maximum(abs(self.low), 1) / 10)
        self.width = np.where(self.is_fixed, fallback, self.high - self.low)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_compiled")}

    def columns(self, name: str) -> list[int]:
        """The positions of a parameter or of a family."""
        place = choose("parameter", name, self.places)
        return [int(i) for i in np.atleast_1d(np.arange(len(self.names))[place])]

    def view(self, values: Tensor) -> Parameters:
        return Parameters(values, self.places)

    def describe(self, contract: Tensor) -> str:
        return ", ".join(f"{n}={x:.6g}" for n, x in zip(self.names, contract.tolist(), strict=True))

    @property
    def centre(self) -> Tensor:
        return torch.from_numpy((self.low + self.high) / 2)

    @cached_property
    def requirements(self) -> list[str]:
        """What each constraint asks, in words."""
        return list(self._constraints(self.view(self.centre)))

    def satisfies(self, params: Tensor) -> Tensor:
        """Whether each contract meets each constraint: (batch, constraints)."""
        if not self.requirements:
            return params.new_ones(len(params), 0, dtype=torch.bool)
        if not params.is_cpu:
            return torch.vmap(on_device(params.device, self._conditions))(params.clone())
        return self._compiled_conditions(params) > 0

    def is_valid(self, params: Tensor) -> Tensor:
        """Whether each contract makes sense, in the box or not."""
        allowed = [x.allows(column) for x, column in zip(self.meanings, params.T, strict=True)]
        return torch.stack([*allowed, *self.satisfies(params).T]).all(0)

    def ends(self, params: Tensor) -> Tensor:
        """Which parameters lie at the low end of a true range, and which at the high end."""
        ends = params.new_tensor(np.stack([self.low, self.high]))
        return (params == ends[:, None]) & (ends[0] < ends[1])

    def contains(self, params: Tensor) -> np.ndarray:
        """Whether each contract is in the box as it stands, and meets the constraints."""
        return self._compiled_membership(params).numpy()[:, 0] > 0

    def _conditions(self, contract: Tensor) -> Tensor:
        return torch.stack(list(self._constraints(self.view(contract)).values()))

    @cached_property
    def _compiled_conditions(self) -> Callable[[Tensor], Tensor]:
        return self._compile(self._conditions)

    @cached_property
    def _compiled_membership(self) -> Callable[[Tensor], Tensor]:
        low, high = torch.from_numpy(self.low), torch.from_numpy(self.high)

        def is_member(contract: Tensor) -> Tensor:
            inside = ((contract >= low) & (contract <= high)).all()
            return inside & self._conditions(contract).all() if self.requirements else inside

        return self._compile(is_member)

    def _compile(self, test: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A test is an integrand that ignores its sample, so a kernel can run it."""
        sample = torch.zeros(1, 1, dtype=torch.float64, device="cpu")
        backend = Backend(dtype=torch.float64)
        kernel = backend.kernel(lambda p, _: test(p).reshape(-1).double(), self.centre, sample[0])
        return kernel.bind(sample)


def _range(key: str, ends: object, meaning: Meaning) -> tuple[float, float]:
    pair = list(ends) if isinstance(ends, Sequence) and not isinstance(ends, str) else [ends] * 2
    numbers = [float(x) for x in pair if isinstance(x, Real) and not isinstance(x, bool)]
    if len(pair) != 2 or len(numbers) != 2 or not all(map(math.isfinite, numbers)):
        raise LrvError(f"{key}={ends} is not a range: write [low,high] with two finite numbers.")
    low, high = numbers
    if low > high:
        raise LrvError(f"{key}=[{low:g},{high:g}] has its ends reversed: write [{high:g},{low:g}].")
    if not (meaning.allows(low) and meaning.allows(high)):
        raise LrvError(
            f"{key}=[{low:g},{high:g}] makes no sense: values must {meaning.requirement}."
        )
    return low, high
