"""One loop over contracts and samples, as every writer of code sees it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from lrv_lightning.graph.network import Network
from lrv_lightning.graph.nodes import Node, network_of, topological_order
from lrv_lightning.graph.passes.factors import in_base_two, split_factor
from lrv_lightning.graph.passes.guards import guards
from lrv_lightning.kernels.recurrence import TracedRecurrence

# Samples pass in tiles, side by side. Each lane sums a block of tiles in the samples' own width,
# and blocks add up in float64.
TILES_PER_BLOCK = 32
_LONG = 2000  # nodes
_FEWEST_SKIPPED = 60  # nodes, which repay a branch and their trips through memory
_LONGEST_WAIT = 50  # operations
_FEWER_SPILLS = 0.8  # must repay depth-first order, whose chains wait on latency


@dataclass(frozen=True)
class Program:
    """`means` are averaged over samples. `slopes` are stored for each.

    Both follow from the outputs of the `integrand`. With a `recurrence`, they are its finish.
    """

    parameters: int
    coordinates: int
    integrand: Sequence[Node]
    means: Sequence[Node] = ()
    slopes: Sequence[Node] = ()
    sums_rows: bool = False  # the slopes of all contracts add up
    may_overwrite: bool = False  # the slopes of its last run
    recurrence: TracedRecurrence | None = None

    @property
    def bits(self) -> int:
        """The samples are floats of this width."""
        return self.integrand[0].graph.bits

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.bits == 32 else torch.float64

    @property
    def network(self) -> Network | None:
        """Its outputs follow each contract's parameters."""
        return network_of(topological_order([*self.means, *self.slopes]))

    @property
    def operations(self) -> int:
        """One sample takes about so many."""
        own = sum(node.varies for node in topological_order([*self.means, *self.slopes]))
        walk = self.recurrence.rows * self.recurrence.step_operations if self.recurrence else 0
        return max(own + walk, 1)

    def column_of(self, leaf: Node) -> int:
        """Returns where a parameter, or an output of the network, stands in a contract's row."""
        return int(leaf.value) + (self.parameters if leaf.op == "given" else 0)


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
        self.guards = guards(varying, _FEWEST_SKIPPED)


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
