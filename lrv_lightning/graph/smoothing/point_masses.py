"""Takes a decision apart where its operand rests on one value for a whole region of samples.

`floor(max(x, 0) / 5)` sits right on a step wherever `x` is negative, and a smoothed step is a half
there. As `where(0 < x, floor(x / 5), 0)` it decides the same, with no tie.
"""

from lrv_lightning.graph.nodes import COMPARISONS, JUMPS, ON_SAMPLE, Node, Trace, rewritten
from lrv_lightning.graph.passes.decisions import KINKS


def off_point_masses(trace: Trace) -> Trace:
    return rewritten(trace, lambda node, *x: _apart(node.on(*x)))


def _apart(decision: Node) -> Node:
    if decision.op not in JUMPS:
        return decision
    chain = [decision]
    while (x := _only_input(chain[-1])) and x.op not in (*JUMPS, *KINKS, "where"):
        chain.append(x)
    if not x or x.op not in ("min", "max", "where"):
        return decision
    a, b = x.inputs[-2:]
    is_direct = decision.op in COMPARISONS and len(chain) == 1  # `merged` has a better form for it
    if is_direct or a.depends & b.depends & ON_SAMPLE:
        return decision

    def given(arm: Node) -> Node:
        for node in reversed(chain):
            arm = node.on(*(arm if y.depends & ON_SAMPLE else y for y in node.inputs))
        return _apart(arm)

    with x.graph.exactly(x.bits):
        if x.op == "where":
            flag = x.inputs[0]
        else:
            flag = a < b if x.op == "min" else b < a
        return _apart(flag).where(given(a), given(b))


def _only_input(node: Node) -> Node | None:
    varying = [x for x in node.inputs if x.depends & ON_SAMPLE]
    return varying[0] if len(varying) == 1 else None
