"""Where and how integrands run."""

import logging
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.cuda import card
from lrv_lightning.compiler.backends.cuda.card import GpuFault
from lrv_lightning.compiler.backends.cuda.loop import CheckedLoop
from lrv_lightning.compiler.backends.dry_run import dry_run, explained, place
from lrv_lightning.compiler.backends.fused import FusedKernel, LoopedKernel
from lrv_lightning.compiler.backends.kernel import Kernel, Loop
from lrv_lightning.compiler.backends.llvm.loop import CpuLoop
from lrv_lightning.compiler.backends.program import Program, Recurrence, TracedRecurrence
from lrv_lightning.compiler.backends.torch.interpreter import interpreter
from lrv_lightning.compiler.backends.torch.modes import on_device, with_computed_indices
from lrv_lightning.compiler.backends.torch.vmapped import TorchKernel
from lrv_lightning.compiler.graph import Graph, Trace, Untraceable, topological_order
from lrv_lightning.compiler.passes.arithmetic import in_logarithms, loosened
from lrv_lightning.compiler.tracing.tracer import Integrand, trace
from lrv_lightning.core.errors import LrvError, first_line, unknown

log = logging.getLogger(__name__)

CPU = torch.device("cpu")
_faults_told: list[GpuFault] = []


def find_device(name: str | int | torch.device) -> torch.device:
    """Returns the device called `auto`, `cpu`, `cuda` or `cuda:<index>`, if it works here."""
    name = str(name)
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return CPU
    kind, _, index = ("cuda" if name == "auto" else name).partition(":")
    if kind != "cuda" or (index and not index.isdecimal()):
        raise unknown("device", name, ("auto", "cpu", "cuda", "cuda:0", "cuda:1"))
    if not torch.cuda.is_available():
        raise LrvError(
            f"device={name}, but PyTorch finds no CUDA GPU here: install NVIDIA's driver and "
            "PyTorch's CUDA build, or use device=cpu."
        )
    if int(index or 0) >= (count := torch.cuda.device_count()):
        raise LrvError(
            f"device={name}, but there are {count} GPUs: use cuda:0 to cuda:{count - 1}."
        )
    device = torch.device(kind, int(index or 0))
    if fault := _fault_of(device):
        give_up_gpu(fault, may_take_cpu=name == "auto")
        return CPU
    return device


def give_up_gpu(fault: GpuFault, may_take_cpu: bool) -> None:
    """Says in one line that the CPU takes over, or raises if the user has named the GPU."""
    if not may_take_cpu:
        raise LrvError(f"the GPU cannot be used: {fault}. Or use device=cpu.") from None
    if not _faults_told:
        log.warning("The CPU is used in place of the GPU: %s.", fault)
    _faults_told.append(fault)


def send(values: Tensor, device: torch.device) -> Tensor:
    """Returns a tensor on `device`. Unlike `to`, it lets the host run ahead of a GPU."""
    if not values.is_cpu or device.type == "cpu":
        return values.to(device)
    return values.pin_memory().to(device, non_blocking=True)


def constant_like(values: object, like: Tensor) -> Tensor:
    """Does as `like.new_tensor(values)`, which would wait for a GPU."""
    return send(torch.tensor(values, dtype=like.dtype, device=CPU), like.device)


@cache
def _fault_of(device: torch.device) -> GpuFault | None:
    """A GPU counts as available even if nothing has code for it. Only running some tells."""
    try:
        with warnings.catch_warnings(action="ignore"):
            torch.ones(2, device=device).exp().sum().item()
    except (RuntimeError, AssertionError) as error:
        return GpuFault(f"this PyTorch cannot drive it ({first_line(error)})")

    def refuse(fault: GpuFault) -> None:
        raise fault

    points = torch.linspace(-3, 3, 2000, device=CPU)[:, None]
    try:
        CheckedLoop(_trial_program(), card.card_of(device), refuse).bind(points)(points[::250] + 4)
    except GpuFault as fault:
        return fault
    return None


def _trial_program() -> Program:
    """Returns a program that uses each instruction in which a GPU differs from the CPU."""
    graph = Graph(32)
    level, x = graph.parameter(0), graph.sample(0)
    grown = (x * level.apply("log")).apply("exp") + 1
    outputs = [grown.apply("sqrt") / grown, grown.apply("log").apply("max", x.apply("erf"))]
    outputs.append(x.apply("sqrt").apply("min", level))  # NaN, where x is negative
    return Program(1, 1, outputs, means=outputs, slopes=outputs)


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
        with threads.COMPILING:  # tracing imports parts of PyTorch, and an import holds a lock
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
