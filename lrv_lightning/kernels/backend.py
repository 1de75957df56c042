"""The choice of device and of backend."""

import logging
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError, unknown
from lrv_lightning.graph.nodes import Untraceable
from lrv_lightning.graph.tracer import Integrand, trace
from lrv_lightning.kernels.kernel import Kernel
from lrv_lightning.kernels.llvm.fused import FusedKernel
from lrv_lightning.kernels.rehearsal import rehearse
from lrv_lightning.kernels.torch.vmapped import TorchKernel

log = logging.getLogger(__name__)


def find_device(name: str | int | torch.device) -> torch.device:
    """The device called `auto`, `cpu`, `cuda` or `cuda:<index>`, if this machine has it."""
    name, count = str(name), torch.cuda.device_count()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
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
    return torch.device(kind, int(index or 0))


@dataclass(frozen=True)
class Backend:
    """Where and how integrands run. `auto` is `fused` on the CPU, for what the tracer can take."""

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
        """The kernel of `integrand`, given an example of each of its arguments."""
        contract, sample = contract.to(self.device, self.dtype), sample.to(self.device, self.dtype)
        outputs = rehearse(integrand, contract, sample)
        if self.name != "torch" and self.device.type == "cpu":
            try:
                return FusedKernel(trace(integrand, contract, sample), self.dtype)
            except Untraceable as reason:
                if self.name == "fused":
                    raise LrvError(f"backend=fused: {reason}. Use backend=auto.") from None
                if str(reason) not in self._told:
                    self._told.add(str(reason))
                    log.warning("An integrand runs on the slower torch backend: %s.", reason)
        return TorchKernel(integrand, outputs, compiled=self.device.type == "cuda")
