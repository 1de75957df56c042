"""An integrand in the form of a loop, whose step is traced once however long the path is."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from lrv_lightning.graph.nodes import Trace, topological_order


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
