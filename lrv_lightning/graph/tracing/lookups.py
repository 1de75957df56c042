"""Indexing by a computed position, as a choice among all the elements that it could reach."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.graph.nodes import Node
from lrv_lightning.graph.passes.wholes import Range, WholeRanges
from lrv_lightning.graph.tracing.rules import bits_of
from lrv_lightning.graph.tracing.shadows import Shadows, numbered

NAMES = ("index", "index_select", "gather")
_Indices = list[Tensor | None]


class Lookups:
    """The operator itself runs on node numbers, once for each value of a position."""

    def __init__(self, shadows: Shadows) -> None:
        self._shadows = shadows
        self._whole_ranges = WholeRanges()

    def __call__(self, name: str, func: Any, table: Tensor, *args: Any) -> Tensor:
        numbers = torch.atleast_1d(self._shadows.read(table))
        self._bits = bits_of(table.dtype)
        if name == "index":
            return self._select(func, numbers, list(args[0]), 0, wraps=True)
        dim, index = args[:2]
        return self._select(lambda x, i: func(x, dim, *i), numbers, [index], dim, wraps=False)

    def _select(
        self,
        run: Callable[[Tensor, _Indices], Tensor],
        numbers: Tensor,
        indices: _Indices,
        dim: int,
        wraps: bool,
    ) -> Tensor:
        """Replaces the first computed index by a choice among its values, and so each in turn."""
        computed = {
            i: x
            for i, x in enumerate(indices)
            if x is not None and not self._shadows.is_constant(x)
        }
        if not computed:
            return run(numbers, indices)
        place, index = next(iter(computed.items()))
        axis = dim + sum(map(_axes_taken, indices[:place]))
        blank = [torch.zeros_like(x) if i in computed else x for i, x in enumerate(indices)]  # type: ignore[arg-type]

        def with_index(value: Tensor, others: _Indices) -> _Indices:
            return [*others[:place], value, *others[place + 1 :]]

        # Looking each position up in a table of the positions shows which one chooses each result.
        own = self._shadows.read(index).flatten()
        table = own.expand(*numbers.movedim(axis, -1).shape[:-1], -1).movedim(-1, axis)
        positions = run(table, with_index(torch.arange(len(own)).view(index.shape), blank))
        options = [
            self._select(run, numbers, with_index(torch.full_like(index, k), indices), dim, wraps)
            for k in range(numbers.shape[axis])
        ]
        rows = zip(*map(self._shadows.nodes, (positions, *options)), strict=True)
        return numbered([self._chosen(at, row, wraps) for at, *row in rows]).view(positions.shape)

    def _chosen(self, position: Node, options: Sequence[Node], wraps: bool) -> Node:
        """Returns what the position chooses, and NaN where PyTorch would raise."""
        count = len(options)
        low, high = self._whole_ranges(position) or Range(-math.inf, math.inf)
        first = int(max(low, -count if wraps else 0))
        last = int(min(high, count - 1))

        def among(first: int, last: int) -> Node:
            if first >= last:
                return options[first % count]
            middle = (first + last + 1) // 2
            left, right = among(first, middle - 1), among(middle, last)
            return left if left is right else (position < middle).where(left, right)

        with position.graph.exactly(self._bits):
            chosen = among(first, last)
            if low < first:
                chosen = (position < first).where(math.nan, chosen)
            if high > last:
                chosen = (position > last).where(math.nan, chosen)
        return chosen


def _axes_taken(index: Tensor | None) -> int:
    """A mask indexes as many axes as it has, and anything else one."""
    return index.ndim if index is not None and index.dtype == torch.bool else 1
