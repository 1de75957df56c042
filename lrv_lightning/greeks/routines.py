"""The control flow of the Greeks, written once for Python and for exported C.

A routine is PyTorch code on a batch of contracts that never branches on a value. It reaches prices,
and other routines, only through a `Runner`, which it tells for which rows a result is needed.
Python runs it as it stands. The export traces it for one contract, and spells each call in C.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

_NUMBERS_AT_ONCE = 1 << 19


@dataclass(frozen=True)
class Routine:
    """A routine maps a runner, and arguments (batch, size) of `sizes`, to (batch, outputs)."""

    body: Callable[..., Tensor]
    sizes: Sequence[int]
    outputs: int


class Runner(ABC):
    """A runner calls `routines` by name, and the pricer's kernels, whose `outputs` it is told."""

    def __init__(self, routines: Mapping[str, Routine], kernel_outputs: Mapping[str, int]) -> None:
        self.routines = routines
        self.outputs = {**kernel_outputs, **{name: x.outputs for name, x in routines.items()}}

    @abstractmethod
    def call(self, name: str, *arguments: Tensor, when: Tensor | None = None) -> Tensor:
        """Returns (batch, outputs). Where `when` (batch, 1) is false, a row is 0 and free."""

    @abstractmethod
    def for_each(
        self, name: str, shared: Sequence[Tensor], items: Tensor, when: Tensor | None = None
    ) -> Tensor:
        """Calls it on the `shared` arguments and each of `items` (batch, n, numbers) in turn.

        Each number of an item is one argument. `when` is (batch, n), and the result is
        (batch, n, outputs).
        """


class BatchRunner(Runner):
    """This runner runs routines in PyTorch, on just the rows that need them."""

    def __init__(
        self,
        routines: Mapping[str, Routine],
        kernel_outputs: Mapping[str, int],
        kernels: Mapping[str, Callable[[Tensor], Tensor]],
    ) -> None:
        super().__init__(routines, kernel_outputs)
        self._kernels = kernels

    def call(self, name: str, *arguments: Tensor, when: Tensor | None = None) -> Tensor:
        count = len(arguments[0])
        rows = None if when is None else when[:, 0].nonzero()[:, 0]
        if count and (rows is None or len(rows) == count):
            return self._run(name, arguments)
        result = arguments[0].new_zeros(count, self.outputs[name])
        if rows is not None and len(rows):
            result[rows] = self._run(name, [x[rows] for x in arguments])
        return result

    def for_each(
        self, name: str, shared: Sequence[Tensor], items: Tensor, when: Tensor | None = None
    ) -> Tensor:
        count, n, _ = items.shape
        result = items.new_zeros(count, n, self.outputs[name])
        is_needed = torch.ones_like(items[..., 0], dtype=torch.bool) if when is None else when
        at_once = max(_NUMBERS_AT_ONCE // max(sum(x.shape[1] for x in shared), 1), 1)
        needed = is_needed.nonzero()
        for pairs in needed.split(at_once) if len(needed) else ():
            rows, places = pairs.T
            arguments = [*(x[rows] for x in shared), *items[rows, places].split(1, 1)]
            result[rows, places] = self._run(name, arguments)
        return result

    def _run(self, name: str, arguments: Sequence[Tensor]) -> Tensor:
        if name in self.routines:
            return self.routines[name].body(self, *arguments).double()
        return self._kernels[name](*arguments).double()
