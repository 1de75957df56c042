"""The choice of a device, and the way of small tensors to it."""

import logging
import warnings
from functools import cache

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError, first_line, unknown
from lrv_lightning.graph.nodes import Graph
from lrv_lightning.kernels.cuda import card
from lrv_lightning.kernels.cuda.card import GpuFault
from lrv_lightning.kernels.cuda.checked import CheckedLoop
from lrv_lightning.kernels.program import Program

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
