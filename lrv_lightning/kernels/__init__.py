"""How an integrand runs: its mean over samples, and its derivatives, on two backends."""

from lrv_lightning.kernels.backend import Backend, find_device
from lrv_lightning.kernels.kernel import Kernel, Linearization

__all__ = ["Backend", "Kernel", "Linearization", "find_device"]
