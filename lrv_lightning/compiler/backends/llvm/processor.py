"""The processor that code is generated for, and the compiler that does it."""

import ctypes
import math
from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm

from lrv_lightning.compiler.backends import threads

ENTRY = "run"


@dataclass(frozen=True)
class Processor:
    """A processor is a target of LLVM. Its `features` are a list such as `+avx2,+fma`."""

    triple: str
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def vector_bytes(self) -> int:
        if self.has("avx512f"):
            return 64
        return 32 if self.has("avx") else 16

    def machine(self) -> llvm.TargetMachine:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.name, self.features, opt=2, jit=True)


@cache
def host() -> Processor:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system; the name implies the usual ones
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def object_code(source: str, processor: Processor) -> bytes:
    """Compiles an LLVM module."""
    with threads.COMPILING:
        # In LLVM's global context. The garbage collector could free any other before its code.
        return bytes(processor.machine().emit_object(llvm.parse_assembly(source)))


class MachineCode:
    """Machine code is the function `run(job)` of some object code, loaded.

    It lives as long as this object.
    """

    def __init__(self, code: bytes, processor: Processor) -> None:
        with threads.COMPILING:
            _find_libm()
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), processor.machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(ENTRY)
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)

    def run(self, job: ctypes.Structure, team: int, *buffers: object) -> None:
        """Runs it on up to `team` threads, without the GIL.

        Each holds on to the job's `buffers`.
        """
        threads.together(lambda _=buffers: self.call(ctypes.addressof(job)), team)  # type: ignore[misc]


@cache
def _find_libm() -> None:
    """Makes the C library's `exp` and its kin visible to generated code."""
    if library := getattr(math, "__file__", None):
        llvm.load_library_permanently(library)
