"""A named box of parameters, with the constraints that tie them together."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend, Kernel
from lrv_lightning.compiler.backends.kernel import OneContract
from lrv_lightning.compiler.backends.torch.modes import on_device
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError, choose
from lrv_lightning.domain.discrete import Discrete
from lrv_lightning.domain.parameters import ANY, Meaning, Parameters, family, is_time, positions

Ranges = Mapping[str, Sequence[float]]
Constraints = Callable[[Parameters], Mapping[str, Tensor]]


class Domain:
    """A domain is the `declared` box with `changes`, which may name a family such as `vol`.

    A meaning is dropped where the declared box contradicts it: that `spot` is something else.
    """

    derived: Collection[str] = ()  # parameters that follow from the others, and have no Greeks
    drawn: Callable[[Parameters, Tensor], Mapping[str, Tensor]] | None = None  # the product's
    curves: Sequence[Sequence[str]] = ()  # parameters whose draws move together
    hardest: Callable[[Parameters, Tensor], Mapping[str, Tensor]] | None = None  # the product's
    ordinary: Callable[[Parameters], Mapping[str, Tensor]] | None = None
    possible: Callable[[Parameters], Mapping[str, Tensor]] | None = None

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
        self.discrete = {i: x for i, x in enumerate(declared.values()) if isinstance(x, Discrete)}
        ranges = {name: checked_range(f"box[{name!r}]", declared[name], ANY) for name in self.names}
        usual = [meanings.get(name) or meanings.get(family(name), ANY) for name in self.names]
        self.meanings: list[Meaning | Discrete] = [
            self.discrete.get(i) or (meaning if all(map(meaning.allows, ends)) else ANY)
            for i, (meaning, ends) in enumerate(zip(usual, ranges.values(), strict=True))
        ]
        declared_width = np.array([high - low for low, high in ranges.values()])
        for key in sorted(changes, key=lambda key: key in declared):  # single names win
            for i in self.columns(key):
                change = _checked_change(f"problem.domain.{key}", changes[key], self.meanings[i])
                ranges[self.names[i]] = change
        self.ranges = ranges
        self.low, self.high = np.array(list(ranges.values())).T.copy()
        self.is_fixed = self.low == self.high
        fallback = np.where(declared_width > 0, declared_width, np.maximum(abs(self.low), 1) / 10)
        self.width = np.where(self.is_fixed, fallback, self.high - self.low)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_compiled")}

    @property
    def continuous(self) -> list[int]:
        return [
            i for i, x in enumerate(self.names) if i not in self.discrete and x not in self.derived
        ]

    @property
    def times(self) -> list[str]:
        """These parameters are years from today."""
        return [name for name, x in zip(self.names, self.meanings, strict=True) if is_time(x)]

    def columns(self, name: str) -> list[int]:
        """Returns the positions of a parameter or of a family."""
        place = choose("parameter", name, self.places)
        return [int(i) for i in np.atleast_1d(np.arange(len(self.names))[place])]

    def view(self, values: Tensor) -> Parameters:
        return Parameters(values, self.places)

    def describe(self, contract: Tensor) -> str:
        return ", ".join(f"{n}={x:.6g}" for n, x in zip(self.names, contract.tolist(), strict=True))

    @property
    def centre(self) -> Tensor:
        centre = torch.from_numpy((self.low + self.high) / 2)
        for i, kind in self.discrete.items():
            centre[i] = kind.at(centre.new_tensor(0.5), self.low[i], self.high[i])
        return self.made_possible(centre)

    @property
    def choices(self) -> dict[str, dict[str, float] | list[float]]:
        """The discrete parameters are saved in this form."""
        return {self.names[i]: kind.stored for i, kind in self.discrete.items()}

    def changed(self, params: Tensor, changes: Mapping[str, Tensor]) -> Tensor:
        """Returns contracts (..., parameters), with other values for some names."""
        if not changes:
            return params
        columns = zip(self.names, params.unbind(-1), strict=True)
        return torch.stack([changes.get(name, column) for name, column in columns], -1)

    @cached_property
    def requirements(self) -> list[str]:
        """The requirements say in words what each constraint asks."""
        return list(self._constraints(self.view(self.centre)))

    def satisfies(self, params: Tensor) -> Tensor:
        """Says whether each contract meets each constraint: (batch, constraints)."""
        if not self.requirements:
            return params.new_ones(len(params), 0, dtype=torch.bool)
        if not params.is_cpu:
            return self.satisfies_eagerly(params)
        return self._compiled_conditions(params) > 0

    def satisfies_eagerly(self, params: Tensor) -> Tensor:
        """Does as `satisfies`, with nothing to compile."""
        if not self.requirements:
            return self.satisfies(params)
        return torch.vmap(on_device(params.device, self._conditions))(params.clone())

    def is_valid(self, params: Tensor) -> Tensor:
        """Says whether each contract makes sense, in the box or not."""
        return self.allows(params).all(1) & self.satisfies(params).all(1)

    def allows(self, params: Tensor) -> Tensor:
        """Says whether each parameter makes sense on its own: (..., parameters)."""
        columns = zip(self.meanings, params.unbind(-1), strict=True)
        return torch.stack([x.allows(column) for x, column in columns], -1) & params.isfinite()

    def meets_constraints(self, contract: Tensor) -> Tensor:
        """Says whether one contract meets them all, as a function that can be traced."""
        return self._conditions(contract).all() if self.requirements else contract.new_ones(()) > 0

    def made_possible(self, params: Tensor) -> Tensor:
        """Returns draws with a state that their age allows. Rejection would favour the old."""
        return self.changed(params, self.possible(self.view(params))) if self.possible else params

    def ends(self, params: Tensor) -> Tensor:
        """Says which parameters lie at the low end of a true range, and which at the high end."""
        ends = params.new_tensor(np.stack([self.low, self.high]))
        return (params == ends[:, None]) & (ends[0] < ends[1])

    def contains(self, params: Tensor) -> np.ndarray:
        """Says whether each contract is in the box as it stands, and meets the constraints."""
        return self._compiled_membership(params).numpy()[:, 0] > 0

    def is_member(self, contract: Tensor) -> Tensor:
        """Does as `contains` for one contract, as a function that can be traced."""
        low = torch.from_numpy(self.low)
        high = torch.from_numpy(self.high)
        inside = ((contract >= low) & (contract <= high)).all()
        for i, kind in self.discrete.items():
            inside = inside & kind.allows(contract[i])
        return inside & self.meets_constraints(contract)

    def _conditions(self, contract: Tensor) -> Tensor:
        return torch.stack(list(self._constraints(self.view(contract)).values()))

    @cached_property
    def _compiled_conditions(self) -> Callable[[Tensor], Tensor]:
        return self.compile(self._conditions)

    @cached_property
    def _compiled_membership(self) -> Callable[[Tensor], Tensor]:
        return self._compiled_membership_kernel.bind(_no_sample())

    @cached_property
    def _compiled_membership_kernel(self) -> Kernel:
        return self._kernel(self.is_member)

    def compile(
        self, test: Callable[[Tensor], Tensor], backend: Backend | None = None
    ) -> Callable[[Tensor], Tensor]:
        """Compiles a test of one contract for a batch, as an integrand that ignores its sample."""
        return self._kernel(test, backend).bind(_no_sample())

    def membership_of_one(self) -> OneContract | None:
        """Returns `contains` for one contract of plain numbers, if it compiles."""
        return self._compiled_membership_kernel.bind_for_one(_no_sample())

    def _kernel(self, test: Callable[[Tensor], Tensor], backend: Backend | None = None) -> Kernel:
        backend = replace(backend or Backend(), name="auto", dtype=torch.float64)
        sample = _no_sample()[0]
        return backend.kernel(lambda p, _: test(p).reshape(-1).double(), self.centre, sample)


def _no_sample() -> Tensor:
    return torch.zeros(1, 1, dtype=torch.float64, device="cpu")


def _checked_change(key: str, ends: Any, meaning: Meaning | Discrete) -> tuple[float, float]:
    """A change may narrow a choice or a count, by name too. It makes none and undoes none."""
    if (
        isinstance(meaning, Discrete)
        and isinstance(ends, str)
        and meaning.allows(meaning.named(ends))
    ):
        ends = meaning.named(ends)
    low, high = checked_range(key, ends, meaning)
    if isinstance(ends, Discrete):
        own = meaning.between(low, high) if isinstance(meaning, Discrete) else []
        if list(own) != list(ends.between(low, high)):
            raise LrvError(f"{key}={ends} is no range: declare it in the box of a subclass.")
    return low, high


def checked_range(key: str, ends: Any, meaning: Meaning | Discrete) -> tuple[float, float]:
    ends = ends.tolist() if isinstance(ends, np.ndarray | Tensor) else ends
    pair = list(ends) if isinstance(ends, Sequence) and not isinstance(ends, str) else [ends] * 2
    pair = [x.tolist() if isinstance(x, np.ndarray | Tensor) else x for x in pair]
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
