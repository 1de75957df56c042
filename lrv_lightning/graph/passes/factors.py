"""Moves multiplications out of the loop over samples, into the work done once a contract."""

import math
from collections import Counter
from collections.abc import Sequence

from lrv_lightning.graph.nodes import ON_SAMPLE, Node, topological_order

_SCALABLE = ("add", "sub", "neg", "min", "max")  # c op(a, b) = op(c a, c b), for c > 0
_DEEPEST = 32


def split_factor(node: Node) -> tuple[Node, Node]:
    """Returns `node` as a factor that the contract fixes, times the rest."""
    if node.op == "mul" and node.depends & ON_SAMPLE:
        factor, rest = sorted(node.inputs, key=lambda x: x.depends & ON_SAMPLE)
        if not factor.depends & ON_SAMPLE:
            inner, rest = split_factor(rest)
            return factor * inner, rest
    return node.graph.constant(1), node


def product(a: Node, b: Node) -> Node:
    """Returns `a * b`, with all that the contract fixes gathered in one factor."""
    one = a.graph.constant(1)
    (c, x), (d, y) = (split_factor(z) if z.depends & ON_SAMPLE else (z, one) for z in (a, b))
    return (c * d) * (x * y)


def in_base_two(outputs: Sequence[Node]) -> list[Node]:
    """Rewrites `exp(x)` as `exp2(x / ln 2)` where coefficients can take the factor."""
    nodes, new = topological_order(outputs), dict[Node, Node]()
    uses = Counter([*outputs, *(x for node in nodes for x in node.inputs)])

    def scaled(node: Node, depth: int = 0) -> Node | None:
        """Returns `node / ln 2`, if it costs a sample no more than `node`."""
        if not node.depends & ON_SAMPLE:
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
        if not (node.inputs and node.depends & ON_SAMPLE):
            new[node] = node
        elif node.op == "exp" and not node.exact and (power := scaled(node.inputs[0])):
            new[node] = power.apply("exp2")
        else:
            new[node] = node.on(*(new[x] for x in node.inputs))
    return [new[node] for node in outputs]
