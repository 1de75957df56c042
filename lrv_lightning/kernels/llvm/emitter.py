"""From a scalar graph to the LLVM source of one loop over contracts and samples.

Nodes that depend on the contract alone run once a contract. The rest run on vectors of samples, a
tile at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from llvmlite import ir

from lrv_lightning.graph.factors import in_base_two, split_factor
from lrv_lightning.graph.nodes import ON_SAMPLE, Node, needed
from lrv_lightning.kernels.llvm.arithmetic import INT32, Arithmetic, splat
from lrv_lightning.kernels.llvm.functions import Float32Vectors
from lrv_lightning.kernels.llvm.processor import Processor
from lrv_lightning.kernels.llvm.scaffold import INT64, Scaffold, job_type

DOUBLE = ir.DoubleType()
Spread = dict[tuple[Node, int], ir.Value]  # the contract's values as vectors, by node and bits
_TILES_PER_BLOCK = 32  # float32 sums stay this short; blocks add up in float64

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


@dataclass(frozen=True)
class Program:
    """`means` are averaged over samples. `slopes` are stored for each."""

    parameters: int
    coordinates: int
    means: Sequence[Node]
    slopes: Sequence[Node] = ()
    sums_rows: bool = False


class Emitter(Scaffold):
    def __init__(self, program: Program, bits: int, lanes: int, processor: Processor) -> None:
        super().__init__(Job, processor)
        self.program, self.lanes, builder = program, lanes, self.builder
        self._scalars = {size: Arithmetic(builder, size) for size in (32, 64)}
        self.wide = Arithmetic(builder, 64, lanes)
        self._vectors = {32: Float32Vectors(builder, lanes, processor), 64: self.wide}
        self.vectors = self._vectors[bits]
        split = [split_factor(node) for node in program.means]
        varying = in_base_two([*(rest for _, rest in split), *program.slopes])
        self.factors = [factor * factor.graph.share() for factor, _ in split]
        self.summands, self.slopes = varying[: len(split)], varying[len(split) :]
        self.nodes = needed([*self.factors, *varying])

    def work(self, first: ir.Value, end: ir.Value) -> None:
        rows, tiles = (first, end), (INT64(0), self.job["tiles"])
        if self.program.sums_rows:
            rows, tiles = (INT64(0), self.job["rows"]), (first, end)
        with self.loop(*rows) as (row, _):
            self._contract(row, *tiles)

    def _contract(self, row: ir.Value, first_tile: ir.Value, end_tile: ir.Value) -> None:
        builder, count = self.builder, len(self.summands)
        scalars = self._contract_values(row)
        shared = self._spread(scalars)
        zeros = [self.wide.constant(0)] * count
        with self.loop(first_tile, end_tile, _TILES_PER_BLOCK, zeros) as (first, totals):
            end = self.least(builder.add(first, INT64(_TILES_PER_BLOCK)), end_tile)
            # Each tile is added one turn late, so only the last of a block needs a mask.
            with self.loop(first, end, 1, [self.vectors.constant(0)] * 2 * count) as (tile, state):
                source = self.offset(row, self.job["tiles_between_rows"], tile)
                values = self._sample_values(source, shared)
                for position, node in enumerate(self.slopes):
                    self._store_slope(row, position, tile, values[node])
                state[:count] = map(builder.fadd, state[:count], state[count:])
                state[count:] = [values[node] for node in self.summands]
            real = self._real_lanes(builder.sub(end, INT64(1)))
            for position in range(count):
                last = builder.select(real, state[count + position], self.vectors.constant(0))
                block = self.wide.convert(builder.fadd(state[position], last))
                totals[position] = builder.fadd(totals[position], block)
        for position, factor in enumerate(self.factors):
            mean = self._scalars[64].apply(
                "mul", self.wide.total(totals[position]), scalars[factor]
            )
            self.store("means", mean, self.offset(row, count, position))

    def _contract_values(self, row: ir.Value) -> dict[Node, ir.Value]:
        """What is the same for all samples."""
        values: dict[Node, ir.Value] = {}
        for node in self.nodes:
            if node.op == "constant":
                values[node] = self._scalars[64].constant(node.value)
            elif node.op == "share":
                count = self.builder.sitofp(self.job["samples"], DOUBLE)
                values[node] = self.builder.fdiv(DOUBLE(1), count)
            elif node.op == "parameter":
                offset = self.offset(row, self.program.parameters, int(node.value))
                values[node] = self.load("params", DOUBLE, offset)
            elif not node.depends & ON_SAMPLE:
                inputs = (values[x] for x in node.inputs)
                values[node] = self._scalars[node.bits].apply(node.op, *inputs, exact=node.exact)
        return values

    def _spread(self, scalars: dict[Node, ir.Value]) -> Spread:
        """Those that the samples need, on every lane."""
        used = [(x, y.bits) for y in self.nodes if y.depends & ON_SAMPLE for x in y.inputs]
        used += [(x, self.vectors.bits) for x in (*self.summands, *self.slopes)]
        return {
            (node, bits): self._broadcast(scalars[node], bits)
            for node, bits in dict.fromkeys(used)
            if node in scalars
        }

    def _sample_values(self, tile: ir.Value, shared: Spread) -> dict[Node, ir.Value]:
        values: dict[Node, ir.Value] = {}

        def value(node: Node, bits: int) -> ir.Value:
            if not node.depends & ON_SAMPLE:
                return shared[node, bits]
            if node not in values:  # a coordinate, loaded late to spare registers
                offset = self.offset(tile, self.program.coordinates, int(node.value))
                values[node] = self.load("points", self.vectors.type, offset)
            return values[node]

        for node in self.nodes:
            if node.depends & ON_SAMPLE and node.inputs:
                inputs = [value(x, node.bits) for x in node.inputs]
                values[node] = self._vectors[node.bits].apply(node.op, *inputs, exact=node.exact)
        results = (*self.summands, *self.slopes)
        return {node: self.vectors.convert(value(node, self.vectors.bits)) for node in results}

    def _store_slope(self, row: ir.Value, position: int, tile: ir.Value, slope: ir.Value) -> None:
        if self.program.sums_rows:  # tile by tile, since far-apart lines would evict each other
            self.store("slopes", slope, self.offset(tile, len(self.slopes), position), add=True)
        else:
            line = self.offset(row, len(self.slopes), position)
            self.store("slopes", slope, self.offset(line, self.job["tiles"], tile))

    def _real_lanes(self, tile: ir.Value) -> ir.Value:
        left = self.offset(tile, -self.lanes, self.job["samples"])
        left = self.builder.trunc(self.least(left, INT64(self.lanes)), INT32)
        numbers = ir.VectorType(INT32, self.lanes)(list(range(self.lanes)))
        return self.builder.icmp_signed("<", numbers, splat(self.builder, left, self.lanes))

    def _broadcast(self, scalar: ir.Value, bits: int) -> ir.Value:
        if isinstance(scalar, ir.Constant):
            return self._vectors[bits].constant(scalar.constant)
        return splat(self.builder, self._scalars[bits].convert(scalar), self.lanes)
