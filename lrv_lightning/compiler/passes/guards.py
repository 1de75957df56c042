"""Work on the samples that only some contracts need, such as the steps up to a past date.

A *guard* of a node is a flag of the contract. Where it is false, every `where` that the node leads
to takes its other arm, so the node need not be computed.
"""

from collections import Counter
from collections.abc import Iterable

from lrv_lightning.compiler.graph import Node, topological_order

_Flags = frozenset[Node]
_NONE: _Flags = frozenset()


def guards(outputs: Iterable[Node], fewest: int) -> dict[Node, Node]:
    """Returns a guard for each node that shares one with at least `fewest` nodes in all."""
    outputs = list(outputs)
    nodes = [node for node in topological_order(outputs) if node.varies]
    implied = _implied_flags(topological_order(outputs))
    found: dict[Node, _Flags] = dict.fromkeys(outputs, _NONE)
    for node in reversed(nodes):
        for position, source in enumerate(node.inputs):
            flags = found[node]
            if node.op == "where" and position == 1:
                flags |= implied[node.inputs[0]]
            found[source] = found[source] & flags if source in found else flags

    counts = Counter(flag for node in nodes for flag in found[node])
    chosen = {}
    for node in nodes:
        if common := [flag for flag in found[node] if counts[flag] >= fewest]:
            chosen[node] = min(common, key=lambda flag: (counts[flag], flag.index))
    return chosen


def _implied_flags(nodes: list[Node]) -> dict[Node, _Flags]:
    """Returns for each node the flags of the contract that must be true for it to be true.

    Derivatives gate their terms by `where(a, b, 0)` for `a and b`, and `where(a, 1, b)` for `or`.
    """
    implied: dict[Node, _Flags] = {}
    for node in nodes:
        flags = _NONE
        if node.op == "where":
            condition, then, otherwise = node.inputs
            flags = implied[condition] | implied[then]
            if not otherwise.equals(0):
                flags &= implied[otherwise]
        if node.inputs and not node.varies:
            flags |= {node}
        implied[node] = flags
    return implied
