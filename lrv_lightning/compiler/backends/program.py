"""One loop over contracts and samples, as every writer of code sees it, and its stages.

A compiler's time grows much faster than the length of a block, so each stage is one of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lrv_lightning.compiler.graph import Network, Node, Trace, network_of, topological_order
from lrv_lightning.compiler.passes.arithmetic import in_base_two, split_factor
from lrv_lightning.compiler.passes.guards import guards

# Samples pass in tiles, side by side. Each lane sums a block of tiles in the samples' own width,
# and blocks add up in float64.
TILES_PER_BLOCK = 32
_LONG = 2000  # nodes
_FEWEST_SKIPPED = 60  # nodes, which repay a branch and their trips through memory
_LONGEST_WAIT = 50  # operations
_FEWER_SPILLS = 0.8  # must repay depth-first order, whose chains wait on latency

_LONGEST = 500  # nodes


@dataclass(frozen=True)
class Recurrence:
    """A state moves through some legs, step by step. Each step takes the next row of the sample.

    `legs(contract)` is (legs, k). A row holds the leg's number of steps, which may be 0, and then
    whatever else `step(contract, leg, index, state, noise)` needs. `start(contract)` gives the
    first state, and `finish(contract, states)` the outputs from the state after each leg.
    """

    rows: int  # the most steps that all legs take together
    columns: int  # the coordinates of one step
    legs: Callable[[Tensor], Tensor]
    start: Callable[[Tensor], Tensor]
    step: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]
    finish: Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class TracedRecurrence:
    """A recurrence is traced into these graphs."""

    rows: int
    columns: int
    setup: Trace  # from the contract to the first state, and then the legs
    step: Trace  # from the contract, a leg and an index, and from a state and noise, to a state
    finish: Trace  # its sample is the states

    @property
    def state_size(self) -> int:
        return len(self.step.outputs)

    @property
    def step_operations(self) -> int:
        return sum(node.varies for node in topological_order(self.step.outputs))

    @property
    def payoff_columns(self) -> list[int]:
        """These parameters enter `finish` alone, as a spot that only scales the path does."""
        read = set(topological_order([*self.setup.outputs, *self.step.outputs]))
        leaves = zip(self.setup.parameters, self.step.parameters, strict=False)
        return [column for column, pair in enumerate(leaves) if read.isdisjoint(pair)]

    @property
    def legs(self) -> int:
        return len(self.finish.sample) // self.state_size

    @property
    def leg_size(self) -> int:
        return (len(self.setup.outputs) - self.state_size) // self.legs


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


class Stage(NamedTuple):
    nodes: Sequence[Node]
    guard: Node | None = None  # a flag of the contract, without which the stage is skipped


def staged(nodes: Sequence[Node], guards: Mapping[Node, Node]) -> list[Stage]:
    """Cuts nodes that are in a valid order into stages, and gathers those that share a guard."""
    runs: list[tuple[list[Node], Node | None]] = []
    waiting: dict[Node, dict[Node, None]] = {}  # by guard, nodes that no other has needed yet

    def place(some: list[Node], guard: Node | None) -> None:
        if runs and runs[-1][1] is guard:
            runs[-1][0].extend(some)
        else:
            runs.append((some, guard))

    for node in nodes:
        guard = guards.get(node)
        for source in node.inputs:
            other = guards.get(source)
            if other is not None and other is not guard and source in waiting.get(other, ()):
                place(list(waiting.pop(other)), other)
        if guard is None:
            place([node], None)
        else:
            waiting.setdefault(guard, {})[node] = None
    return [
        Stage(run[start : start + _LONGEST], guard)
        for run, guard in runs
        for start in range(0, len(run), _LONGEST)
    ]
