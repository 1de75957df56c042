"""Scalar expression graphs with shared nodes and reverse-mode derivatives.

Every value is a float; a comparison gives 0 or 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

ON_CONTRACT, ON_SAMPLE = 1, 2
COMPARISONS = ("less", "less_equal", "equal")


class Untraceable(Exception):
    """The fused backend cannot take this integrand. The message says why."""


@dataclass(eq=False, slots=True)
class Node:
    """One scalar. `depends` is a mask of ON_CONTRACT and ON_SAMPLE; a constant has neither."""

    graph: Graph
    index: int
    op: str
    inputs: tuple[Node, ...]
    value: float  # of a constant; for a parameter or a sample, its position
    depends: int

    def apply(self, op: str, *others: Scalar) -> Node:
        return self.graph.apply(op, self, *others)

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
    """Nodes in order of creation, which is a valid order of evaluation. Node 0 is zero."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[object, Node] = {}
        self.zero = self.constant(0.0)

    def constant(self, value: float) -> Node:
        return self._node("constant", (), float(value) + 0.0, 0)

    def parameter(self, position: int) -> Node:
        return self._node("parameter", (), position, ON_CONTRACT)

    def share(self) -> Node:
        """One over the number of samples, which is known only when the loop runs."""
        return self._node("share", (), 0, ON_CONTRACT)

    def sample(self, position: int) -> Node:
        return self._node("sample", (), position, ON_SAMPLE)

    def apply(self, op: str, *operands: Scalar) -> Node:
        inputs = tuple(x if isinstance(x, Node) else self.constant(x) for x in operands)
        if op in ("add", "mul") and inputs[0].index > inputs[1].index:
            inputs = inputs[::-1]
        depends = 0
        for node in inputs:
            depends |= node.depends
        return _shortcut(op, *inputs) or self._node(op, inputs, 0, depends)

    def gradient(self, seeds: Iterable[tuple[Node, Scalar]], leaves: Sequence[Node]) -> list[Node]:
        """The derivative of `sum(weight * output)` over `seeds` in each of `leaves`."""
        wanted = leaves[0].depends
        adjoints: dict[Node, Node] = {}
        for output, weight in seeds:
            adjoints[output] = adjoints.get(output, self.zero) + weight
        for node in reversed(needed(adjoints)):
            if node not in adjoints or node.op not in _PULLBACKS:
                continue
            shares = _PULLBACKS[node.op](adjoints[node], node, *node.inputs)
            for source, share in zip(node.inputs, shares, strict=True):
                if source.depends & wanted:
                    adjoints[source] = adjoints.get(source, self.zero) + share
        return [adjoints.get(leaf, self.zero) for leaf in leaves]

    def _node(self, op: str, inputs: tuple[Node, ...], value: float, depends: int) -> Node:
        key = (op, inputs, value)
        if key not in self._known:
            self._known[key] = Node(self, len(self.nodes), op, inputs, value, depends)
            self.nodes.append(self._known[key])
        return self._known[key]


def needed(outputs: Iterable[Node]) -> list[Node]:
    """The nodes that `outputs` are computed from, inputs first."""
    seen, pending = set(), list(outputs)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(node.inputs)
    return sorted(seen, key=lambda node: node.index)


def _shortcut(op: str, *inputs: Node) -> Node | None:
    """A cheaper node with the same value. Structural zeros vanish here."""
    first, last = inputs[0], inputs[-1]
    if op == "where" and first.op == "constant":
        return inputs[1] if first.value else last
    if op == "mul" and (first.equals(0) or last.equals(0)):
        return first.graph.zero
    if (op == "add" and first.equals(0)) or (op == "mul" and first.equals(1)):
        return last
    if (op in ("add", "sub") and last.equals(0)) or (op in ("mul", "div") and last.equals(1)):
        return first
    if op == "neg":
        return _negative(first)
    if op == "div" and first.depends & ON_SAMPLE and not last.depends & ON_SAMPLE:
        return first * (1 / last)  # one division a contract, not one a sample
    return None


def _negative(node: Node) -> Node | None:
    if node.op == "constant":
        return node.graph.constant(-node.value)
    if node.op == "where" and not any(x.depends & ON_SAMPLE for x in node.inputs[1:]):
        condition, a, b = node.inputs
        return condition.where(-a, -b)  # once a contract
    return node.inputs[0] if node.op == "neg" else None


def _route(condition: Node, adjoint: Node) -> tuple[Node, Node]:
    return condition.where(adjoint, 0), condition.where(0, adjoint)


def _unless_unused(adjoint: Node, *shares: Node) -> tuple[Node, ...]:
    """Keeps the infinite slope of a branch that `where` discarded from becoming NaN."""
    return tuple(adjoint.apply("equal", 0).where(0, share) for share in shares)


# From the adjoint g of y = op(a, b) to the shares of a and b. An op left out has no slope.
_PULLBACKS: dict[str, Callable[..., tuple[Scalar, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: _unless_unused(g, g / b, -(g / b) * y),
    "pow": lambda g, y, a, b: _unless_unused(
        g, g * b * a.apply("pow", b - 1), a.apply("equal", 0).where(0, g * y * a.apply("log"))
    ),
    "neg": lambda g, y, a: (-g,),
    "abs": lambda g, y, a: ((a < 0).where(-g, (a > 0).where(g, 0)),),
    "min": lambda g, y, a, b: _route(a <= b, g),
    "max": lambda g, y, a, b: _route(b <= a, g),
    "where": lambda g, y, condition, a, b: (0, *_route(condition, g)),
    "exp": lambda g, y, a: (g * y,),
    "expm1": lambda g, y, a: (g * (y + 1),),
    "log": lambda g, y, a: _unless_unused(g, g / a),
    "log1p": lambda g, y, a: _unless_unused(g, g / (a + 1)),
    "sqrt": lambda g, y, a: _unless_unused(g, g * 0.5 / y),
    "erfc": lambda g, y, a: (g * (-a * a).apply("exp") * (-2 / math.sqrt(math.pi)),),
    "sigmoid": lambda g, y, a: (g * y * (1 - y),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "sin": lambda g, y, a: (g * a.apply("cos"),),
    "cos": lambda g, y, a: (-g * a.apply("sin"),),
    "atan": lambda g, y, a: (g / (a * a + 1),),
}
