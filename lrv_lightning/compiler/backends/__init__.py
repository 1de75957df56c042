"""How an integrand runs: its mean over samples, and its derivatives, on a CPU or a GPU."""

from lrv_lightning.compiler.backends.backend import Backend, find_device, send
from lrv_lightning.compiler.backends.kernel import Kernel, Linearization

__all__ = ["Backend", "Kernel", "Linearization", "find_device", "send"]
