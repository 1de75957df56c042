"""Scalar expression graphs with shared nodes, and the small network that some leaves come from.

Every value is a float; a comparison gives 0 or 1. An `exact` node is computed as PyTorch does it:
its inputs and its result are rounded to its `bits`, and it is neither fused nor rewritten. Any
other node may be, and is at least as wide as the graph.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, silu

# What a node depends on. Behind a jump or a kink, one value can hold for a whole region of samples.
ON_CONTRACT, ON_SAMPLE, ON_REGION = 1, 2, 4
_COMPARE = {"less": operator.lt, "less_equal": operator.le, "equal": operator.eq}
COMPARISONS = tuple(_COMPARE)
JUMPS = (*COMPARISONS, "floor", "round", "trunc", "fmod")
CHOICES = ("min", "max", "where")  # each gives one of two values, which are its arms
# Marks pass a value on as it is. The first two bound a part of the graph that clouds take to first
# order, and the third is on the slopes that such a part gives a cloud.
MARKS = ("first_order_input", "first_order_output", "first_order_slope")
FIRST_ORDER_INPUT, FIRST_ORDER_OUTPUT, FIRST_ORDER_SLOPE = MARKS
COPIES = ("cast", "detach", *MARKS)
_ARITHMETIC = "add sub mul div neg abs pow sqrt"
_FUNCTIONS = "exp expm1 log log1p log2 log10 erf erfc sigmoid tanh sin cos atan"
_OF_BACK_ENDS = "exp2 fma scale exponent mantissa"  # made after all derivatives, so they have none
OPERATIONS = frozenset(
    [*JUMPS, *CHOICES, *COPIES, *_ARITHMETIC.split(), *_FUNCTIONS.split(), *_OF_BACK_ENDS.split()]
)


@dataclass(frozen=True, eq=False)
class Network:
    """The perceptron has two hidden layers, and runs once for each row of `first_bias`.

    Its inputs are the contract's first parameters, after those in `money` have been divided by the
    first of them. The outputs are flat: (rows, outputs of a row).
    """

    first: Tensor  # (hidden, parameters)
    first_bias: Tensor  # (rows, hidden)
    second: Tensor  # (hidden, hidden)
    second_bias: Tensor  # (hidden,)
    last: Tensor  # (outputs of a row, hidden)
    last_bias: Tensor  # (rows, outputs of a row)
    money: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return self.last_bias.numel()

    @property
    def tensors(self) -> dict[str, Tensor]:
        return {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}

    def to(self, device: torch.device) -> Network:
        weights: dict[str, Any] = {name: x.to(device) for name, x in self.tensors.items()}
        return replace(self, **weights)

    def __call__(self, params: Tensor) -> Tensor:
        """Maps (..., parameters) to (..., size), in the type of the weights."""
        weights = {name: x.to(params.device) for name, x in self.tensors.items()}
        inputs = params[..., : self.first.shape[1]].detach().to(self.first.dtype)
        hidden = linear(relative_to_money(inputs, self.money), weights["first"])
        hidden = silu(hidden[..., None, :] + weights["first_bias"])
        hidden = silu(linear(hidden, weights["second"], weights["second_bias"]))
        return (linear(hidden, weights["last"]) + weights["last_bias"]).flatten(-2)


def relative_to_money(params: Tensor, money: tuple[int, ...]) -> Tensor:
    """Returns contracts (..., parameters), with the columns `money` over the first of them."""
    if not money:
        return params
    relative = params.clone()
    for column in money:
        relative[..., column] = params[..., column] / params[..., money[0]]
    return relative


class Untraceable(Exception):
    """The fused backend cannot take this integrand. The message says why."""


@dataclass(eq=False, slots=True)
class Node:
    """A node is one scalar. `depends` is a mask of the ON_ flags; a constant has none."""

    graph: Graph
    index: int
    op: str
    inputs: tuple[Node, ...]
    value: float  # of a constant; for any other leaf, its position
    depends: int
    bits: int
    exact: bool
    network: Network | None = None  # of which a leaf `given` is an output

    @property
    def varies(self) -> bool:
        """A node varies if it depends on the sample. Any other is a level."""
        return bool(self.depends & ON_SAMPLE)

    @property
    def arms(self) -> tuple[Node, ...]:
        """A choice has two arms, and any other node has none."""
        return self.inputs[-2:] if self.op in CHOICES else ()

    def apply(self, op: str, *others: Scalar) -> Node:
        return self.graph.apply(op, self, *others)

    def on(self, *inputs: Node) -> Node:
        """Returns the same operation, as exactly, on other inputs."""
        with inputs[0].graph.exactly(self.bits if self.exact else None):
            return inputs[0].apply(self.op, *inputs[1:])

    def cast(self, bits: int) -> Node:
        with self.graph.exactly(bits):
            return self if self.bits == bits else self.apply("cast")

    def where(self, then: Scalar, otherwise: Scalar) -> Node:
        return self.apply("where", then, otherwise)

    def equals(self, value: float) -> bool:
        return self.op == "constant" and self.value == value

    def __add__(self, other: Scalar) -> Node:
        return self.apply("add", other)

    def __sub__(self, other: Scalar) -> Node:
        return self.apply("sub", other)

    def __rsub__(self, other: Scalar) -> Node:
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Scalar) -> Node:
        return self.apply("mul", other)

    def __truediv__(self, other: Scalar) -> Node:
        return self.apply("div", other)

    def __rtruediv__(self, other: Scalar) -> Node:
        return self.graph.apply("div", other, self)

    def __neg__(self) -> Node:
        return self.apply("neg")

    def __lt__(self, other: Scalar) -> Node:
        return self.apply("less", other)

    def __le__(self, other: Scalar) -> Node:
        return self.apply("less_equal", other)

    def __gt__(self, other: Scalar) -> Node:
        return self.graph.apply("less", other, self)


Scalar = Node | float


class Graph:
    """A graph holds nodes in order of creation, which is a valid order of evaluation.

    Its samples are floats of so many `bits`. It never makes the same node twice.
    """

    def __init__(self, bits: int) -> None:
        self.bits = bits
        self.nodes: list[Node] = []
        self._known: dict[object, Node] = {}
        self._exact_bits: int | None = None
        self.zero = self.constant(0.0)

    def constant(self, value: float) -> Node:
        return self._node("constant", (), float(value) + 0.0, 0, 64)

    def parameter(self, position: int) -> Node:
        return self._node("parameter", (), position, ON_CONTRACT, 64)

    def share(self) -> Node:
        """Returns one over the number of samples, which is known only when the loop runs."""
        return self._node("share", (), 0, ON_CONTRACT, 64)

    def sample(self, position: int) -> Node:
        return self._node("sample", (), position, ON_SAMPLE, self.bits)

    def given(self, network: Network, position: int) -> Node:
        """Returns an output of a network of the contract. It runs outside the graph: no slope."""
        node = self._node("given", (), position, ON_CONTRACT, 64)
        node.network = network
        return node

    def adopt(self, leaf: Node) -> Node:
        """Returns a leaf of another graph, in this one."""
        if leaf.network:
            return self.given(leaf.network, int(leaf.value))
        return self._node(leaf.op, (), leaf.value, leaf.depends, max(leaf.bits, self.bits))

    @contextmanager
    def exactly(self, bits: int | None) -> Iterator[None]:
        """Nodes that are made meanwhile are exact in `bits`, or with None are not."""
        before, self._exact_bits = self._exact_bits, bits
        try:
            yield
        finally:
            self._exact_bits = before

    def apply(self, op: str, *operands: Scalar) -> Node:
        """Returns the node of an operation, or a simpler one of the same value."""
        if op not in OPERATIONS:
            raise ValueError(f"{op!r} is none of the graph's operations")
        inputs = tuple([x if isinstance(x, Node) else self.constant(x) for x in operands])
        if op in ("add", "mul") and inputs[0].index > inputs[1].index:
            inputs = inputs[::-1]
        if same := _identity(op, *inputs):
            return same
        depends, bits = 0, self.bits
        for node in inputs:
            depends |= node.depends
            if node.varies:
                bits = max(bits, node.bits)
        if not depends & ON_SAMPLE:
            bits = 64
        elif op in (*JUMPS, "min", "max"):
            depends |= ON_REGION
        if self._exact_bits:
            return self._node(op, inputs, 0, depends, self._exact_bits, exact=True)
        return _cheaper(op, *inputs) or self._node(op, inputs, 0, depends, bits)

    def _node(
        self,
        op: str,
        inputs: tuple[Node, ...],
        value: float,
        depends: int,
        bits: int,
        exact: bool = False,
    ) -> Node:
        key = (op, inputs, value, bits, exact)
        if key not in self._known:
            self._known[key] = Node(self, len(self.nodes), op, inputs, value, depends, bits, exact)
            self.nodes.append(self._known[key])
        return self._known[key]


@dataclass(frozen=True)
class Trace:
    """A trace is an integrand as a graph, with its leaves and its results."""

    graph: Graph
    parameters: list[Node]
    sample: list[Node]
    outputs: list[Node]

    @property
    def may_jump(self) -> bool:
        """If a trace may jump, the slopes of samples may miss a part of their mean's slope."""
        return any(
            node.op == "detach" or (node.op in JUMPS and node.varies)
            for node in topological_order(self.outputs)
        )


def topological_order(outputs: Iterable[Node], up_to: str | None = None) -> list[Node]:
    """Returns the nodes that `outputs` are computed from, inputs first.

    The search does not go behind a node whose operation is `up_to`.
    """
    seen, pending = set(), list(outputs)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(() if node.op == up_to else node.inputs)
    return sorted(seen, key=lambda node: node.index)


def network_of(nodes: Iterable[Node]) -> Network | None:
    """Returns the network whose outputs are among these nodes. A graph has at most one."""
    return next((node.network for node in nodes if node.network), None)


def first_order_nodes(trace: Trace) -> set[Node]:
    """Returns the operations that lie between the marks of a first-order part."""
    outputs = [node for node in topological_order(trace.outputs) if node.op == FIRST_ORDER_OUTPUT]
    inside = topological_order(outputs, up_to=FIRST_ORDER_INPUT)
    return {node for node in inside if node.inputs and node.op != FIRST_ORDER_INPUT}


def coordinates_read(outputs: Iterable[Node]) -> dict[Node, int]:
    """Returns for each needed node a mask, whose bit `i` says that it reads coordinate `i`."""
    masks: dict[Node, int] = {}
    for node in topological_order(outputs):
        masks[node] = 1 << int(node.value) if node.op == "sample" else 0
        for x in node.inputs:
            masks[node] |= masks[x]
    return masks


def rewritten(trace: Trace, rule: Callable[..., Node], bits: int | None = None) -> Trace:
    """Returns a new graph, with `rule(node, *its new inputs)` in place of each operation."""
    graph = Graph(bits or trace.graph.bits)
    new: dict[Node, Node] = {}
    parts = trace.parameters, trace.sample, trace.outputs
    for node in topological_order(node for part in parts for node in part):
        if node.inputs:
            new[node] = rule(node, *(new[x] for x in node.inputs))
        else:
            new[node] = graph.adopt(node)
    return Trace(graph, *([new[node] for node in part] for part in parts))


def _identity(op: str, *inputs: Node) -> Node | None:
    """Returns a node that is there already, or a constant, with the very same value.

    where(1, a, b)  =>  a
    0 * x           =>  0
    0 + x, x - 0    =>  x
    1 * x, x / 1    =>  x
    1 < 2           =>  1
    -(-x)           =>  x
    """
    first, last = inputs[0], inputs[-1]
    graph = first.graph
    if op == "where" and first.op == "constant":
        return inputs[1] if first.value else last
    if op == "mul" and (first.equals(0) or last.equals(0)):
        return graph.zero
    if (op == "add" and first.equals(0)) or (op == "mul" and first.equals(1)):
        return last
    if (op in ("add", "sub") and last.equals(0)) or (op in ("mul", "div") and last.equals(1)):
        return first
    if op in COMPARISONS and first.op == last.op == "constant" and _are_short(first, last):
        return graph.constant(_COMPARE[op](first.value, last.value))
    if op == "neg" and first.op == "constant":
        return graph.constant(-first.value)
    if op == "neg" and first.op == "neg":
        return first.inputs[0]
    return None


def _are_short(*constants: Node) -> bool:
    """Says whether the constants are so short that no width of float rounds them."""
    return all(abs(x.value) < 2**16 and (2 * x.value).is_integer() for x in constants)


def _cheaper(op: str, *inputs: Node) -> Node | None:
    """Returns the same value but for rounding, with work moved from each sample to the contract.

    x / level            =>  x * (1 / level)
    -where(flag, a, b)   =>  where(flag, -a, -b), if both arms are levels
    """
    first, last = inputs[0], inputs[-1]
    if op == "div" and first.varies and not last.varies:
        return first * (1 / last)
    if op == "neg" and first.op == "where":
        condition, a, b = first.inputs
        if not (a.varies or b.varies):
            return condition.where(-a, -b)
    return None
