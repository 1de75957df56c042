"""How an integrand runs: its mean over samples, and its derivatives, on a CPU or a GPU."""

from lrv_lightning.kernels.backend import Backend
from lrv_lightning.kernels.devices import find_device, send
from lrv_lightning.kernels.kernel import Kernel, Linearization

__all__ = ["Backend", "Kernel", "Linearization", "find_device", "send"]
