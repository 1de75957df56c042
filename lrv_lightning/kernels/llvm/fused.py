"""The CPU backend: the integrand traced, and compiled into one vectorised, threaded loop."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import torch
from torch import Tensor

from lrv_lightning.graph.nodes import (
    FIRST_ORDER_SLOPE,
    Node,
    Trace,
    network_of,
    topological_order,
)
from lrv_lightning.graph.passes.derivatives import gradient, jacobian
from lrv_lightning.kernels import compiling
from lrv_lightning.kernels.kernel import PLAIN_OPERATIONS, Kernel, Linearization, OneContract
from lrv_lightning.kernels.llvm.emitter import Emitter
from lrv_lightning.kernels.llvm.keys import key_of
from lrv_lightning.kernels.llvm.loop import Loop
from lrv_lightning.kernels.llvm.processor import Processor, host
from lrv_lightning.kernels.program import Program

_SHORT, _LONG, _LONGEST = 64, 500, 2000  # operations a sample
_WIDTH_OF_AVX512 = 16  # in float32; it has twice the registers of narrower vectors
_CHAIN_WIDTH = 3  # operations that can run at once, on average
_CACHE_BYTES = 1 << 19  # of samples that all contracts visit before the next ones are read


class FusedKernel(Kernel):
    """A fused kernel compiles each of its loops on first use."""

    backend = "fused"

    def __init__(self, trace: Trace, dtype: torch.dtype, processor: Processor | None = None):
        self._trace = trace
        self._dtype = dtype
        self._processor = processor or host()
        self.outputs = len(trace.outputs)
        varying = [node for node in topological_order(trace.outputs) if node.varies]
        self.may_jump = trace.may_jump
        if network_of(topological_order(trace.outputs)):
            self.effort = max(len(varying) / (PLAIN_OPERATIONS * len(trace.sample)), 1)
        self._lanes = _lanes(varying, self._processor.vector_bytes // dtype.itemsize)
        self._loops: dict[Callable[[Trace], Program], Loop] = {}
        self._slopes = torch.empty(0, device="cpu")

    def bind(self, samples: Tensor) -> Callable[[Tensor], Tensor]:
        return self._bind(self._loop(_value), samples)

    def bind_for_one(self, samples: Tensor) -> OneContract | None:
        if len(samples) > self._samples_in_cache(samples):  # `bind` then adds in another order
            return None
        return self._loop(_value).for_one(self._pack(samples), len(samples))

    def each(self, params: Tensor, samples: Tensor) -> Tensor:
        return self._loop(_value)(params, self._pack(samples), samples.shape[1])

    def outputs_of(self, params: Tensor, samples: Tensor) -> Tensor:
        points, count = self._pack(samples), samples.shape[-2]
        outputs = points.new_empty(len(params), self.outputs, points.shape[-3] * self._lanes)
        self._loop(_outputs)(params, points, count, outputs)
        return outputs[..., :count]

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        points = self._pack(samples)
        shape = (len(params), self.outputs, samples.shape[1], len(points) * self._lanes)
        if self._slopes.shape != shape:  # fresh pages of memory cost more than filling them
            self._slopes = points.new_empty(shape)
        means = self._loop(_jacobian)(params, points, len(samples), self._slopes)
        return Linearization(means, self._slopes[..., : len(samples)].flatten(2))

    def pullback(self, params: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        points = self._pack(samples)
        slopes = torch.zeros_like(points)
        self._loop(_pullback)(torch.cat([params, weights], 1), points, len(samples), slopes)
        return slopes.mT.flatten(0, 1)[: len(samples)]

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        means = self._bind(self._loop(_sensitivities), samples)(params)
        return means.unflatten(1, (self.outputs, params.shape[1]))

    def _bind(self, loop: Loop, samples: Tensor) -> Callable[[Tensor], Tensor]:
        size = self._samples_in_cache(samples)
        parts = [(self._pack(part), len(part)) for part in samples.split(size)]
        if len(parts) == 1:
            return lambda params: loop(params, *parts[0])
        total = len(samples)

        def means(params: Tensor) -> Tensor:
            shares = (loop(params, points, count) * (count / total) for points, count in parts)
            return reduce(torch.add, shares)

        return means

    def _samples_in_cache(self, samples: Tensor) -> int:
        tile_bytes = self._lanes * samples.shape[1] * self._dtype.itemsize
        return max(_CACHE_BYTES // tile_bytes, 8) * self._lanes

    def _pack(self, samples: Tensor) -> Tensor:
        """Returns (..., samples, coordinates) as (..., tiles, coordinates, lanes)."""
        samples = samples.detach().to("cpu", self._dtype)
        if padding := -samples.shape[-2] % self._lanes:
            last = samples[..., -1:, :]
            samples = torch.cat([samples, last.expand(*last.shape[:-2], padding, -1)], -2)
        return samples.unflatten(-2, (-1, self._lanes)).mT.contiguous()

    def _loop(self, write: Callable[[Trace], Program]) -> Loop:
        if write in self._loops:
            return self._loops[write]
        with compiling.LOCK:  # derivatives add nodes to the one graph
            if write not in self._loops:
                self._loops[write] = self._compiled(write(self._trace))
        return self._loops[write]

    def _compiled(self, program: Program) -> Loop:
        emitter = partial(Emitter, program, *self._target)
        return Loop(program, self._key(program), emitter, self._processor, self._lanes)

    @property
    def _target(self) -> tuple[int, int, Processor]:
        return 8 * self._dtype.itemsize, self._lanes, self._processor

    def _key(self, program: Program, *graphs: Sequence[Node]) -> str:
        sizes = program.parameters, program.coordinates, len(program.means), program.sums_rows
        return key_of([[*program.means, *program.slopes], *graphs], sizes, self._target)


def _lanes(nodes: list[Node], width: int) -> int:
    """Says how many samples go through the loop together, where a register holds `width`.

    A short integrand, or one long chain of steps, would leave the processor waiting on latency.
    """
    if len(nodes) < _SHORT:
        return min(4 * width, 32)
    depths: dict[Node, int] = {}
    for node in nodes:
        depths[node] = 1 + max((depths.get(x, 0) for x in node.inputs), default=0)
    if len(nodes) >= _CHAIN_WIDTH * max(depths.values()) or len(nodes) > _LONGEST:
        return width
    longest = 2 * _LONG if width >= _WIDTH_OF_AVX512 else _LONG
    return 4 * width if len(nodes) < longest else 2 * width


def _value(trace: Trace) -> Program:
    return Program(len(trace.parameters), len(trace.sample), trace.outputs)


def _outputs(trace: Trace) -> Program:
    return replace(_value(trace), means=(), slopes=trace.outputs)


def _jacobian(trace: Trace) -> Program:
    """Returns a Jacobian that leaves out how a first-order part's slopes move with the sample.

    That is a term of second order, which takes up to half of the work. Training does as well
    without it.
    """
    slopes = jacobian(trace, trace.sample, trace.graph.share(), held=FIRST_ORDER_SLOPE)
    return replace(_value(trace), slopes=slopes)


def _sensitivities(trace: Trace) -> Program:
    return replace(_value(trace), means=jacobian(trace, trace.parameters))


def _pullback(trace: Trace) -> Program:
    """The weights ride along as extra parameters."""
    count = len(trace.parameters)
    seeds = [
        (y, trace.graph.parameter(count + i) * trace.graph.share())
        for i, y in enumerate(trace.outputs)
    ]
    slopes = gradient(seeds, trace.sample)
    return Program(count + len(seeds), len(trace.sample), (), slopes, sums_rows=True)
