"""The operators that find positions: sorts, searches, and those of a minimum or maximum."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.graph.nodes import Graph, Node, Untraceable
from lrv_lightning.graph.tracing import orderings
from lrv_lightning.graph.tracing.rules import Operand, OperatorRules, bits_of
from lrv_lightning.graph.tracing.shadows import Shadows, numbered

Marks = tuple[Tensor, ...]  # for each result of an operator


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
            found = cache(partial(orderings.leaders, row, name.endswith("max"), is_running))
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
                orderings.insertion_point(self._shadows.nodes(table), y, right)
                for table, row in zip(tables, sought.reshape(len(tables), -1), strict=True)
                for y in self._shadows.nodes(row)
            ]
        return (numbered(found),)

    def _ranked(self, x: Operand, dim: int | None, descending: bool, ranks: slice) -> Marks:
        def values(row: list[Node]) -> Tensor:
            with self._graph.exactly(bits_of(x.dtype)):
                return numbered(orderings.in_order(row, descending)[ranks])

        def positions(row: list[Node]) -> Tensor:
            find = partial(orderings.position_of_rank, row, descending=descending)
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
