"""`J @ J.T` for a short, wide `J`: the largest cost of a Gauss-Newton step.

A BLAS product computes both triangles, and its sums may depend on the number of threads. This
loop computes one triangle, and gives the same bits on any number of threads.
"""

from functools import cache
from itertools import product

import llvmlite
import torch
from llvmlite import ir
from torch import Tensor

from lrv_lightning.compiler.backends import threads
from lrv_lightning.compiler.backends.cache import cached, key_of
from lrv_lightning.compiler.backends.llvm.arithmetic import Arithmetic
from lrv_lightning.compiler.backends.llvm.processor import MachineCode, Processor, host, object_code
from lrv_lightning.compiler.backends.llvm.scaffold import INT64, Scaffold, job_type

_BLOCK_BYTES = 4096  # of each row at a time, so that all rows stay in the cache
_SLABS = 8  # partial products, and so the most threads that can share the work
_MOST_ROWS = 1024
_SIDE = 4

Job = job_type("rows", "vectors", "vectors_per_slab", "matrix", "slabs")


def gram(matrix: Tensor) -> Tensor:
    """Returns `matrix @ matrix.T`, in float64."""
    rows, columns = matrix.shape
    if not matrix.is_cpu or rows > _MOST_ROWS:
        return (matrix @ matrix.T).double()
    processor = host()
    lanes = processor.vector_bytes // matrix.itemsize
    if rows % _SIDE or columns % lanes:
        matrix = torch.nn.functional.pad(matrix, (0, -columns % lanes, 0, -rows % _SIDE))
    matrix = matrix.contiguous()
    vectors = matrix.shape[1] // lanes
    block = _BLOCK_BYTES // processor.vector_bytes
    per_slab = max(-(-vectors // _SLABS), block // 2)
    slabs = matrix.new_zeros(-(-vectors // per_slab), len(matrix), len(matrix))
    job = Job(0, 1, len(slabs), len(matrix), vectors, per_slab, matrix.data_ptr(), slabs.data_ptr())
    code = _compile(8 * matrix.itemsize, processor)
    code.run(job, min(threads.count(), len(slabs)), matrix, slabs)
    lower = slabs.sum(0)[:rows, :rows].double().tril_()
    return lower + lower.tril(-1).T


@cache
def _compile(bits: int, processor: Processor) -> MachineCode:
    def compile() -> bytes:
        return object_code(_Emitter(bits, processor).source(), processor)

    key = key_of("gram", bits, processor, llvmlite.__version__)
    return MachineCode(cached(key, compile), processor)


class _Emitter(Scaffold):
    def __init__(self, bits: int, processor: Processor) -> None:
        super().__init__(Job, processor)
        self.vectors = Arithmetic(self.builder, bits, 8 * processor.vector_bytes // bits)
        has_32_registers = processor.has("avx512f") or not processor.is_x86
        self.width = _SIDE if has_32_registers else _SIDE // 2

    def work(self, first: ir.Value, end: ir.Value) -> None:
        builder = self.builder
        job = self.job
        block = _BLOCK_BYTES // self.processor.vector_bytes
        slab_start = builder.mul(first, job["vectors_per_slab"])
        slab_end = self.least(builder.mul(end, job["vectors_per_slab"]), job["vectors"])
        with (
            self.loop(slab_start, slab_end, block) as (start, _),
            self.loop(INT64(0), job["rows"], _SIDE) as (top, _),
            self.loop(INT64(0), builder.add(top, INT64(_SIDE)), self.width) as (left, _),
        ):
            stop = self.least(builder.add(start, INT64(block)), slab_end)
            self._tile(first, top, left, start, stop)

    def _tile(
        self, slab: ir.Value, top: ir.Value, left: ir.Value, start: ir.Value, stop: ir.Value
    ) -> None:
        """Multiplies a few rows with a few others, with every running sum in a register."""
        builder, job, vectors = self.builder, self.job, self.vectors
        rows = [builder.add(top, INT64(i)) for i in range(_SIDE)]
        columns = [builder.add(left, INT64(j)) for j in range(self.width)]
        pairs = list(product(rows, columns))
        with self.loop(start, stop, 1, [vectors.constant(0)] * len(pairs)) as (position, sums):
            loaded = {
                row: self.load("matrix", vectors.type, self.offset(row, job["vectors"], position))
                for row in (*rows, *columns)
            }
            for i, (row, column) in enumerate(pairs):
                sums[i] = vectors.intrinsic("fmuladd", loaded[row], loaded[column], sums[i])
        for (row, column), total in zip(pairs, sums, strict=True):
            place = self.offset(self.offset(slab, job["rows"], row), job["rows"], column)
            self.store("slabs", vectors.total(total), place, add=True)
