"""The kernel of a recurrence: values by a loop over its steps, and derivatives unrolled."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.graph.nodes import ON_SAMPLE, topological_order
from lrv_lightning.kernels.kernel import PLAIN_OPERATIONS, Kernel, Linearization
from lrv_lightning.kernels.llvm.fused import FusedKernel
from lrv_lightning.kernels.llvm.loop import Loop
from lrv_lightning.kernels.llvm.stepping import SteppingEmitter
from lrv_lightning.kernels.program import Program
from lrv_lightning.kernels.recurrence import TracedRecurrence

_SMALL_STATE = 2  # four vectors of so many numbers still fit in the registers


class LoopedKernel(FusedKernel):
    """`unrolled` makes the kernel of the same integrand, if a derivative is ever asked for."""

    def __init__(
        self, recurrence: TracedRecurrence, dtype: torch.dtype, unrolled: Callable[[], Kernel]
    ) -> None:
        super().__init__(recurrence.finish, dtype)
        self._recurrence, self._make_unrolled = recurrence, unrolled
        self.may_jump = True  # so that its Greeks are bumps, which need values alone
        # A step waits for the one before, so several vectors run side by side.
        vectors = 4 if recurrence.state_size <= _SMALL_STATE else 2
        self._lanes = vectors * self._processor.vector_bytes // dtype.itemsize
        self._operations = sum(
            bool(x.depends & ON_SAMPLE) for x in topological_order(recurrence.step.outputs)
        )
        self.effort = max(self._operations / (PLAIN_OPERATIONS * recurrence.columns), 1)

    def linearize(self, params: Tensor, samples: Tensor) -> Linearization:
        return self._unrolled.linearize(params, samples)

    def pullback(self, params: Tensor, samples: Tensor, weights: Tensor) -> Tensor:
        return self._unrolled.pullback(params, samples, weights)

    def sensitivities(self, params: Tensor, samples: Tensor) -> Tensor:
        return self._unrolled.sensitivities(params, samples)

    @cached_property
    def _unrolled(self) -> Kernel:
        return self._make_unrolled()

    def _compiled(self, program: Program) -> Loop:
        recurrence = self._recurrence
        setup, step = (self._recurrence.setup, self._recurrence.step)
        program = replace(program, coordinates=recurrence.rows * recurrence.columns)
        key = self._key(
            program, setup.outputs, step.outputs, step.parameters, step.sample, self._trace.sample
        )
        emitter = partial(SteppingEmitter, recurrence, program, *self._target)
        steps = recurrence.rows * self._operations
        return Loop(program, key, emitter, self._processor, self._lanes, steps)
