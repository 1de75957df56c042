"""From a scalar graph to the LLVM source of one loop over contracts and samples.

Nodes that depend on the contract alone run once a contract. The rest run on vectors of samples, a
tile at a time.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import chain

from llvmlite import ir

from lrv_lightning.compiler.backends import polynomials
from lrv_lightning.compiler.backends.llvm.arithmetic import INT32, Arithmetic, splat
from lrv_lightning.compiler.backends.llvm.functions import Vectors
from lrv_lightning.compiler.backends.llvm.processor import Processor
from lrv_lightning.compiler.backends.llvm.scaffold import INT64, Scaffold, job_type
from lrv_lightning.compiler.backends.llvm.values import Values
from lrv_lightning.compiler.backends.program import TILES_PER_BLOCK, Program, Work
from lrv_lightning.compiler.graph import Node

DOUBLE = ir.DoubleType()
_MOST_INLINED = 100  # polynomials, beyond which their copies take most of the time to compile

# The units of work are rows, or tiles when the program sums over rows.
Job = job_type(
    "rows",
    "tiles",
    "samples",  # how many are real; the last tile is padded
    "tiles_between_rows",  # 0 when all rows share their points
    "params",  # address of float64 (rows, parameters)
    "points",  # address of (tiles, coordinates, lanes)
    "means",  # address of float64 (rows, means)
    "slopes",  # address of (rows, slopes, tiles, lanes), or of their sum in the shape of the points
)


class Emitter(Scaffold):
    """The emitter writes a program as two loops: over contracts, and over *tiles* of samples.

    A tile is as many samples as a vector has `lanes`.
    """

    def __init__(self, program: Program, lanes: int, processor: Processor) -> None:
        super().__init__(Job, processor)
        self.program = program
        self.lanes = lanes
        self._work = Work(program)
        network = program.network
        self._row_width = program.parameters + (network.size if network else 0)
        uses = sum(bool(polynomials.name_of(node)) for node in self._work.per_sample)
        self.widths = widths = Vectors(self.builder, lanes, processor, uses > _MOST_INLINED)
        self.vectors, self.wide = widths[program.bits], widths[64]
        self._values = Values(self, self._work, widths, program.bits)

    def work(self, first: ir.Value, end: ir.Value) -> None:
        rows, tiles = (first, end), (INT64(0), self.job["tiles"])
        if self.program.sums_rows:
            rows, tiles = (INT64(0), self.job["rows"]), (first, end)
        with self.loop(*rows) as (row, _):
            self._contract(row, *tiles)

    def _contract(self, row: ir.Value, first_tile: ir.Value, end_tile: ir.Value) -> None:
        """Does one contract's own work, and then sums its tiles, block by block in float64."""
        builder = self.builder
        values = self._values
        count = len(self._work.summands)
        for _ in values.emit(values.of_the_contract, lambda leaf: self._given(row, leaf)):
            pass
        values.spread()
        zeros = [self.wide.constant(0)] * count
        with self.loop(first_tile, end_tile, TILES_PER_BLOCK, zeros) as (first, totals):
            end = self.least(builder.add(first, INT64(TILES_PER_BLOCK)), end_tile)
            # Each tile is added one turn late, so only the last of a block needs a mask.
            with self.loop(first, end, 1, [self.vectors.constant(0)] * 2 * count) as (tile, state):
                state[:count] = map(builder.fadd, state[:count], state[count:])
                state[count:] = self._tile(row, tile)
            real = self._real_lanes(builder.sub(end, INT64(1)))
            for position in range(count):
                last = builder.select(real, state[count + position], self.vectors.constant(0))
                block = self.wide.convert(builder.fadd(state[position], last))
                totals[position] = builder.fadd(totals[position], block)
        for position, factor in enumerate(self._work.factors):
            total = self.wide.total(totals[position])
            mean = Arithmetic(builder, 64).apply("mul", total, values.scalar(factor, 64))
            self.store("means", mean, self.offset(row, count, position))

    def _given(self, row: ir.Value, leaf: Node) -> ir.Value:
        if leaf.op == "share":
            return self.builder.fdiv(DOUBLE(1), self.builder.sitofp(self.job["samples"], DOUBLE))
        column = self.program.column_of(leaf)
        return self.load("params", DOUBLE, self.offset(row, self._row_width, column))

    def _coordinates(self, row: ir.Value, tile: ir.Value) -> Callable[[ir.Value], ir.Value]:
        """Returns what loads a tile's coordinate from its position."""
        source = self.offset(row, self.job["tiles_between_rows"], tile)
        start = self.offset(source, self.program.coordinates, 0)
        return lambda i: self.load("points", self.vectors.type, self.builder.add(start, i))

    def _tile(self, row: ir.Value, tile: ir.Value) -> list[ir.Value]:
        """Stores each slope as soon as it is known, and gives the summands."""
        load, waiting = self._coordinates(row, tile), defaultdict(list)
        for position, slope in enumerate(self._work.slopes):
            waiting[slope].append(position)

        def coordinate(leaf: Node) -> ir.Value:
            return load(INT64(int(leaf.value)))

        def result(node: Node) -> ir.Value:
            return self.vectors.convert(self._values.vector(node, self.vectors.bits))

        for node in chain(self._values.emit(self._values.of_a_sample, coordinate), list(waiting)):
            for position in waiting.pop(node, ()):
                self._store_slope(row, position, tile, result(node))
        return [result(node) for node in self._work.summands]

    def _store_slope(self, row: ir.Value, position: int, tile: ir.Value, slope: ir.Value) -> None:
        if self.program.sums_rows:  # tile by tile, since far-apart lines would evict each other
            self.store(
                "slopes", slope, self.offset(tile, len(self._work.slopes), position), add=True
            )
        else:
            line = self.offset(row, len(self._work.slopes), position)
            self.store("slopes", slope, self.offset(line, self.job["tiles"], tile))

    def _real_lanes(self, tile: ir.Value) -> ir.Value:
        """Returns the mask of a tile's lanes that are samples, and no padding."""
        left = self.offset(tile, -self.lanes, self.job["samples"])
        left = self.builder.trunc(self.least(left, INT64(self.lanes)), INT32)
        numbers = ir.VectorType(INT32, self.lanes)(list(range(self.lanes)))
        return self.builder.icmp_signed("<", numbers, splat(self.builder, left, self.lanes))
