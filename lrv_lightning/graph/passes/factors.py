"""Moves multiplications out of the loop over samples, into the work done once a contract."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce

from lrv_lightning.graph.nodes import Node, topological_order

_SCALABLE = ("add", "sub", "neg", "min", "max")  # c op(a, b) = op(c a, c b), for c > 0
_DEEPEST = 32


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
