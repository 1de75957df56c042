"""Takes a path's extreme in logarithms.

    min(c exp(a), c exp(b))  =>  c exp(s min(s a, s b)), where s is the sign of c

A barrier on 252 dates then costs one exponential, and its delta passes through no minimum.
"""

from typing import NamedTuple

from lrv_lightning.graph.nodes import Node, Trace, rewritten


class _Scaled(NamedTuple):
    """A node is a `factor` that the contract fixes, if any, times a sample's `exponential`."""

    factor: Node | None
    exponential: Node


def in_logarithms(trace: Trace) -> Trace:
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
