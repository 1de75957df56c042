"""From a PyTorch function of one contract and one sample to a scalar graph.

The function runs once on real tensors. Beside each tensor the tracer keeps a shadow of the same
shape that holds node numbers, so views, slices and stacks need no code of their own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from lrv_lightning.graph import operators
from lrv_lightning.graph.nodes import Graph, Node, Untraceable

# (parameters,), (coordinates,) -> (outputs,): one sample of one contract.
Integrand = Callable[[Tensor, Tensor], Tensor]


# Past these, compiling takes minutes: longer than a run on the torch backend.
MOST_NODES, MOST_COORDINATES = 16_000, 2_000
_PRODUCTS = ("dot", "mv", "mm", "bmm")


@dataclass(frozen=True)
class Trace:
    """An integrand as a graph, with its leaves and its results."""

    graph: Graph
    parameters: list[Node]
    sample: list[Node]
    outputs: list[Node]


def trace(integrand: Integrand, contract: Tensor, sample: Tensor) -> Trace:
    """Traces `integrand`. The values of the two example vectors leave no mark on the graph."""
    if len(sample) > MOST_COORDINATES:
        raise Untraceable(f"one sample has more than {MOST_COORDINATES:,} coordinates")
    tracer = _Tracer()
    graph = tracer.graph
    parameters = [graph.parameter(position) for position in range(len(contract))]
    coordinates = [graph.sample(position) for position in range(len(sample))]
    with torch.inference_mode(False), torch.no_grad():
        contract, sample = contract.clone(), sample.clone()
        tracer.remember(contract, _numbers(parameters))
        tracer.remember(sample, _numbers(coordinates))
        with tracer:
            result = integrand(contract, sample)
        outputs = tracer.nodes(tracer.shadow(result))
    return Trace(graph, parameters, coordinates, outputs)


def _numbers(nodes: Sequence[Node]) -> Tensor:
    return torch.tensor([node.index for node in nodes], dtype=torch.int64, device="cpu")


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        # The tensor is kept too, so that its id is not reused.
        self._shadows: dict[int, tuple[Tensor, Tensor | None]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # else torch imports its compiler here, which takes a second

    def remember(self, real: Tensor, numbers: Tensor | None) -> None:
        """Gives `real` a shadow with the same strides. None marks values that are not traced."""
        if numbers is not None:
            numbers = torch.empty_like(real, dtype=torch.int64).copy_(numbers.reshape(real.shape))
        self._shadows[id(real)] = (real, numbers)

    def shadow(self, value: Tensor | float) -> Tensor:
        if not isinstance(value, Tensor):
            return _numbers([self.graph.constant(value)])[0]
        if id(value) not in self._shadows:
            constants = [self.graph.constant(x) for x in value.flatten().tolist()]
            self.remember(value, _numbers(constants))
        numbers = self._shadows[id(value)][1]
        if numbers is None:
            raise Untraceable("the tracer lacks the position of a minimum or maximum")
        return numbers

    def nodes(self, numbers: Tensor) -> list[Node]:
        return [self.graph.nodes[index] for index in numbers.flatten().tolist()]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if len(self.graph.nodes) > MOST_NODES:
            raise Untraceable(f"one sample takes more than {MOST_NODES:,} scalar operations")
        full_name = func.overloadpacket.__name__
        name = full_name.removesuffix("_")
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        if name in operators.MOVES:
            return self._move(name, func, args, kwargs)
        is_constant = not any(node.depends for x in tensors for node in self.nodes(self.shadow(x)))
        if name in operators.SHAPED_LIKE or (is_constant and name == full_name):
            return func(*args, **kwargs)
        rule = self._rule(name, func)
        if rule is None:
            return self._decompose(func, args, kwargs)
        result = func(*args, **kwargs)
        values, *positions = tree_leaves(result)
        if values.is_complex():
            raise Untraceable("the tracer lacks complex numbers")
        numbers = rule(name, *args, **kwargs)
        if values.dtype == torch.bool:
            numbers = _numbers([operators.truth(node) for node in self.nodes(numbers)])
        if name == full_name:
            self.remember(values, numbers)
        else:  # in place, and so visible through every view
            self.shadow(values).copy_(numbers.reshape(values.shape))
        for position in positions:
            self.remember(position, None)
        return result

    def _rule(self, name: str, func: Any) -> Callable[..., Tensor] | None:
        if "out" in func._overloadname:
            return None
        tables: list[tuple[Any, Callable[..., Tensor]]] = [
            (operators.ELEMENTWISE, self._elementwise),
            (operators.REDUCTIONS, self._reduce),
            (operators.SCANS, self._scan),
            (_PRODUCTS, self._product),
            (("bitwise_and", "bitwise_or", "bitwise_not"), self._bitwise),
            (("_to_copy",), self._convert),
        ]
        return next((rule for names, rule in tables if name in names), None)

    def _move(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        kept = 2 if name == "copy" else 1
        for position in tree_leaves(args[kept:]):
            if isinstance(position, Tensor):
                self._require_constant(position)
        if name == "copy":
            self._convert(name, args[1], dtype=args[0].dtype)
        moved = [*tree_map_only(Tensor, self.shadow, args[:kept]), *args[kept:]]
        if name == "constant_pad_nd":
            moved[2:] = [self.graph.constant(value).index for value in args[2:]]
        result, shadows = func(*args, **kwargs), func(*moved, **kwargs)
        for real, numbers in zip(tree_leaves(result), tree_leaves(shadows), strict=True):
            self._shadows[id(real)] = (real, numbers)
        return result

    def _require_constant(self, index: Tensor) -> None:
        if any(node.depends for node in self.nodes(self.shadow(index))):
            raise Untraceable("the tracer lacks indexing by a computed position")

    def _decompose(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Traces PyTorch's own definition of an operator in simpler ones, where it has one."""
        from torch._decomp import decomposition_table

        try:
            with self:
                result = func.decompose(*args, **kwargs)
                if result is NotImplemented and func in decomposition_table:
                    result = decomposition_table[func](*args, **kwargs)
        except (Untraceable, RecursionError):
            result = NotImplemented
        if result is NotImplemented:
            raise Untraceable(f"the tracer lacks the operation {func.overloadpacket.__name__}")
        return result

    def _elementwise(self, name: str, *args: Any, **kwargs: Any) -> Tensor:
        given = torch.broadcast_tensors(*(self.shadow(x) for x in args if x is not None))
        columns = iter([self.nodes(numbers) for numbers in given])
        missing = [None] * given[0].numel()
        rows = zip(*(missing if x is None else next(columns) for x in args), strict=True)
        return _numbers([operators.ELEMENTWISE[name](*row, **kwargs) for row in rows])

    def _bitwise(self, name: str, *args: Tensor) -> Tensor:
        if any(torch.as_tensor(x).dtype != torch.bool for x in args):
            raise Untraceable("the tracer lacks bitwise operations on integers")
        return self._elementwise(name.replace("bitwise", "logical"), *args)

    def _convert(self, name: str, x: Tensor, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
        keeps_value = (None, x.dtype, torch.float32, torch.float64)
        if dtype in keeps_value or x.dtype == torch.bool:
            return self.shadow(x)
        if dtype == torch.bool and name == "_to_copy":
            return self.shadow(x)
        raise Untraceable(f"the tracer lacks the conversion to {dtype}")

    def _reduce(self, name: str, x: Tensor, dim: Any = None, *_: Any, **__: Any) -> Tensor:
        axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
        return self._fold(operators.REDUCTIONS[name], self.shadow(x), axes if x.ndim else [])

    def _fold(self, fold: Callable[[list[Node]], Node], numbers: Tensor, axes: list[int]) -> Tensor:
        if numbers.numel() == 0:
            raise Untraceable("the tracer lacks reductions over nothing")
        numbers = numbers.movedim(axes, list(range(-len(axes), 0)))
        length = numbers.shape[numbers.ndim - len(axes) :].numel()
        return _numbers([fold(self.nodes(row)) for row in numbers.reshape(-1, length)])

    def _scan(self, name: str, x: Tensor, dim: int, **_: Any) -> Tensor:
        numbers = torch.atleast_1d(self.shadow(x)).movedim(dim, -1)
        rows = numbers.reshape(-1, numbers.shape[-1])
        running = [n for row in rows for n in accumulate(self.nodes(row), operators.SCANS[name])]
        return _numbers(running).reshape(numbers.shape).movedim(-1, dim)

    def _product(self, name: str, a: Tensor, b: Tensor) -> Tensor:
        left, right = self.shadow(a), self.shadow(b)
        if b.ndim > 1:
            left, right = left.unsqueeze(-2), right.mT.unsqueeze(-3)
        left, right = torch.broadcast_tensors(left, right)
        terms = [x * y for x, y in zip(self.nodes(left), self.nodes(right), strict=True)]
        return self._fold(operators.REDUCTIONS["sum"], _numbers(terms).reshape(left.shape), [-1])
