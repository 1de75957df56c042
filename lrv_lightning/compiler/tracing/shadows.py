"""Which node each element of each real tensor stands for.

A shadow of node numbers lies beside each storage, not each tensor. So views, and changes in place
through any of them, need no code of their own.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.graph import Graph, Node, Untraceable

REAL = 0  # the mark of an element that is its real value; below it are those of deferred nodes


def numbered(nodes: Sequence[Node]) -> Tensor:
    """Returns the numbers of these nodes, which start above `REAL`."""
    return torch.from_numpy(np.array([node.index + 1 for node in nodes], np.int64))


class Shadows:
    """The shadows hold a *mark* for each element: a node's number, `REAL`, or a deferred node's."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        # The tensors are kept too, so that their ids and storages are not reused.
        self._by_storage: dict[int, tuple[Tensor, Tensor]] = {}
        self._detached: dict[int, Tensor] = {}
        self._deferred: list[Callable[[], Node]] = []

    def deferred(self, makers: Sequence[Callable[[], Node]]) -> Tensor:
        """Returns marks for nodes that are made only if they are read."""
        marks = -1 - len(self._deferred) - torch.arange(len(makers), device="cpu")
        self._deferred += map(cache, makers)
        return marks

    def nodes(self, numbers: Tensor) -> list[Node]:
        return [self.graph.nodes[number - 1] for number in numbers.flatten().tolist()]

    def is_constant(self, real: Tensor) -> bool:
        return _key(real) not in self._by_storage or not self._shadow(real).count_nonzero()

    def marks(self, real: Tensor) -> Tensor:
        """Returns a copy of the shadow, in which a gradient stops where it would in PyTorch."""
        if self.is_constant(real):
            return torch.zeros(real.shape, dtype=torch.int64, device="cpu")
        marks = self._shadow(real).clone()
        if real.is_floating_point() and self._stops_gradients(real):
            traced = marks > REAL
            marks[traced] = numbered([x.apply("detach") for x in self.nodes(marks[traced])])
        return marks

    def read(self, real: Tensor) -> Tensor:
        """Returns the number of a node for every element."""
        marks = self.marks(real)
        if min(marks.flatten().tolist(), default=1) > REAL:  # as usual, every element has its node
            return marks
        if (waiting := marks < REAL).any():
            marks[waiting] = numbered([self._deferred[-1 - x]() for x in marks[waiting].tolist()])
        if (is_real := marks == REAL).any():
            if real.is_complex():
                raise Untraceable("the tracer lacks complex numbers")
            marks[is_real] = numbered([self.graph.constant(x) for x in real[is_real].tolist()])
        return marks

    def write(self, real: Tensor, marks: Tensor | int) -> None:
        if _key(real) not in self._by_storage:
            size = real.untyped_storage().nbytes() // real.itemsize
            self._by_storage[_key(real)] = real, torch.zeros(size, dtype=torch.int64, device="cpu")
        self._shadow(real)[...] = marks.reshape(real.shape) if isinstance(marks, Tensor) else marks

    def require_writable(self, real: Tensor) -> None:
        """Other views of it would have the new value with the old gradient."""
        if real.is_floating_point() and self._stops_gradients(real):
            raise Untraceable("the tracer lacks changes in place under no_grad or after detach")

    def note_view(self, view: Tensor, base: Tensor, detaches: bool) -> None:
        if _key(view) != _key(base):
            raise Untraceable("the tracer lacks this way of copying a tensor")
        if (detaches or self._stops_gradients(base)) and not self.is_constant(view):
            self._detached[id(view)] = view

    def _stops_gradients(self, real: Tensor) -> bool:
        return id(real) in self._detached or not torch.is_grad_enabled()

    def _shadow(self, real: Tensor) -> Tensor:
        owner, shadow = self._by_storage[_key(real)]
        if real.dtype != owner.dtype:
            raise Untraceable(f"the tracer lacks viewing {owner.dtype} as {real.dtype}")
        return shadow.as_strided(real.shape, real.stride(), real.storage_offset())


def _key(real: Tensor) -> int:
    return int(real.untyped_storage()._cdata)
