"""The choice of device and of backend."""

import logging
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError, first_line, unknown
from lrv_lightning.graph.nodes import Trace, Untraceable, topological_order
from lrv_lightning.graph.passes.log_extremes import in_logarithms
from lrv_lightning.graph.passes.precision import loosened
from lrv_lightning.graph.tracing.tracer import Integrand, trace
from lrv_lightning.kernels import compiling
from lrv_lightning.kernels.dry_run import dry_run, explained, place
from lrv_lightning.kernels.kernel import Kernel
from lrv_lightning.kernels.llvm.fused import FusedKernel
from lrv_lightning.kernels.llvm.looped import LoopedKernel
from lrv_lightning.kernels.recurrence import Recurrence, TracedRecurrence
from lrv_lightning.kernels.torch.devices import on_device
from lrv_lightning.kernels.torch.indexing import with_computed_indices
from lrv_lightning.kernels.torch.interpreter import interpreter
from lrv_lightning.kernels.torch.vmapped import TorchKernel

log = logging.getLogger(__name__)


def find_device(name: str | int | torch.device) -> torch.device:
    """Returns the device called `auto`, `cpu`, `cuda` or `cuda:<index>`, if this machine has it."""
    name, count = str(name), torch.cuda.device_count()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
        if name == "cuda" and (fault := _fault(torch.device(name, 0))):
            log.warning("This PyTorch cannot drive the GPU (%s), so the CPU is used.", fault)
            name = "cpu"
    if name == "cpu":
        return torch.device(name)
    kind, _, index = name.partition(":")
    if kind != "cuda" or (index and not index.isdecimal()):
        raise unknown("device", name, ("auto", "cpu", "cuda", "cuda:0", "cuda:1"))
    if not torch.cuda.is_available():
        raise LrvError(f"device={name}, but PyTorch finds no CUDA GPU here: use device=cpu.")
    if int(index or 0) >= count:
        raise LrvError(
            f"device={name}, but there are {count} GPUs: use cuda:0 to cuda:{count - 1}."
        )
    device = torch.device(kind, int(index or 0))
    if fault := _fault(device):
        raise LrvError(
            f"device={name}, but this PyTorch cannot drive it ({fault}): use device=cpu."
        )
    return device


def _fault(device: torch.device) -> str | None:
    """A GPU counts as available even if this build has no code for it. Only running some tells."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.ones(2, device=device).exp().sum().item()
    except (RuntimeError, AssertionError) as error:
        return first_line(error)
    return None


@dataclass(frozen=True)
class Backend:
    """A backend says where and how integrands run.

    `auto` is `fused` on the CPU, for what the tracer can take.
    """

    name: str = "auto"
    device: torch.device = torch.device("cpu")  # noqa: RUF009
    dtype: torch.dtype = torch.float32
    _told: set[str] = field(default_factory=set, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.name not in ("auto", "fused", "torch"):
            raise unknown("backend", self.name, ("auto", "fused", "torch"))
        if self.name == "fused" and self.device.type != "cpu":
            raise LrvError("backend=fused runs on the CPU only: use backend=auto or device=cpu.")

    def kernel(self, integrand: Integrand, contract: Tensor, sample: Tensor) -> Kernel:
        """Returns the kernel of `integrand`, given an example of each of its arguments."""
        if self.fuses:
            try:
                return self.run(self.graph(integrand, contract, sample))
            except Untraceable as reason:
                self.give_up_fusing(f"{reason}{place(reason)}")
        guarded = _guarded(integrand, self.device)
        outputs = dry_run(guarded, *(x.to(self.device, self.dtype) for x in (contract, sample)))
        return TorchKernel(guarded, outputs, compiled=self.device.type == "cuda")

    def looped(self, recurrence: Recurrence, integrand: Integrand, contract: Tensor) -> Kernel:
        """Returns the kernel of an `integrand` that is the same function as the `recurrence`."""
        sample = contract.new_zeros(recurrence.rows * recurrence.columns)
        unrolled = partial(self.kernel, integrand, contract, sample)
        if self.fuses:
            with suppress(Untraceable):  # unrolled, it fails too, and says why
                return LoopedKernel(self._graphs(recurrence, contract), self.dtype, unrolled)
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
        guarded = _guarded(integrand, torch.device("cpu"))
        examples = [x.to("cpu", self.dtype) for x in (contract, sample)]
        with compiling.LOCK:  # tracing imports parts of PyTorch, and an import holds a lock
            dry_run(guarded, *examples)
            return loosened(in_logarithms(trace(guarded, *examples)))

    def run(self, graph: Trace) -> Kernel:
        """Returns the kernel of a graph, which becomes its own."""
        if self.fuses:
            return FusedKernel(graph, self.dtype)
        compiled = self.device.type == "cuda"
        operations = len(topological_order(graph.outputs))
        return TorchKernel(interpreter(graph), len(graph.outputs), compiled, operations)

    @property
    def fuses(self) -> bool:
        return self.name != "torch" and self.device.type == "cpu"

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
