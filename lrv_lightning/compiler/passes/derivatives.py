"""Derivatives in reverse and in forward mode, as further nodes of the same graph."""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from lrv_lightning.compiler.graph import (
    CHOICES,
    COMPARISONS,
    MARKS,
    Node,
    Scalar,
    Trace,
    rewritten,
    topological_order,
)


@dataclass(frozen=True)
class _Adjoint:
    """An adjoint is a derivative that counts only where `gate` holds.

    In a branch that `where` discards, `value` may be NaN. It is masked once, on leaving the branch.
    """

    value: Node
    gate: Node | None = None

    @property
    def masked(self) -> Node:
        return self.value if self.gate is None else self.gate.where(self.value, 0)

    def __add__(self, other: "_Adjoint") -> "_Adjoint":
        if self.gate is other.gate:
            return _Adjoint(self.value + other.value, self.gate)
        either = None
        if self.gate and other.gate:
            either = self.gate.where(1, other.gate)
        return _Adjoint(self.masked + other.masked, either)

    def within(self, condition: Node) -> "_Adjoint":
        return _Adjoint(self.value, self.gate.where(condition, 0) if self.gate else condition)


def gradient(
    seeds: Iterable[tuple[Node, Scalar]], leaves: Sequence[Node], held: str | None = None
) -> list[Node]:
    """Returns the derivative of `sum(weight * output)` over `seeds` in each of `leaves`.

    A node whose operation is `held` counts as a constant.
    """
    zero = leaves[0].graph.zero
    adjoints: dict[Node, _Adjoint] = {}

    def add(node: Node, share: _Adjoint) -> None:
        if node.depends & leaves[0].depends:
            adjoints[node] = adjoints[node] + share if node in adjoints else share

    for output, weight in seeds:
        add(output, _Adjoint(zero + weight))
    for node in reversed(topological_order(adjoints)):
        if (adjoint := adjoints.get(node)) is None:
            continue
        if node.op == "where":
            condition, then, otherwise = node.inputs
            add(then, adjoint.within(condition))
            add(otherwise, adjoint.within(condition.where(0, 1)))
        elif node.inputs and node.op not in (*_FLAT, held):
            shares = _PULLBACKS[node.op](adjoint.value, node, *node.inputs)
            for source, share in zip(node.inputs, shares, strict=True):
                add(source, _Adjoint(share, adjoint.gate))
    return [adjoints[leaf].masked if leaf in adjoints else zero for leaf in leaves]


def jacobian(
    trace: Trace, leaves: Sequence[Node], scale: Scalar = 1, held: str | None = None
) -> list[Node]:
    """Returns the derivative of each output in each of `leaves`, output by output."""
    return [slope for y in trace.outputs for slope in gradient([(y, scale)], leaves, held)]


def tangents(outputs: Sequence[Node], seeds: Mapping[Node, Scalar]) -> list[Node]:
    """Returns how fast each output moves when each node of `seeds` moves at its own speed."""
    zero = outputs[0].graph.zero
    speeds = {node: zero + speed for node, speed in seeds.items()}
    for node in topological_order(outputs):
        moves = [speeds.get(x, zero) for x in node.inputs]
        if node not in speeds and any(move is not zero for move in moves):
            speeds[node] = tangent(node.op, node, node.inputs, moves)
    return [speeds.get(y, zero) for y in outputs]


def tangent(op: str, value: Node, inputs: Sequence[Node], moves: Sequence[Node]) -> Node:
    """Returns how fast `value = op(inputs)` moves when its inputs move at these speeds."""
    zero = value.graph.zero
    if op in CHOICES:
        *_, then, otherwise = moves
        return then if then is otherwise else _choice(op, *inputs).where(then, otherwise)
    if op in _FLAT:
        return zero
    # On scalars, the same products serve both modes.
    shares = (
        _PULLBACKS[op](move, value, *inputs)[i] for i, move in enumerate(moves) if move is not zero
    )
    return sum(shares, zero)


def differentiated(trace: Trace, twice: Sequence[int], never: Container[int] = ()) -> Trace:
    """Replaces the first output by its slope in each parameter, and its curvature in `twice`.

    The slope is 0 in the parameters `never`, which are choices and counts.
    """
    trace = rewritten(trace, Node.on)
    value, *others = trace.outputs
    seeds = [{trace.parameters[column]: 1.0} for column in twice]
    curvatures = [tangents(tangents([value], seed), seed)[0] for seed in seeds]
    slopes = gradient([(value, 1)], trace.parameters)
    slopes = [trace.graph.zero if column in never else x for column, x in enumerate(slopes)]
    return replace(trace, outputs=[*slopes, *curvatures, *others])


def slopes_in(trace: Trace, columns: Sequence[int]) -> Trace:
    """Returns the trace with the first output's slopes in these parameters in its place."""
    trace = rewritten(trace, Node.on)
    value, *others = trace.outputs
    slopes = gradient([(value, 1)], [trace.parameters[column] for column in columns])
    return replace(trace, outputs=[*slopes, *others])


def _choice(op: str, a: Node, b: Node, *_: Node) -> Node:
    """Returns whether the operation takes the first of its two arms."""
    if op == "where":
        return a
    return a <= b if op == "min" else b <= a


def _route(condition: Node, adjoint: Node) -> tuple[Node, Node]:
    return condition.where(adjoint, 0), condition.where(0, adjoint)


def _unless_unused(adjoint: Node, *shares: Node) -> tuple[Node, ...]:
    """Keeps the infinite slope behind an inactive minimum or maximum from becoming NaN."""
    return tuple(adjoint.apply("equal", 0).where(0, share) for share in shares)


_FLAT = (*COMPARISONS, "floor", "round", "trunc", "detach")  # these alone have no slope

# From the adjoint g of y = op(a, b) to the shares of a and b.
_PULLBACKS: dict[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: _unless_unused(g, g / b, -(g / b) * y),
    "pow": lambda g, y, a, b: _unless_unused(
        g, g * b * a.apply("pow", b - 1), a.apply("equal", 0).where(0, g * y * a.apply("log"))
    ),
    "neg": lambda g, y, a: (-g,),
    "abs": lambda g, y, a: ((a < 0).where(-g, (a > 0).where(g, 0)),),
    "min": lambda g, y, a, b: _route(_choice("min", a, b), g),
    "max": lambda g, y, a, b: _route(_choice("max", a, b), g),
    **dict.fromkeys(("cast", *MARKS), lambda g, y, a: (g,)),
    "fmod": lambda g, y, a, b: (g, -g * (a / b).apply("trunc")),
    "exp": lambda g, y, a: (g * y,),
    "expm1": lambda g, y, a: (g * (y + 1),),
    "log": lambda g, y, a: _unless_unused(g, g / a),
    "log2": lambda g, y, a: _unless_unused(g, g / (a * math.log(2))),
    "log10": lambda g, y, a: _unless_unused(g, g / (a * math.log(10))),
    "log1p": lambda g, y, a: _unless_unused(g, g / (a + 1)),
    "sqrt": lambda g, y, a: _unless_unused(g, g * 0.5 / y),
    "erf": lambda g, y, a: (g * (-a * a).apply("exp") * (2 / math.sqrt(math.pi)),),
    "erfc": lambda g, y, a: (g * (-a * a).apply("exp") * (-2 / math.sqrt(math.pi)),),
    "sigmoid": lambda g, y, a: (g * y * (1 - y),),
    "tanh": lambda g, y, a: (g * (1 - y * y),),
    "sin": lambda g, y, a: (g * a.apply("cos"),),
    "cos": lambda g, y, a: (-g * a.apply("sin"),),
    "atan": lambda g, y, a: (g / (a * a + 1),),
}
