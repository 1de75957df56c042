"""The operators that find or use positions: sorts, searches, and indexing by a computed one."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.compiler.graph import Graph, Node, Untraceable
from lrv_lightning.compiler.passes.wholes import Range, WholeRanges
from lrv_lightning.compiler.tracing.rules import Operand, OperatorRules, bits_of
from lrv_lightning.compiler.tracing.shadows import Shadows, numbered

Marks = tuple[Tensor, ...]  # for each result of an operator

NAMES = ("index", "index_select", "gather")
_Indices = list[Tensor | None]


def in_order(values: Sequence[Node], descending: bool) -> list[Node]:
    """Sorts by minima and maxima alone, so that the result is known to be continuous."""
    values = list(values)
    first, second = ("max", "min") if descending else ("min", "max")
    for i, j in _comparators(len(values)):
        values[i], values[j] = values[i].apply(first, values[j]), values[i].apply(second, values[j])
    return values


def _comparators(count: int) -> Iterator[tuple[int, int]]:
    """Lists the comparisons of Batcher's odd-even merge sort (1968)."""
    sizes = [2**n for n in range((count - 1).bit_length())]  # of the sorted runs that are merged
    for level, size in enumerate(sizes):
        for gap in reversed(sizes[: level + 1]):
            for start in range(gap % size, count - gap, 2 * gap):
                for i in range(start, min(start + gap, count - gap)):
                    if i // (2 * size) == (i + gap) // (2 * size):
                        yield i, i + gap


def position_of_rank(values: Sequence[Node], rank: int, descending: bool) -> Node:
    """Returns where the value stood that a stable sort puts at `rank`."""
    if rank == 0:
        return leaders(values, descending)[-1]
    position = values[0].graph.zero
    for i, x in enumerate(values[1:], 1):
        ahead = []  # for each other value, whether it comes before `x`. The earlier wins a tie.
        for j, other in enumerate(values):
            lower, upper = (x, other) if descending else (other, x)
            if j < i:
                ahead.append(lower <= upper)
            elif j > i:
                ahead.append(lower < upper)
        position = reduce(Node.__add__, ahead).apply("equal", rank).where(i, position)
    return position


def leaders(values: Sequence[Node], descending: bool, last_wins: bool = False) -> list[Node]:
    """Returns the position of the running maximum, or minimum."""
    bests = accumulate(values, lambda a, b: a.apply("max" if descending else "min", b))
    positions = [values[0].graph.zero]
    for i, (best, x) in enumerate(zip(bests, values[1:], strict=False), 1):
        a, b = (best, x) if descending else (x, best)
        positions.append((a <= b if last_wins else a < b).where(i, positions[-1]))
    return positions


def insertion_point(boundaries: Sequence[Node], x: Node, right: bool) -> Node:
    """Returns how many of the boundaries lie below `x`, or with `right` not above it."""
    return reduce(Node.__add__, (y <= x if right else y < x for y in boundaries), x.graph.zero)


class Positions:
    """Each method is the operator of its name. Positions are deferred, as most are never used."""

    NAMES = ("sort", "topk", "kthvalue", "median", "argmax", "argmin", "searchsorted", "bucketize")

    def __init__(self, graph: Graph, shadows: Shadows, rules: OperatorRules) -> None:
        self._graph, self._shadows, self._rules = graph, shadows, rules

    def sort(self, x: Operand, dim: int = -1, descending: bool = False, **_: Any) -> Marks:
        return self._ranked(x, dim, descending, slice(None))

    def topk(self, x: Operand, k: int, dim: int = -1, largest: bool = True, *_: Any) -> Marks:
        return self._ranked(x, dim, largest, slice(k))

    def kthvalue(self, x: Operand, k: int, dim: int = -1, *_: Any) -> Marks:
        return self._ranked(x, dim, False, slice(k - 1, k))

    def median(self, x: Operand, dim: int | None = None, *_: Any) -> Marks:
        middle = (_along(x.numbers, dim).shape[-1] - 1) // 2
        return self._ranked(x, dim, False, slice(middle, middle + 1))

    def argmax(self, x: Operand, dim: int | None = None, *_: Any) -> Marks:
        return (self.beside("max", x, dim),)

    def argmin(self, x: Operand, dim: int | None = None, *_: Any) -> Marks:
        return (self.beside("min", x, dim),)

    def beside(self, name: str, x: Operand, dim: int | None, *_: Any) -> Tensor:
        """Returns the positions that go with the values of `max`, `min`, `cummax` or `cummin`."""
        is_running = name.startswith("cum")

        def marks(row: list[Node]) -> Tensor:
            found = cache(partial(leaders, row, name.endswith("max"), is_running))
            places = range(len(row)) if is_running else [len(row) - 1]
            return self._deferred(x, [lambda i=i: found()[i] for i in places])  # type: ignore[misc]

        return self._by_row(x, dim, marks)

    def bucketize(self, x: Operand | float, boundaries: Operand, **options: Any) -> Marks:
        return self.searchsorted(boundaries, x, **options)

    def searchsorted(self, boundaries: Operand, x: Operand | float, **options: Any) -> Marks:
        if options.get("sorter") is not None:
            raise Untraceable("the tracer lacks searchsorted with a sorter")
        right = options.get("right", False) or options.get("side") == "right"
        x = self._rules.operand(x)
        dtype = torch.result_type(boundaries.real, x.real)
        tables, sought = (self._rules.convert(y, dtype) for y in (boundaries, x))
        tables = tables.reshape(tables.shape[:-1].numel(), -1)
        with self._graph.exactly(bits_of(dtype)):
            found = [
                insertion_point(self._shadows.nodes(table), y, right)
                for table, row in zip(tables, sought.reshape(len(tables), -1), strict=True)
                for y in self._shadows.nodes(row)
            ]
        return (numbered(found),)

    def _ranked(self, x: Operand, dim: int | None, descending: bool, ranks: slice) -> Marks:
        def values(row: list[Node]) -> Tensor:
            with self._graph.exactly(bits_of(x.dtype)):
                return numbered(in_order(row, descending)[ranks])

        def positions(row: list[Node]) -> Tensor:
            find = partial(position_of_rank, row, descending=descending)
            return self._deferred(x, [partial(find, rank) for rank in range(len(row))[ranks]])

        return self._by_row(x, dim, values), self._by_row(x, dim, positions)

    def _by_row(self, x: Operand, dim: int | None, marks: Callable[[list[Node]], Tensor]) -> Tensor:
        numbers = _along(x.numbers, dim)
        if numbers.numel() == 0:
            raise Untraceable("the tracer lacks sorting nothing")
        rows = [marks(self._shadows.nodes(row)) for row in numbers.reshape(-1, numbers.shape[-1])]
        return torch.stack(rows).reshape(*numbers.shape[:-1], -1).movedim(-1, dim or 0)

    def _deferred(self, x: Operand, makers: list[Callable[[], Node]]) -> Tensor:
        exactly = self._graph.exactly
        return self._shadows.deferred([exactly(bits_of(x.dtype))(make) for make in makers])


def _along(numbers: Tensor, dim: int | None) -> Tensor:
    return numbers.flatten() if dim is None else torch.atleast_1d(numbers).movedim(dim, -1)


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
