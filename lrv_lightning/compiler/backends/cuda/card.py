"""A GPU, as NVRTC compiles for it and as the driver launches kernels on it.

PyTorch's CUDA wheels bring NVRTC and `cuda-bindings` with them, so no toolkit is needed.
"""

import ctypes
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import torch

from lrv_lightning.compiler.backends.cache import cached, key_of
from lrv_lightning.compiler.backends.cuda.source import THREADS_PER_BLOCK
from lrv_lightning.core import machine
from lrv_lightning.core.errors import first_line

# Only what our source writes as `fma` is fused, and denormal numbers are 0, as on the CPU.
_OPTIONS = ("--fmad=false", "--ftz=true")
_OLDEST_NVRTC = (12, 0)
_INSTALL = 'install PyTorch\'s CUDA build, or `pip install "lrv-lightning[cuda]"`'

# It starts so many threads on 64-bit arguments, and does not wait for them.
Launch = Callable[[int, Sequence[int]], None]


class GpuFault(Exception):
    """The GPU cannot be used, or not be trusted. The message gives the cause and any remedy."""


class Card:
    """Kernels run in PyTorch's own context and on its current stream, in order with its work."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        major, minor = torch.cuda.get_device_capability(device)
        self._architecture = 10 * major + minor
        _require_nvrtc(self._architecture)
        self._driver = driver = _bindings("driver")
        _call(driver.cuInit, 0)
        self._context = _call(
            driver.cuDevicePrimaryCtxRetain, _call(driver.cuDeviceGet, device.index)
        )
        self.compile = lru_cache(maxsize=None)(self._compile)

    def _compile(self, name: str, source: str) -> Future[Launch]:
        """Starts to compile a kernel, beside any others."""
        return _pool(os.getpid()).submit(
            lambda: self._load(name, cubin(source, self._architecture))
        )

    def _load(self, name: str, code: bytes) -> Launch:
        driver = self._driver
        with self._current():
            module = _call(driver.cuModuleLoadData, code)
            function = _call(driver.cuModuleGetFunction, module, name.encode())

        def launch(threads: int, arguments: Sequence[int]) -> None:
            grid, block = (-(-threads // THREADS_PER_BLOCK), 1, 1), (THREADS_PER_BLOCK, 1, 1)
            stream = driver.CUstream(torch.cuda.current_stream(self.device).cuda_stream)
            typed = tuple(arguments), (ctypes.c_longlong,) * len(arguments)
            with self._current():
                _call(driver.cuLaunchKernel, function, *grid, *block, 0, stream, typed, 0)

        return launch

    @contextmanager
    def _current(self) -> Iterator[None]:
        """The calling thread may have no context yet, or that of another card."""
        _call(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()


card_of = cache(Card)


def cubin(source: str, architecture: int) -> bytes:
    """Returns machine code for a compute capability such as 90. This needs no GPU."""
    nvrtc = _bindings("nvrtc")
    options = [x.encode() for x in (f"--gpu-architecture=sm_{architecture}", *_OPTIONS)]

    def compile() -> bytes:
        program = _call(nvrtc.nvrtcCreateProgram, source.encode(), b"kernel.cu", 0, [], [])
        try:
            (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
            if int(status):
                log = _fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog, program)
                lines = log.rstrip(b"\0").decode(errors="replace").splitlines()
                cause = next((x for x in lines if "error" in x), status.name)
                raise GpuFault(f"NVRTC cannot compile a kernel ({cause.strip()})")
            return _fetch(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN, program)
        finally:
            nvrtc.nvrtcDestroyProgram(program)

    return cached(key_of(source, options, _nvrtc_version()), compile)


def _require_nvrtc(architecture: int) -> None:
    version = _nvrtc_version()
    named = f"NVRTC {version[0]}.{version[1]}"
    if version < _OLDEST_NVRTC:
        raise GpuFault(f"{named} is too old; {_INSTALL}")
    if architecture not in _call(_bindings("nvrtc").nvrtcGetSupportedArchs):
        raise GpuFault(
            f"{named} has no code for compute capability {architecture / 10}; install a build of "
            "PyTorch for this card"
        )
    driver = _call(_bindings("driver").cuDriverGetVersion) // 1000
    if driver < version[0]:
        raise GpuFault(f"the driver is for CUDA {driver}, too old for {named}; upgrade the driver")


@cache
def _nvrtc_version() -> tuple[int, int]:
    return _call(_bindings("nvrtc").nvrtcVersion)


def _bindings(name: str) -> Any:
    try:
        return import_module(f"cuda.bindings.{name}")
    except ImportError:
        raise GpuFault(f"the package cuda-bindings is missing; {_INSTALL}") from None


def _call(function: Any, *arguments: object) -> Any:
    """Returns what a function of the bindings gives after its status."""
    try:
        status, *results = function(*arguments)
    except RuntimeError as error:  # the library behind it is not there
        raise GpuFault(f"a CUDA library is missing ({first_line(error)}); {_INSTALL}") from None
    if int(status):
        raise GpuFault(f"{function.__name__} fails with {status.name}")
    return results[0] if len(results) == 1 else tuple(results)


def _fetch(measure: Any, copy: Any, program: object) -> bytes:
    content = bytearray(_call(measure, program))
    _call(copy, program, content)
    return bytes(content)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked child inherits no threads, so each process has its own."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, machine.cores()), "nvrtc")
