"""Takes a path's extreme in logarithms: `min(c exp(a), c exp(b))` is `c exp(min(a, b))`.

A barrier on 252 dates then costs one exponential, and its delta passes through no minimum.
"""

from lrv_lightning.graph.nodes import ON_SAMPLE, Node, Trace, rewritten


def in_logarithms(trace: Trace) -> Trace:
    signed: dict[tuple[Node, Node], Node] = {}  # `sign * power`, for each power made here

    def rewrite(node: Node, *arms: Node) -> Node:
        if node.op not in ("min", "max") or not all(parts := list(map(_parts, arms))):
            return node.on(*arms)
        (factor, first), (other, second) = (part for part in parts if part)
        if factor is not other or any(x.bits != node.bits for x in (first, second, *arms)):
            return node.on(*arms)
        with first.graph.exactly(node.bits if node.exact else None):
            sign = (factor < 0).where(-1, 1) if factor else first.graph.constant(1)
            extreme = node.on(
                *(signed.get((sign, x)) or sign * x for x in (*first.inputs, *second.inputs))
            )
            signed[sign, (power := sign * extreme)] = extreme
            return factor * first.on(power) if factor else first.on(power)

    return rewritten(trace, rewrite)


def _parts(node: Node) -> tuple[Node | None, Node] | None:
    """Returns a factor that the contract fixes, if any, and a sample's exponential."""
    if node.op == "mul":
        factor, growth = sorted(node.inputs, key=lambda x: x.depends & ON_SAMPLE)
        is_plain = (
            not factor.depends & ON_SAMPLE and growth.op == "exp" and growth.depends & ON_SAMPLE
        )
        return (factor, growth) if is_plain else None
    return (None, node) if node.op == "exp" and node.depends & ON_SAMPLE else None
