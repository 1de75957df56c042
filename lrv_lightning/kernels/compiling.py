"""The one lock under which payoffs are traced and compiled.

A fork waits for it. So a child inherits neither a held lock nor a compiler in mid-work.
"""

import os
import threading

from llvmlite.binding import ffi

LOCK = threading.RLock()
_LLVM_LOCK = ffi.lib._lock  # llvmlite's own, which the garbage collector takes too


def _before_fork() -> None:
    LOCK.acquire()
    _LLVM_LOCK.__enter__()


def _after_fork() -> None:
    _LLVM_LOCK.__exit__(None, None, None)
    LOCK.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
