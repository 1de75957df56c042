"""What an operator does to whole tensors of nodes, in the types that PyTorch would compute in."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.graph import COMPARISONS, ON_REGION, ON_SAMPLE, Graph, Node, Untraceable
from lrv_lightning.compiler.tracing import operators
from lrv_lightning.compiler.tracing.shadows import Shadows, numbered

# Whole numbers are held as floats. Narrower ones would have to wrap around, or round more coarsely.
_BITS = {torch.bool: 32, torch.float32: 32, torch.int32: 64, torch.int64: 64, torch.float64: 64}
_PRODUCTS = ("dot", "mv", "mm", "bmm")


@dataclass(frozen=True)
class Operand:
    """An operand is a tensor or a number, with the numbers of its nodes before the operator ran."""

    real: Tensor | float
    numbers: Tensor

    @property
    def dtype(self) -> torch.dtype:
        if isinstance(self.real, Tensor):
            return self.real.dtype
        if isinstance(self.real, bool):
            return torch.bool
        return torch.int64 if isinstance(self.real, int) else torch.float64


class OperatorRules:
    """A rule takes the operator's name, its result's dtype and its arguments, and gives numbers."""

    def __init__(self, graph: Graph, shadows: Shadows) -> None:
        self._graph, self._nodes = graph, shadows.nodes

    def find(self, name: str) -> Callable[..., Tensor] | None:
        tables: list[tuple[Any, Callable[..., Tensor]]] = [
            (operators.ELEMENTWISE, self._elementwise),
            (operators.REDUCTIONS, self._reduce),
            (operators.SCANS, self._scan),
            (_PRODUCTS, self._product),
            (("bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"), self._bitwise),
            (("_to_copy",), lambda _, result, x, **__: self.convert(x, result)),
        ]
        return next((rule for names, rule in tables if name in names), None)

    def convert(self, x: Operand, dtype: torch.dtype) -> Tensor:
        if x.dtype == dtype:
            return x.numbers
        nodes = [self._converted(node, x.dtype, dtype) for node in self._nodes(x.numbers)]
        return numbered(nodes).reshape(x.numbers.shape)

    def _converted(self, node: Node, source: torch.dtype, dtype: torch.dtype) -> Node:
        if source == dtype or (source == torch.bool and not dtype.is_floating_point):
            return node
        bits = bits_of(dtype)
        if not dtype.is_floating_point:
            with self._graph.exactly(_BITS.get(source, 64)):
                if dtype == torch.bool:
                    return node.apply("equal", 0).where(0, 1)
                return node.apply("trunc") if source.is_floating_point else node
        with np.errstate(over="ignore"):
            fits = node.op == "constant" and float(np.float32(node.value)) == node.value
        return node if fits else node.cast(bits)

    def _elementwise(self, name: str, result: torch.dtype, *args: Any, **kwargs: Any) -> Tensor:
        given = [self.operand(x) for x in args if x is not None]
        dtype = _working_type(name, result, given)
        name = _in_type(name, dtype)
        types = [dtype] * len(given)
        if name in operators.CONDITIONS:
            types[operators.CONDITIONS[name]] = torch.bool
        numbers = torch.broadcast_tensors(*map(self.convert, given, types))
        columns = map(self._nodes, numbers)
        missing = [None] * numbers[0].numel()
        rows = zip(*(missing if x is None else next(columns) for x in args), strict=True)
        with self._graph.exactly(bits_of(dtype)):
            nodes = [operators.ELEMENTWISE[name](*row, **kwargs) for row in rows]
        dtype = torch.bool if name in operators.TESTS else dtype
        return numbered([self._converted(node, dtype, result) for node in nodes])

    def operand(self, x: Operand | float) -> Operand:
        return x if isinstance(x, Operand) else Operand(x, numbered([self._graph.constant(x)])[0])

    def _bitwise(self, name: str, dtype: torch.dtype, *args: Any) -> Tensor:
        if dtype != torch.bool:
            raise Untraceable("the tracer lacks bitwise operations on integers")
        return self._elementwise(name.replace("bitwise", "logical"), dtype, *args)

    def _reduce(
        self, name: str, result: torch.dtype, x: Operand, dim: Any = None, *_: Any, **__: Any
    ) -> Tensor:
        dtype = torch.bool if name in ("all", "any") else result
        if dim == [] and dtype == torch.bool:
            raise Untraceable("the tracer lacks reductions over no axis")
        axes = [dim] if isinstance(dim, int) else list(dim or range(x.numbers.ndim))
        return self._fold(name, dtype, self.convert(x, dtype), axes if x.numbers.ndim else [])

    def _fold(self, name: str, dtype: torch.dtype, numbers: Tensor, axes: list[int]) -> Tensor:
        if numbers.numel() == 0:
            raise Untraceable("the tracer lacks reductions over nothing")
        numbers = numbers.movedim(axes, list(range(-len(axes), 0)))
        length = numbers.shape[numbers.ndim - len(axes) :].numel()
        step = operators.REDUCTIONS[name]
        rows = numbers.reshape(-1, length)
        totals = [self._running(step, dtype, self._nodes(row), slice(-1, None))[0] for row in rows]
        with self._graph.exactly(bits_of(dtype)):
            return numbered([x / length if name == "mean" else x for x in totals])

    def _scan(self, name: str, result: torch.dtype, x: Operand, dim: int, **_: Any) -> Tensor:
        numbers = torch.atleast_1d(self.convert(x, result)).movedim(dim, -1)
        step = operators.SCANS[name]
        rows = numbers.reshape(-1, numbers.shape[-1])
        running = [n for row in rows for n in self._running(step, result, self._nodes(row))]
        return numbered(running).reshape(numbers.shape).movedim(-1, dim)

    def _running(
        self, step: str, dtype: torch.dtype, terms: list[Node], wanted: slice = slice(None)
    ) -> list[Node]:
        """PyTorch keeps a running sum in float64, which shows in sums of equal coupons or dates."""
        step = _in_type(step, dtype)
        bits = bits_of(dtype)
        if all(x.op in COMPARISONS and x.bits == 32 for x in terms):
            bits = 32  # a count
        elif step in ("add", "mul") and not any(map(_varies_freely, terms)):
            bits = 64
        with self._graph.exactly(bits):
            running = list(accumulate(terms, operators.ELEMENTWISE[step]))[wanted]
        held = torch.float64 if dtype.is_floating_point and bits == 64 else dtype
        return [self._converted(x, held, dtype) for x in running]

    def _product(self, _: str, dtype: torch.dtype, a: Operand, b: Operand) -> Tensor:
        left, right = a.numbers, b.numbers
        if right.ndim > 1:
            left, right = left.unsqueeze(-2), right.mT.unsqueeze(-3)
        left, right = torch.broadcast_tensors(left, right)
        with self._graph.exactly(bits_of(dtype)):
            terms = [x * y for x, y in zip(self._nodes(left), self._nodes(right), strict=True)]
        return self._fold("sum", dtype, numbered(terms).reshape(left.shape), [-1])


def bits_of(dtype: torch.dtype) -> int:
    if dtype not in _BITS:
        raise Untraceable(f"the tracer lacks arithmetic in the dtype {dtype}")
    return _BITS[dtype]


def _in_type(name: str, dtype: torch.dtype) -> str:
    """PyTorch adds two flags by `or`."""
    return "logical_or" if name == "add" and dtype == torch.bool else name


def _varies_freely(node: Node) -> bool:
    """No single value of it has any chance, so its last bits cannot settle a tie."""
    return node.depends & (ON_SAMPLE | ON_REGION) == ON_SAMPLE


def _working_type(name: str, result: torch.dtype, operands: list[Operand]) -> torch.dtype:
    """Returns the operands' common type.

    That of the result may be narrower, for a flag or an operation in place.
    """
    if name.startswith("logical"):
        return torch.bool
    if name in operators.CONDITIONS or len(operands) > 2:
        return result
    common = torch.result_type(operands[0].real, operands[-1].real)
    return common if name in operators.TESTS else torch.promote_types(common, result)
