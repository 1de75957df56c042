"""The routines of the Greeks as C: each is traced for one contract, with its calls left open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.c.helpers import Call, Procedure
from lrv_lightning.compiler.tracing.tracer import trace
from lrv_lightning.greeks.routines import Routine, Runner


def procedures(
    entry: str, routines: Mapping[str, Routine], kernel_outputs: Mapping[str, int]
) -> dict[str, Procedure]:
    """Returns `entry` and the routines that it needs, each after those that it calls."""
    done: dict[str, Procedure] = {}

    def add(name: str) -> None:
        procedure = _traced(name, routines, kernel_outputs)
        for call in procedure.calls:
            if call.name in routines and call.name not in done:
                add(call.name)
        done[name] = procedure

    add(entry)
    return done


@dataclass(frozen=True)
class _Record:
    """A record is one call that a routine made, for a single contract."""

    name: str
    shared: Tensor  # (numbers,)
    items: Tensor  # (n, numbers)
    when: Tensor  # (n,)


class _Recorder(Runner):
    """The recorder answers each call with the next of `unknowns`, or with ones if it has none."""

    def __init__(
        self,
        routines: Mapping[str, Routine],
        kernel_outputs: Mapping[str, int],
        unknowns: Tensor | None,
    ) -> None:
        super().__init__(routines, kernel_outputs)
        self._unknowns, self.used = unknowns, 0
        self.records: list[_Record] = []

    def call(self, name: str, *arguments: Tensor, when: Tensor | None = None) -> Tensor:
        return self.for_each(name, arguments, torch.zeros(1, 1, 0, dtype=torch.float64), when)[:, 0]

    def for_each(
        self, name: str, shared: Sequence[Tensor], items: Tensor, when: Tensor | None = None
    ) -> Tensor:
        count, start = items.shape[1], self.used
        flags = items.new_ones(count) if when is None else when[0].double()
        self.records.append(_Record(name, torch.cat(list(shared), 1)[0], items[0], flags))
        self.used += count * self.outputs[name]
        results = items.new_ones(self.used) if self._unknowns is None else self._unknowns
        return results[start : self.used].view(1, count, -1)


def _traced(
    name: str, routines: Mapping[str, Routine], kernel_outputs: Mapping[str, int]
) -> Procedure:
    """Traces a routine, in which the results of its calls stand as further parameters."""
    routine, size = routines[name], sum(routines[name].sizes)

    def run(arguments: Tensor, unknowns: Tensor | None) -> tuple[Tensor, _Recorder]:
        recorder = _Recorder(routines, kernel_outputs, unknowns)
        result = routine.body(recorder, *arguments[None].split(list(routine.sizes), 1))
        return result.double().flatten(), recorder

    def results_and_arguments(numbers: Tensor, _: Tensor) -> Tensor:
        result, recorder = run(numbers[:size], numbers[size:])
        parts = (y.flatten() for x in recorder.records for y in (x.shared, x.items, x.when))
        return torch.cat([result, *(x for x in parts if len(x))])

    ones = torch.ones(1, dtype=torch.float64)
    _, dry_run = run(ones.repeat(size), None)
    with threads.COMPILING:
        traced = trace(results_and_arguments, ones.repeat(size + dry_run.used), ones)
    nodes = iter(traced.outputs)
    outputs = [next(nodes) for _ in range(routine.outputs)]
    calls = []
    for record in dry_run.records:
        shared = [next(nodes) for _ in record.shared]
        items = [[next(nodes) for _ in item] for item in record.items]
        conditions = [next(nodes) for _ in record.when]
        calls.append(Call(record.name, shared, items, conditions, dry_run.outputs[record.name]))
    return Procedure(size, calls, outputs)
