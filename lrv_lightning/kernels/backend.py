"""Where and how integrands run."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError, unknown
from lrv_lightning.graph.nodes import Trace, Untraceable, topological_order
from lrv_lightning.graph.passes.log_extremes import in_logarithms
from lrv_lightning.graph.passes.precision import loosened
from lrv_lightning.graph.tracing.tracer import Integrand, trace
from lrv_lightning.kernels import compiling
from lrv_lightning.kernels.cuda import card
from lrv_lightning.kernels.cuda.checked import CheckedLoop
from lrv_lightning.kernels.devices import CPU, find_device, give_up_gpu
from lrv_lightning.kernels.dry_run import dry_run, explained, place
from lrv_lightning.kernels.fused import FusedKernel
from lrv_lightning.kernels.kernel import Kernel
from lrv_lightning.kernels.llvm.loop import CpuLoop
from lrv_lightning.kernels.loop import Loop
from lrv_lightning.kernels.looped import LoopedKernel
from lrv_lightning.kernels.program import Program
from lrv_lightning.kernels.recurrence import Recurrence, TracedRecurrence
from lrv_lightning.kernels.torch.devices import on_device
from lrv_lightning.kernels.torch.indexing import with_computed_indices
from lrv_lightning.kernels.torch.interpreter import interpreter
from lrv_lightning.kernels.torch.vmapped import TorchKernel

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Backend:
    """A backend says where and how integrands run.

    `auto` is `fused` for what the tracer can take, and else eager PyTorch. If it `may_take_cpu`,
    that runs any kernel which fails on the GPU.
    """

    name: str = "auto"
    device: torch.device = CPU
    dtype: torch.dtype = torch.float32
    may_take_cpu: bool = field(default=False, compare=False)
    _told: set[str] = field(default_factory=set, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.name not in ("auto", "fused", "torch"):
            raise unknown("backend", self.name, ("auto", "fused", "torch"))

    @classmethod
    def named(cls, name: str, device: str | torch.device, dtype: torch.dtype) -> "Backend":
        """Returns the backend that a user asks for."""
        return cls(name, find_device(device), dtype, may_take_cpu=device == "auto")

    @property
    def on_cpu(self) -> "Backend":
        return replace(self, device=CPU)

    @property
    def is_on_gpu(self) -> bool:
        return self.device.type != "cpu"

    def kernel(self, integrand: Integrand, contract: Tensor, sample: Tensor) -> Kernel:
        """Returns the kernel of `integrand`, given an example of each of its arguments."""
        if self.fuses:
            try:
                return self.run(self.graph(integrand, contract, sample))
            except Untraceable as reason:
                self.give_up_fusing(f"{reason}{place(reason)}")
        guarded = _guarded(integrand, self.device)
        outputs = dry_run(guarded, *(x.to(self.device, self.dtype) for x in (contract, sample)))
        return TorchKernel(guarded, outputs, self.device)

    def looped(self, recurrence: Recurrence, integrand: Integrand, contract: Tensor) -> Kernel:
        """Returns the kernel of an `integrand` that is the same function as the `recurrence`."""
        sample = contract.new_zeros(recurrence.rows * recurrence.columns)
        unrolled = partial(self.kernel, integrand, contract, sample)
        if self.fuses:
            with suppress(Untraceable):  # unrolled, it fails too, and says why
                return LoopedKernel(self._graphs(recurrence, contract), self._compile, unrolled)
        return unrolled()

    def _graphs(self, recurrence: Recurrence, contract: Tensor) -> TracedRecurrence:
        """Traces the three parts of a recurrence: its setup, one step, and its finish."""
        contract, count = contract.to("cpu", self.dtype), len(contract)
        with explained():
            legs = recurrence.legs(contract)
            state = recurrence.start(contract)

        def setup(contract: Tensor, _: Tensor) -> Tensor:
            return torch.cat([recurrence.start(contract), recurrence.legs(contract).flatten()])

        def step(numbers: Tensor, sample: Tensor) -> Tensor:
            of_step = numbers[:count], numbers[count:-1], numbers[-1]
            return recurrence.step(*of_step, sample[: len(state)], sample[len(state) :])

        def finish(contract: Tensor, states: Tensor) -> Tensor:
            return recurrence.finish(contract, states.reshape(len(legs), -1))

        numbers = torch.cat([contract, legs[-1], contract.new_zeros(1)])
        return TracedRecurrence(
            recurrence.rows,
            recurrence.columns,
            self.graph(setup, contract, state),
            self.graph(step, numbers, torch.cat([state, state.new_zeros(recurrence.columns)])),
            self.graph(finish, contract, state.repeat(len(legs))),
        )

    def graph(self, integrand: Integrand, contract: Tensor, sample: Tensor) -> Trace:
        """Raises `Untraceable`. It is made on the CPU, whatever the device."""
        guarded = _guarded(integrand, CPU)
        examples = [x.to("cpu", self.dtype) for x in (contract, sample)]
        with compiling.LOCK:  # tracing imports parts of PyTorch, and an import holds a lock
            dry_run(guarded, *examples)
            return loosened(in_logarithms(trace(guarded, *examples)))

    def run(self, graph: Trace) -> Kernel:
        """Returns the kernel of a graph, which becomes its own."""
        if self.fuses:
            return FusedKernel(graph, self._compile)
        operations = len(topological_order(graph.outputs))
        return TorchKernel(interpreter(graph), len(graph.outputs), self.device, operations)

    def _compile(self, program: Program) -> Loop:
        if not self.is_on_gpu:
            return CpuLoop(program)
        give_up = partial(give_up_gpu, may_take_cpu=self.may_take_cpu)
        return CheckedLoop(program, card.card_of(self.device), give_up)

    @property
    def fuses(self) -> bool:
        return self.name != "torch"

    def give_up_fusing(self, reason: str) -> None:
        """Logs one line for each reason, or raises if the user insists on the fused backend."""
        if self.name == "fused":
            raise LrvError(f"backend=fused: {reason}. Use backend=auto.") from None
        if reason not in self._told:
            self._told.add(reason)
            log.warning("An integrand runs on the slower torch backend: %s.", reason)


def _guarded(integrand: Integrand, device: torch.device) -> Integrand:
    """Calls the integrand on copies, so that no change in place reaches the caller's tensors."""
    return on_device(device, with_computed_indices(lambda p, w: integrand(p.clone(), w.clone())))
