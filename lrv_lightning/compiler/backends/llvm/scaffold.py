"""The frame of a generated function: its job, its loops and how threads share the work.

Threads call the same function on the same job, and claim shares of the work from a counter in
it. No sum is split between shares, so results do not depend on the number of threads.
"""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce

from llvmlite import ir

from lrv_lightning.compiler.backends.llvm.arithmetic import INT32, call
from lrv_lightning.compiler.backends.llvm.processor import ENTRY, Processor

INT64, POINTER = ir.IntType(64), ir.PointerType()
_FLUSH_DENORMALS = 0x8040
_ALIGNMENT = 64  # bytes of the widest vector


def job_type(*fields: str) -> type[ctypes.Structure]:
    """Returns a job of 64-bit fields: `claimed` (0 at first), `share`, `units`, then `fields`."""
    names = ("claimed", "share", "units", *fields)
    return type("Job", (ctypes.Structure,), {"_fields_": [(x, ctypes.c_int64) for x in names]})


class Scaffold:
    """Subclasses emit the `work` on one share."""

    def __init__(self, job: type[ctypes.Structure], processor: Processor) -> None:
        self.processor = processor
        module = ir.Module()
        module.triple = processor.triple
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER]), ENTRY)
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        self._counter = function.args[0]
        self._allocations: list[ir.Value] = []
        self.job = {
            field[0]: builder.load(
                builder.gep(self._counter, [INT64(i)], source_etype=INT64), typ=INT64
            )
            for i, field in enumerate(job._fields_)
        }

    def work(self, first: ir.Value, end: ir.Value) -> None:
        raise NotImplementedError

    def source(self) -> str:
        builder = self.builder
        share = self.job["share"]
        units = self.job["units"]
        with self._denormals_flushed():
            claim, work, done = (builder.append_basic_block() for _ in range(3))
            granted = (builder.icmp_unsigned("!=", x, POINTER(None)) for x in self._allocations)
            builder.cbranch(reduce(builder.and_, granted, ir.IntType(1)(1)), claim, done)
            builder.position_at_end(claim)
            first = builder.atomic_rmw("add", self._counter, share, "monotonic")
            builder.cbranch(builder.icmp_signed("<", first, units), work, done)
            builder.position_at_end(work)
            self.work(first, self.least(builder.add(first, share), units))
            builder.branch(claim)
            builder.position_at_end(done)
        for memory in self._allocations:
            call(builder, "free", ir.VoidType(), memory)
        builder.ret_void()
        return str(builder.module)

    def allocate(self, size: int) -> ir.Value:
        """Returns the address of so many bytes, which each thread has to itself during a call.

        They lie on the heap, since a long contract's tables would overflow a thread's stack.
        """
        if not size:
            return POINTER(None)
        builder = self.builder
        memory = call(builder, "malloc", POINTER, INT64(size + _ALIGNMENT))
        memory.callee.return_value.add_attribute("noalias")
        self._allocations.append(memory)
        gap = builder.and_(builder.neg(builder.ptrtoint(memory, INT64)), INT64(_ALIGNMENT - 1))
        return builder.gep(memory, [gap], source_etype=ir.IntType(8))

    @contextmanager
    def loop(
        self, start: ir.Value, end: ir.Value, stride: int = 1, carried: Sequence[ir.Value] = ()
    ) -> Iterator[tuple[ir.Value, list[ir.Value]]]:
        """Emits a loop that runs at least once.

        The body updates the list of carried values in place.
        """
        builder = self.builder
        before, body = builder.block, builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        index, *phis = [builder.phi(value.type) for value in (start, *carried)]
        state = list(phis)
        yield index, state
        following = builder.add(index, INT64(stride))
        for phi, *values in zip(
            [index, *phis], [start, *carried], [following, *state], strict=True
        ):
            phi.add_incoming(values[0], before)
            phi.add_incoming(values[1], builder.block)
        after = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", following, end), body, after)
        builder.position_at_end(after)

    def end_block(self) -> None:
        """Ends it by a branch that is always taken.

        LLVM cannot know that, so it joins no blocks.
        """
        builder = self.builder
        following = builder.append_basic_block()
        never = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed(">", self.job["units"], INT64(0)), following, never)
        ir.IRBuilder(never).ret_void()
        builder.position_at_end(following)

    def least(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def offset(self, major: ir.Value, stride: ir.Value | int, minor: ir.Value | int) -> ir.Value:
        stride, minor = (INT64(x) if isinstance(x, int) else x for x in (stride, minor))
        return self.builder.add(self.builder.mul(major, stride), minor)

    def load(self, array: str, kind: ir.Type, offset: ir.Value) -> ir.Value:
        """Returns element `offset` of the array whose address is in the job's field `array`."""
        return self.builder.load(self._at(array, kind, offset), typ=kind, align=4)

    def store(self, array: str, value: ir.Value, offset: ir.Value, add: bool = False) -> None:
        if add:  # a sum of products may then start from the stored value
            before = self.load(array, value.type, offset)
            value = self.builder.fadd(value, before, flags=("reassoc", "contract"))
        self.builder.store(value, self._at(array, value.type, offset), align=4)

    def _at(self, array: str, kind: ir.Type, offset: ir.Value) -> ir.Value:
        base = self.builder.inttoptr(self.job[array], POINTER)
        return self.builder.gep(base, [offset], source_etype=kind)

    @contextmanager
    def _denormals_flushed(self) -> Iterator[None]:
        """Denormal numbers take a hundred times as long on many x86 processors."""
        if not self.processor.is_x86:
            yield
            return
        builder, void = self.builder, ir.VoidType()
        saved, flushing = builder.alloca(INT32), builder.alloca(INT32)
        call(builder, "llvm.x86.sse.stmxcsr", void, saved)
        builder.store(builder.or_(builder.load(saved), INT32(_FLUSH_DENORMALS)), flushing)
        call(builder, "llvm.x86.sse.ldmxcsr", void, flushing)
        yield
        call(builder, "llvm.x86.sse.ldmxcsr", void, saved)
