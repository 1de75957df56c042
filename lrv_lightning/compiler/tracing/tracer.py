"""From a PyTorch function to an exact scalar graph, and the marks that it may give the tracer.

The function runs once on real tensors, and each operator is repeated on their shadows.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from lrv_lightning.compiler.graph import (
    FIRST_ORDER_INPUT,
    FIRST_ORDER_OUTPUT,
    Graph,
    Network,
    Trace,
    Untraceable,
)
from lrv_lightning.compiler.tracing import operators, positions
from lrv_lightning.compiler.tracing.positions import Positions
from lrv_lightning.compiler.tracing.rules import Operand, OperatorRules
from lrv_lightning.compiler.tracing.shadows import REAL, Shadows, numbered

# (parameters,), (coordinates,) -> (outputs,): one sample of one contract.
Integrand = Callable[[Tensor, Tensor], Tensor]

# Past these, compiling a payoff with its derivatives takes minutes.
MOST_NODES, MOST_COORDINATES = 200_000, 2_000

SHADOWS: ContextVar[Shadows | None] = ContextVar("shadows", default=None)  # of the trace under way


def trace(integrand: Integrand, contract: Tensor, sample: Tensor) -> Trace:
    """Traces `integrand`. The values of the two example vectors leave no mark on the graph."""
    if len(sample) > MOST_COORDINATES:
        raise Untraceable(f"one sample has more than {MOST_COORDINATES:,} coordinates")
    graph = Graph(8 * sample.itemsize)
    tracer = _Tracer(graph)
    parameters = [graph.parameter(position) for position in range(len(contract))]
    coordinates = [graph.sample(position) for position in range(len(sample))]
    with torch.inference_mode(False), torch.enable_grad():
        contract = contract.detach().clone()
        sample = sample.detach().clone()
        tracer.shadows.write(contract, numbered([x.cast(graph.bits) for x in parameters]))
        tracer.shadows.write(sample, numbered(coordinates))
        token = SHADOWS.set(tracer.shadows)
        try:
            with tracer:
                result = integrand(contract, sample)
        finally:
            SHADOWS.reset(token)
        outputs = tracer.shadows.nodes(tracer.shadows.read(result))
    return Trace(graph, parameters, coordinates, outputs)


_MOST_REENTRIES = 4


class _Tracer(TorchDispatchMode):
    """The tracer runs each ATen operator, and writes the nodes of its results to their shadows."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self._graph, self.shadows = graph, Shadows(graph)
        self._rules = OperatorRules(graph, self.shadows)
        self._positions = Positions(graph, self.shadows, self._rules)
        self._lookups = positions.Lookups(self.shadows)
        self._counted = self._operations = 0
        self._decomposing: list[object] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # else torch imports its compiler here, which takes a second

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Runs one operator: as a view, as a move of elements, by a rule, or in simpler ones."""
        kwargs, full_name = kwargs or {}, func.overloadpacket.__name__
        name = full_name.removesuffix("_")  # which marks a change in place
        tensors = _tensors_in([*args, *kwargs.values()])
        if name in operators.SHAPED_LIKE or all(map(self.shadows.is_constant, tensors)):
            return func(*args, **kwargs)
        self._check_size()
        if not torch._C._is_fwd_grad_enabled():  # only an autograd.Function or inference mode
            raise Untraceable("the tracer lacks a function's own backward, and inference mode")
        if func.is_view or torch.Tag.inplace_view in func.tags or name in operators.VIEWS:
            return self._view(name, func, args, kwargs)
        if name != full_name:
            self.shadows.require_writable(args[0])
        if name in operators.MOVES and "out" not in func._overloadname:
            return self._move(name, func, args, kwargs)
        rule = self._rules.find(name)
        if not (rule or name in Positions.NAMES) or "out" in func._overloadname:
            return self._decompose(func, args, kwargs)
        operands = list(map(self._operand, args))
        result = func(*args, **kwargs)
        outputs = _tensors_in([result])
        if rule:
            marks = [rule(name, outputs[0].dtype, *operands, **kwargs)]
            marks += [self._positions.beside(name, *operands) for _ in outputs[1:]]
        else:
            marks = getattr(self._positions, name)(*operands, **kwargs)
        for output, numbers in zip(outputs, marks, strict=False):
            self.shadows.write(output, numbers)
        return result

    def _operand(self, argument: Any) -> Any:
        if isinstance(argument, list | tuple):
            return list(map(self._operand, argument))
        if isinstance(argument, Tensor):
            return Operand(argument, self.shadows.read(argument))
        return argument

    def _check_size(self) -> None:
        """Casts do not count, since most of them cost nothing."""
        self._operations += sum(node.op != "cast" for node in self._graph.nodes[self._counted :])
        self._counted = len(self._graph.nodes)
        if self._operations > MOST_NODES:
            raise Untraceable(f"one sample takes more than {MOST_NODES:,} scalar operations")

    def _view(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        result = func(*args, **kwargs)
        for view in _tensors_in([result]):
            self.shadows.note_view(view, args[0], detaches=name == "detach")
        return result

    def _move(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        """Runs the operator on the marks too. The real values that it moves stay real."""
        count = operators.MOVES[name]
        data, rest = args[:count], args[count:]
        if not all(map(self.shadows.is_constant, _tensors_in(rest))):
            if name not in positions.NAMES:
                raise Untraceable(f"the tracer lacks {name} by a computed position")
            result = func(*args, **kwargs)
            self.shadows.write(result, self._lookups(name, func, *args))
            return result
        before = tree_map_only(Tensor, lambda x: Operand(x, self.shadows.marks(x)), data)
        result = func(*args, **kwargs)

        def converted(x: Operand | float) -> Tensor | int:
            if not isinstance(x, Operand):
                return REAL
            if x.dtype != result.dtype and (x.numbers < REAL).any():
                x = Operand(x.real, self.shadows.read(x.real))  # type: ignore[arg-type]
            traced = x.numbers > REAL
            x.numbers[traced] = self._rules.convert(
                Operand(x.real, x.numbers[traced]), result.dtype
            )
            return x.numbers

        marks = [list(map(converted, x)) if isinstance(x, list) else converted(x) for x in before]
        rest = rest[:1] if name == "constant_pad_nd" else rest  # pads with REAL
        self.shadows.write(result, func(*marks, *rest, **kwargs))
        return result

    def _decompose(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Traces PyTorch's own definition of an operator in simpler ones, where it has one."""
        from torch._decomp import decomposition_table

        result = NotImplemented
        if self._decomposing.count(func) < _MOST_REENTRIES:  # a decomposition may lead back to it
            self._decomposing.append(func)
            with suppress(Untraceable), self:
                result = func.decompose(*args, **kwargs)
                if result is NotImplemented and func in decomposition_table:
                    result = decomposition_table[func](*args, **kwargs)
            self._decomposing.pop()
        if result is NotImplemented:
            raise Untraceable(f"the tracer lacks the operation {func.overloadpacket.__name__}")
        return result


def _tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """Returns those among an operator's arguments or results, which nest one list deep at most."""
    flat = (y for x in values for y in (x if isinstance(x, list | tuple) else [x]))
    return [x for x in flat if isinstance(x, Tensor)]


def first_order_input(x: Tensor) -> Tensor:
    """Returns `x`, and marks that a first-order part begins here."""
    return _marked(x, FIRST_ORDER_INPUT)


def first_order_output(x: Tensor) -> Tensor:
    """Returns `x`, and marks that clouds may take what leads up to it by plain tangents.

    That costs a third of the moments. It suits smooth steps, whose small bias training mends.
    """
    return _marked(x, FIRST_ORDER_OUTPUT)


def given(network: Network, contract: Tensor) -> Tensor:
    """Returns the network's outputs for the integrand's own contract, without tracing it."""
    if not (shadows := _shadows()):
        return network(contract).to(contract.dtype)
    outputs, graph = contract.new_zeros(network.size), shadows.graph
    leaves = [graph.given(network, i).cast(8 * outputs.itemsize) for i in range(network.size)]
    shadows.write(outputs, numbered(leaves))
    return outputs


def _marked(x: Tensor, mark: str) -> Tensor:
    if not (shadows := _shadows()):
        return x
    nodes, copy = shadows.nodes(shadows.read(x)), torch.zeros_like(x)
    marked = [node.apply(mark) if node.varies else node for node in nodes]
    shadows.write(copy, numbered(marked))
    return copy


def _shadows() -> Shadows | None:
    return SHADOWS.get()
