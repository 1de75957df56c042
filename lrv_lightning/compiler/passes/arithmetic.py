"""Rewrites that make the arithmetic cheaper, and keep the values."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from lrv_lightning.compiler.graph import (
    FIRST_ORDER_OUTPUT,
    JUMPS,
    Node,
    Trace,
    rewritten,
    topological_order,
)

_SHORT_BITS = 16  # a constant with a longer mantissa is some other number, rounded

_SCALABLE = ("add", "sub", "neg", "min", "max")  # c op(a, b) = op(c a, c b), for c > 0
_DEEPEST = 32


def loosened(trace: Trace) -> Trace:
    """Returns the same function, in which only what leads to a decision is exact.

    A traced graph is exact throughout. What leads to a comparison or a rounding stays so, because
    there the last bit can be worth a whole coupon: 61 * (1 / 61) is less than 1. A first-order part
    is an approximation anyway, and is freed too.
    """
    decisions = [x for x in topological_order(trace.outputs) if x.op in JUMPS or _meets_a_grid(x)]
    kept = set(topological_order(decisions, up_to=FIRST_ORDER_OUTPUT))
    return rewritten(trace, lambda node, *x: node.on(*x) if node in kept else free(node, *x))


def widened(trace: Trace) -> Trace:
    """Returns the same formula in float64 throughout, so that it can feel the smallest bump."""

    def wide(node: Node, x: Node, *others: Node) -> Node:
        with x.graph.exactly(64):
            return x if node.op in ("cast", "detach") else x.apply(node.op, *others)

    return rewritten(trace, wide, 64)


def free(node: Node, x: Node, *others: Node) -> Node:
    """Returns the operation of `node` on these inputs, with no promise of its rounding."""
    if node.op == "cast":  # a sample keeps any width beyond the graph's that the payoff asks for
        return x.cast(max(node.bits, x.graph.bits)) if x.varies else x
    if node.op in ("log2", "log10"):
        return x.apply("log") / math.log(int(node.op.removeprefix("log")))
    return x.apply(node.op, *others)


def _meets_a_grid(node: Node) -> bool:
    """Says whether it is like `maturity - dates`, which is 0 only if both round alike."""
    if node.op not in ("add", "sub") or node.bits == 64 or node.varies:
        return False
    constants = [x.value for x in node.inputs if x.op == "constant"]
    mantissas = [math.frexp(x)[0] for x in constants]
    return any(mantissa * 2**_SHORT_BITS % 1 > 0 for mantissa in mantissas)


class _Scaled(NamedTuple):
    """A node is a `factor` that the contract fixes, if any, times a sample's `exponential`."""

    factor: Node | None
    exponential: Node


def in_logarithms(trace: Trace) -> Trace:
    """Takes a path's extreme in logarithms.

        min(c exp(a), c exp(b))  =>  c exp(s min(s a, s b)), where s is the sign of c

    A barrier on 252 dates then costs one exponential, and its delta passes through no minimum.
    """
    signed: dict[tuple[Node, Node], Node] = {}  # `sign * power`, for each power that is made here

    def times_sign(sign: Node, exponential: Node) -> Node:
        (power,) = exponential.inputs
        return signed.get((sign, power)) or sign * power

    def rewrite(node: Node, *arms: Node) -> Node:
        if node.op not in ("min", "max"):
            return node.on(*arms)
        first, second = map(_as_scaled, arms)
        if first is None or second is None or first.factor is not second.factor:
            return node.on(*arms)
        if any(x.bits != node.bits for x in (first.exponential, second.exponential, *arms)):
            return node.on(*arms)

        factor, graph = first.factor, arms[0].graph
        with graph.exactly(node.bits if node.exact else None):
            sign = (factor < 0).where(-1, 1) if factor else graph.constant(1)
            extreme = node.on(*(times_sign(sign, x.exponential) for x in (first, second)))
            power = sign * extreme
            signed[sign, power] = extreme
            exponential = first.exponential.on(power)
            return factor * exponential if factor else exponential

    return rewritten(trace, rewrite)


def _as_scaled(node: Node) -> _Scaled | None:
    factor = None
    if node.op == "mul":
        factor, node = sorted(node.inputs, key=lambda x: x.varies)
        if factor.varies:
            return None
    return _Scaled(factor, node) if node.op == "exp" and node.varies else None


def split_factor(node: Node) -> tuple[Node, Node]:
    """Returns `node` as a factor that the contract fixes, times the rest."""
    factors = []
    while node.op == "mul" and node.varies:
        factor, rest = sorted(node.inputs, key=lambda x: x.varies)
        if factor.varies:
            break
        factors.append(factor)
        node = rest
    return reduce(
        lambda inner, outer: outer * inner, reversed(factors), node.graph.constant(1)
    ), node


def product(a: Node, b: Node) -> Node:
    """Returns `a * b`, with all that the contract fixes gathered in one factor.

    (c x) (d y)  =>  (c d) (x y)
    """
    one = a.graph.constant(1)
    a_factor, a_rest = split_factor(a) if a.varies else (a, one)
    b_factor, b_rest = split_factor(b) if b.varies else (b, one)
    return (a_factor * b_factor) * (a_rest * b_rest)


def in_base_two(outputs: Sequence[Node]) -> list[Node]:
    """Takes exponentials to base 2, where the contract's coefficients can take the factor.

    exp(c + d x)  =>  exp2(c / ln 2 + (d / ln 2) x)
    """
    nodes = topological_order(outputs)
    new: dict[Node, Node] = {}
    uses = Counter([*outputs, *(x for node in nodes for x in node.inputs)])

    def scaled(node: Node, depth: int = 0) -> Node | None:
        """Returns `node / ln 2`, if it costs a sample no more than `node`."""
        if not node.varies:
            return node * (1 / math.log(2))
        if node.exact or uses[node] > 1 or depth > _DEEPEST:
            return None
        if node.op == "mul":
            for one, other in (node.inputs, node.inputs[::-1]):
                if part := scaled(one, depth + 1):
                    return part * new[other]
        if node.op in _SCALABLE:
            parts = [part for x in node.inputs if (part := scaled(x, depth + 1))]
            if len(parts) == len(node.inputs):
                return node.graph.apply(node.op, *parts)
        return None

    for node in nodes:
        if not (node.inputs and node.varies):
            new[node] = node
        elif node.op == "exp" and not node.exact and (power := scaled(node.inputs[0])):
            new[node] = power.apply("exp2")
        else:
            new[node] = node.on(*(new[x] for x in node.inputs))
    return [new[node] for node in outputs]
