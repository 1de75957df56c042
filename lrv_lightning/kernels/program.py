"""One loop over contracts and samples, as every writer of code sees it."""

from collections.abc import Sequence
from dataclasses import dataclass

from lrv_lightning.graph.nodes import Node, topological_order
from lrv_lightning.graph.passes.factors import in_base_two, split_factor

# Samples pass in tiles, side by side. Each lane sums a block of tiles in the samples' own width,
# and blocks add up in float64.
TILES_PER_BLOCK = 32
_LONG = 2000  # nodes
_LONGEST_WAIT = 50  # operations
_FEWER_SPILLS = 0.8  # must repay depth-first order, whose chains wait on latency


@dataclass(frozen=True)
class Program:
    """`means` are averaged over samples. `slopes` are stored for each."""

    parameters: int
    coordinates: int
    means: Sequence[Node]
    slopes: Sequence[Node] = ()
    sums_rows: bool = False


class Work:
    """The work of a program is divided into these parts.

    Each mean is its factor times the sum of its summand over the samples.
    """

    def __init__(self, program: Program) -> None:
        split = [split_factor(node) for node in program.means]
        varying = in_base_two([*(rest for _, rest in split), *program.slopes])
        self.factors = [factor * factor.graph.share() for factor, _ in split]
        self.summands = varying[: len(split)]
        self.slopes = varying[len(split) :]
        nodes = topological_order([*self.factors, *varying])
        self.is_long = len(nodes) > _LONG
        if self.is_long:
            depth_first = _depth_first([*self.factors, *varying])
            if _spills(depth_first) < _FEWER_SPILLS * _spills(nodes):
                nodes = depth_first
        nodes = [x for x in nodes if x.op not in ("constant", "sample")]
        self.per_contract = [node for node in nodes if not node.varies]
        self.per_sample = [node for node in nodes if node.varies]


def _spills(nodes: Sequence[Node]) -> int:
    """Counts the values of a sample that wait too long in this order to stay in a register."""
    computed = (node for node in nodes if node.inputs and node.varies)
    times = {node: time for time, node in enumerate(computed)}
    last_uses = {x: time for node, time in times.items() for x in node.inputs if x in times}
    return sum(time - times[node] > _LONGEST_WAIT for node, time in last_uses.items())


def _depth_first(outputs: Sequence[Node]) -> list[Node]:
    """Puts each value just before its first use.

    That suits a payoff on whole tensors, whose path would else wait in memory. A payoff that goes
    step by step is better left in its traced order, where independent assets run side by side.
    """
    done: dict[Node, None] = {}
    pending = list(reversed(outputs))
    while pending:
        if missing := [x for x in pending[-1].inputs if x not in done]:
            pending += sorted(missing, key=lambda x: x.index)
        else:
            done[pending.pop()] = None
    return list(done)
