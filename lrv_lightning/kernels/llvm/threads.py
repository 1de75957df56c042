"""Runs a compiled loop on several threads: torch's own OpenMP team where it can be reached.

A second pool would compete with that team, whose threads spin for a while after each task.
"""

import ctypes
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from lrv_lightning.kernels.llvm.processor import MachineCode


def run(code: MachineCode, job: ctypes.Structure, threads: int) -> None:
    """Calls `code` with the same job on each of `threads` threads, without the GIL."""
    address = ctypes.addressof(job)
    if threads == 1:
        code.call(address)
    elif parallel := _openmp():
        parallel(code.address, address, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(code.call, [address] * threads))


@contextmanager
def single() -> Iterator[None]:
    """One thread for small linear algebra, whose rounding would else vary with the machine."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@cache
def _openmp() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


# A forked child inherits OpenMP's team without its threads, and would wait on them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
