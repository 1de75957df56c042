"""A card that runs the kernels' very source on the host, through g++."""

import ctypes
import subprocess
import tempfile
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import pytest
import torch

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.backends import cache as code_cache
from lrv_lightning.compiler.backends.cuda import card
from lrv_lightning.compiler.backends.cuda.loop import GpuLoop
from lrv_lightning.compiler.backends.cuda.source import THREADS_PER_BLOCK

HEADER = Path(__file__).with_name("host.h").read_text()
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


@cache
def built(name, source):
    def build():
        with tempfile.NamedTemporaryFile(suffix=".so") as file:
            flags = "-x c++ -O0 -w -ffp-contract=off -shared -fPIC -nodefaultlibs - -lm -lc -o"
            command = ["gcc", *flags.split(), file.name]
            subprocess.run(command, input=(HEADER + source).encode(), check=True)
            return Path(file.name).read_bytes()

    with tempfile.NamedTemporaryFile(suffix=".so") as file:
        Path(file.name).write_bytes(code_cache.cached(code_cache.key_of(HEADER, source), build))
        library = ctypes.CDLL(file.name)
    return partial(library.launch, library[name])


class HostCard:
    def __init__(self, device=torch.device("cpu"), inspect=lambda addresses: None):  # noqa: B008
        self.device, self._inspect, self.sources = device, inspect, []

    def compile(self, name, source):
        def launch(threads, arguments):
            self._inspect(arguments[:-3])
            numbers = (ctypes.c_longlong * len(arguments))(*arguments)
            built(name, source)(-(-threads // THREADS_PER_BLOCK), THREADS_PER_BLOCK, numbers)

        self.sources.append(source)
        future = Future()
        future.set_result(launch)
        return future


def on_host(program):
    return GpuLoop(program, HostCard())


def on_gpu(program):
    return GpuLoop(program, card.card_of(torch.device("cuda", 0)))


# The compilers of CUDA source. They skip the comparison with the CPU, which would hide a fault.
CUDA_COMPILERS = [on_host, pytest.param(on_gpu, marks=needs_gpu)]


@dataclass(frozen=True)
class CompiledBy(Backend):
    compiler: object = None

    def _compile(self, program):
        return self.compiler(program)
