"""Frees the arithmetic that no decision rests on, so that it can be fused, rewritten and widened.

A traced graph is exact throughout. What leads to a comparison or a rounding stays so, because
there the last bit can be worth a whole coupon: 61 * (1 / 61) is less than 1. A first-order part is
an approximation anyway, and is freed too.
"""

import math

from lrv_lightning.graph.nodes import (
    FIRST_ORDER_OUTPUT,
    JUMPS,
    Node,
    Trace,
    rewritten,
    topological_order,
)

_SHORT_BITS = 16  # a constant with a longer mantissa is some other number, rounded


def loosened(trace: Trace) -> Trace:
    """Returns the same function, in which only what leads to a decision is exact."""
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
