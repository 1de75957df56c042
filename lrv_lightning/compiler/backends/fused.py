"""A traced integrand, or a recurrence, as a kernel whose operations are compiled programs."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.kernel import (
    PLAIN_OPERATIONS,
    Compiler,
    Kernel,
    Linearization,
    Loop,
    OneContract,
)
from lrv_lightning.compiler.backends.program import Program, TracedRecurrence
from lrv_lightning.compiler.graph import FIRST_ORDER_SLOPE, Trace, network_of, topological_order
from lrv_lightning.compiler.passes.derivatives import gradient, jacobian
from lrv_lightning.core.caching import cached_property

_FEWEST_SHARING = 3  # contracts on one path, which repay storing its states
_STATES_AT_ONCE = 1 << 24  # numbers
_CACHED_NUMBERS, _FEWEST_SAMPLES = 1 << 17, 256  # that all contracts walk before the next ones


class FusedKernel(Kernel):
    """A fused kernel compiles each of its programs on first use."""

    backend = "fused"

    def __init__(self, trace: Trace, compiler: Compiler) -> None:
        self._trace, self._compiler = trace, compiler
        self.outputs = len(trace.outputs)
        self.may_jump = trace.may_jump
        nodes = topological_order(trace.outputs)
        if network_of(nodes):
            operations = sum(node.varies for node in nodes)
            self.effort = max(operations / (PLAIN_OPERATIONS * len(trace.sample)), 1)
        self._loops: dict[Callable[[Trace], Program], Loop] = {}

    def start_compiling(self, jacobian: bool = False) -> None:
        self._loop(_values)
        if jacobian:
            self._loop(_jacobian)

    def bind(self, samples: Tensor) -> Callable[[Tensor], Tensor]:
        run = self._loop(_values).bind(samples)
        return lambda params: run(params).means

    def bind_for_one(self, samples: Tensor) -> OneContract | None:
        return self._loop(_values).bind_for_one(samples)

    def each(self, params: Tensor, samples: Tensor) -> Tensor:
        return self.bind(samples)(params)

    def outputs_of(self, params: Tensor, samples: Tensor) -> Tensor:
        return self._loop(_outputs).bind(samples)(params).slopes

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        means, slopes = self._loop(_jacobian).bind(samples)(params)
        return Linearization(means, slopes.unflatten(1, (self.outputs, -1)).flatten(2))

    def pullback(self, params: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        results = self._loop(_pullback).bind(samples)(torch.cat([params, weights], 1))
        return results.slopes.T.to(samples.device)

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        means = self._loop(_sensitivities).bind(samples)(params).means
        return means.unflatten(1, (self.outputs, params.shape[1]))

    def _loop(self, write: Callable[[Trace], Program]) -> Loop:
        if write not in self._loops:
            with threads.COMPILING:  # derivatives add nodes to the one graph
                if write not in self._loops:
                    self._loops[write] = self._compile(write(self._trace))
        return self._loops[write]

    def _compile(self, program: Program) -> Loop:
        return self._compiler(program)


def _values(trace: Trace) -> Program:
    return Program(len(trace.parameters), len(trace.sample), trace.outputs, means=trace.outputs)


def _outputs(trace: Trace) -> Program:
    return replace(_values(trace), means=(), slopes=trace.outputs)


def _jacobian(trace: Trace) -> Program:
    """Returns a Jacobian that leaves out how a first-order part's slopes move with the sample.

    That is a term of second order, which takes up to half of the work. Training does as well
    without it.
    """
    slopes = jacobian(trace, trace.sample, trace.graph.share(), held=FIRST_ORDER_SLOPE)
    return replace(_values(trace), slopes=slopes, may_overwrite=True)


def _sensitivities(trace: Trace) -> Program:
    return replace(_values(trace), means=jacobian(trace, trace.parameters))


def _pullback(trace: Trace) -> Program:
    """The weights ride along as extra parameters."""
    count = len(trace.parameters)
    seeds = [
        (y, trace.graph.parameter(count + i) * trace.graph.share())
        for i, y in enumerate(trace.outputs)
    ]
    slopes = gradient(seeds, trace.sample)
    return replace(
        _values(trace), parameters=count + len(seeds), means=(), slopes=slopes, sums_rows=True
    )


class LoopedKernel(FusedKernel):
    """`unrolled` makes the kernel of the same integrand, if a derivative is ever asked for."""

    def __init__(
        self, recurrence: TracedRecurrence, compiler: Compiler, unrolled: Callable[[], Kernel]
    ) -> None:
        super().__init__(recurrence.finish, compiler)
        self._recurrence, self._make_unrolled = recurrence, unrolled
        self.may_jump = True  # so that its Greeks are bumps, which need values alone
        self.effort = max(recurrence.step_operations / (PLAIN_OPERATIONS * recurrence.columns), 1)
        self.payoff_columns = recurrence.payoff_columns

    def start_compiling(self, jacobian: bool = False) -> None:
        super().start_compiling()
        if jacobian:
            self._unrolled.start_compiling(jacobian)

    def bind_for_bumps(self, samples: Tensor) -> Callable[[Tensor], Tensor]:
        """Walks the paths once for all contracts that differ only in `payoff_columns`.

        A GPU walks them all sooner than the host could sort them.
        """
        plain = self.bind(samples)
        of_paths = [i for i in range(len(self._trace.parameters)) if i not in self.payoff_columns]
        at_once = max(_STATES_AT_ONCE // (len(samples) * len(self._trace.sample)), 2)

        def means(params: Tensor) -> Tensor:
            _, groups, sizes = params[:, of_paths].unique(
                dim=0, return_inverse=True, return_counts=True
            )
            result = params.new_empty(len(params), self.outputs)
            is_alone = sizes[groups] < _FEWEST_SHARING
            result[is_alone] = plain(params[is_alone])
            members = groups.argsort().split(sizes.tolist())
            sharing = [rows for rows in members if len(rows) >= _FEWEST_SHARING]
            for start in range(0, len(sharing), at_once):
                some = sharing[start : start + at_once]
                walked = self._states(params[[int(rows[0]) for rows in some]], samples)
                for rows, states in zip(some, walked, strict=True):
                    result[rows] = self._payoff.bind(states.T)(params[rows])
            return result

        return means if of_paths and self.payoff_columns and samples.is_cpu else plain

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        return self._unrolled.linearize(params, samples)

    def pullback(self, params: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        return self._unrolled.pullback(params, samples, weights)

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        return self._unrolled.sensitivities(params, samples)

    def _states(self, params: Tensor, samples: Tensor) -> Tensor:
        """Returns those after each leg, as (batch, numbers, samples)."""
        parts = samples.split(max(_CACHED_NUMBERS // samples.shape[1], _FEWEST_SAMPLES))
        return torch.cat([self._walk.outputs_of(params, part) for part in parts], 2)

    @cached_property
    def _walk(self) -> "LoopedKernel":
        states = replace(self._trace, outputs=self._trace.sample)
        recurrence = replace(self._recurrence, finish=states)
        return LoopedKernel(recurrence, self._compiler, self._make_unrolled)

    @cached_property
    def _payoff(self) -> FusedKernel:
        return FusedKernel(self._trace, self._compiler)

    @cached_property
    def _unrolled(self) -> Kernel:
        return self._make_unrolled()

    def _compile(self, program: Program) -> Loop:
        recurrence = self._recurrence
        coordinates = recurrence.rows * recurrence.columns
        return self._compiler(replace(program, coordinates=coordinates, recurrence=recurrence))
