"""A traced integrand as a kernel: each of its operations is one of five programs."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lrv_lightning.graph.nodes import FIRST_ORDER_SLOPE, Trace, network_of, topological_order
from lrv_lightning.graph.passes.derivatives import gradient, jacobian
from lrv_lightning.kernels import compiling
from lrv_lightning.kernels.kernel import PLAIN_OPERATIONS, Kernel, Linearization, OneContract
from lrv_lightning.kernels.loop import Compiler, Loop
from lrv_lightning.kernels.program import Program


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
            with compiling.LOCK:  # derivatives add nodes to the one graph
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
