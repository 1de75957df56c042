"""The kernel of a recurrence: values by a loop over its steps, and derivatives unrolled."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.kernels.fused import FusedKernel
from lrv_lightning.kernels.kernel import PLAIN_OPERATIONS, Kernel, Linearization
from lrv_lightning.kernels.loop import Compiler, Loop
from lrv_lightning.kernels.program import Program
from lrv_lightning.kernels.recurrence import TracedRecurrence

_FEWEST_SHARING = 3  # contracts on one path, which repay storing its states
_STATES_AT_ONCE = 1 << 24  # numbers
_CACHED_NUMBERS, _FEWEST_SAMPLES = 1 << 17, 256  # that all contracts walk before the next ones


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
