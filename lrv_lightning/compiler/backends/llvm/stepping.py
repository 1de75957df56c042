"""The LLVM source of a recurrence: a loop over its steps, within the loop over samples.

What a step needs of the contract is tabulated first, once a contract. Each tile of samples then
walks the steps, and leaves its state after each leg where the payoff looks for its sample.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from llvmlite import ir

from lrv_lightning.compiler.backends.llvm.arithmetic import Arithmetic, splat
from lrv_lightning.compiler.backends.llvm.emitter import DOUBLE, Emitter
from lrv_lightning.compiler.backends.llvm.processor import Processor
from lrv_lightning.compiler.backends.llvm.scaffold import INT64
from lrv_lightning.compiler.backends.program import Program
from lrv_lightning.compiler.graph import Node, topological_order
from lrv_lightning.compiler.passes.arithmetic import in_base_two

_BLOCK = 200  # scalar operations, since LLVM's time grows much faster than a block's length


class SteppingEmitter(Emitter):
    """This emitter's `program` is that of the recurrence's `finish`."""

    def __init__(self, program: Program, lanes: int, processor: Processor) -> None:
        super().__init__(program, lanes, processor)
        recurrence, bits = program.recurrence, program.bits
        assert recurrence
        self._recurrence = recurrence
        self._next_state = in_base_two(recurrence.step.outputs)
        self._per_sample = [x for x in topological_order(self._next_state) if x.varies]
        uses = [(x, y.bits) for y in self._per_sample for x in y.inputs]
        uses += [(x, bits) for x in self._next_state]
        tabulated = ((x, width) for x, width in uses if not x.varies and x.op != "constant")
        self._tabulated = list(dict.fromkeys(tabulated))  # each with the bits in which it is used

        self._setup = self._array(DOUBLE, 8, len(recurrence.setup.outputs))
        self._table = self._array(DOUBLE, 8, recurrence.rows * len(self._tabulated))
        self._states = self._array(
            self.vectors.type, lanes * bits // 8, len(recurrence.finish.sample)
        )

    def _contract(self, row: ir.Value, first_tile: ir.Value, end_tile: ir.Value) -> None:
        outputs = self._recurrence.setup.outputs
        setup = dict[Node, ir.Value]()
        for position, node in enumerate(outputs):
            self._compute(_new_nodes(node, setup), setup, lambda leaf: self._given(row, leaf))
            self.builder.store(self._scalar(node, setup, 64), self._setup(INT64(position)))
        self._tabulate(row)
        super()._contract(row, first_tile, end_tile)

    def _tabulate(self, row: ir.Value) -> None:
        """Writes, for each step, the numbers that its samples share."""
        nodes = topological_order(x for x, _ in self._tabulated)
        known = dict[Node, ir.Value]()
        of_leg = self._recurrence.step.parameters[self.program.parameters :]
        varying = set(of_leg)
        for node in nodes:
            if varying.intersection(node.inputs):
                varying.add(node)
        fixed = [node for node in nodes if node not in varying]
        self._compute(fixed, known, lambda leaf: self._given(row, leaf))

        with self._legs([]) as (leg, carried), self._steps(leg, carried) as (step, index, _):
            numbers = [self._leg_number(leg, i) for i in range(self._recurrence.leg_size)]
            known |= zip(of_leg, [*numbers, self.builder.sitofp(index, DOUBLE)], strict=True)
            self._compute([x for x in nodes if x not in known], known, known.__getitem__)
            for position, (node, bits) in enumerate(self._tabulated):
                entry = self._table(self.offset(step, len(self._tabulated), position))
                self.builder.store(self._scalar(node, known, bits), entry)

    def _coordinates(self, row: ir.Value, tile: ir.Value) -> Callable[[ir.Value], ir.Value]:
        """Walks the steps of a tile, and returns what loads its states."""
        builder = self.builder
        size = self._recurrence.state_size
        kind = self.vectors.type
        noise = super()._coordinates(row, tile)
        starts = (builder.load(self._setup(INT64(i)), typ=DOUBLE) for i in range(size))
        scalars = Arithmetic(builder, self.vectors.bits)
        start = [splat(builder, scalars.convert(x), self.lanes) for x in starts]
        with self._legs(start) as (leg, carried):
            with self._steps(leg, carried) as (step, _, state):
                state[:] = self._stepped(step, state, noise)
            for position, value in enumerate(carried[1:]):
                builder.store(value, self._states(self.offset(leg, size, position)), align=4)
        return lambda position: builder.load(self._states(position), typ=kind, align=4)

    def _stepped(
        self, step: ir.Value, state: Sequence[ir.Value], noise: Callable[[ir.Value], ir.Value]
    ) -> list[ir.Value]:
        """Returns the state after one step. Its leaves are the state, and then the noise."""
        values: dict[Node, ir.Value] = {}

        def vector(node: Node, bits: int) -> ir.Value:
            if node.op == "constant":
                return self.widths[bits].constant(node.value)
            if node in values:
                return values[node]
            position = self.offset(step, len(self._tabulated), self._tabulated.index((node, bits)))
            scalar = self.builder.load(self._table(position), typ=self.widths[bits].element)
            return splat(self.builder, scalar, self.lanes)

        for node in self._per_sample:
            if node.inputs:
                values[node] = self.widths.apply(node, [vector(x, node.bits) for x in node.inputs])
            elif node.value < len(state):
                values[node] = state[int(node.value)]
            else:
                column = int(node.value) - len(state)
                values[node] = noise(self.offset(step, self._recurrence.columns, column))
        return [self.vectors.convert(vector(x, self.vectors.bits)) for x in self._next_state]

    @contextmanager
    def _legs(self, state: Sequence[ir.Value]) -> Iterator[tuple[ir.Value, list[ir.Value]]]:
        """Loops over the legs. It carries the number of steps so far, and then the state."""
        with self.loop(INT64(0), INT64(self._recurrence.legs), 1, [INT64(0), *state]) as turn:
            yield turn

    @contextmanager
    def _steps(
        self, leg: ir.Value, carried: list[ir.Value]
    ) -> Iterator[tuple[ir.Value, ir.Value, list[ir.Value]]]:
        """Loops over a leg's steps, if any, with the row, the index in the leg, the state."""
        builder, (first, *before) = self.builder, carried
        wanted = self._leg_number(leg, 0)
        wanted = builder.select(builder.fcmp_ordered(">", wanted, DOUBLE(0)), wanted, DOUBLE(0))
        most = DOUBLE(self._recurrence.rows)  # whatever the contract, it stays within the sample
        wanted = builder.select(builder.fcmp_ordered("<", wanted, most), wanted, most)
        end = builder.add(first, builder.fptosi(wanted, INT64))
        end = self.least(end, INT64(self._recurrence.rows))
        skipping = builder.block
        with builder.if_then(builder.icmp_signed("<", first, end)):
            with self.loop(first, end, 1, before) as (step, state):
                yield step, builder.sub(step, first), state
            walking = builder.block
        carried[:] = [end, *(builder.phi(x.type) for x in before)]
        for phi, old, new in zip(carried[1:], before, state, strict=True):
            phi.add_incoming(old, skipping)
            phi.add_incoming(new, walking)

    def _leg_number(self, leg: ir.Value, position: int) -> ir.Value:
        recurrence = self._recurrence
        offset = self.offset(leg, recurrence.leg_size, recurrence.state_size + position)
        return self.builder.load(self._setup(offset), typ=DOUBLE)

    def _compute(
        self, nodes: Sequence[Node], known: dict[Node, ir.Value], leaf: Callable[[Node], ir.Value]
    ) -> None:
        """Adds these nodes of the contract to those that are `known`."""
        for node in nodes:
            if node.inputs:
                inputs = (self._scalar(x, known, node.bits) for x in node.inputs)
                arithmetic = Arithmetic(self.builder, node.bits)
                known[node] = arithmetic.apply(node.op, *inputs, exact=node.exact)
            elif node.op != "constant":
                known[node] = leaf(node)
            if len(self.builder.block.instructions) > _BLOCK:
                self.end_block()

    def _scalar(self, node: Node, known: dict[Node, ir.Value], bits: int) -> ir.Value:
        arithmetic = Arithmetic(self.builder, bits)
        if node.op == "constant":
            return arithmetic.constant(node.value)
        return arithmetic.convert(known[node])

    def _array(self, kind: ir.Type, itemsize: int, size: int) -> Callable[[ir.Value], ir.Value]:
        """Makes room for an array, and returns what gives the address of an element."""
        memory = self.allocate(itemsize * size)
        return lambda position: self.builder.gep(memory, [position], source_etype=kind)


def _new_nodes(output: Node, known: dict[Node, ir.Value]) -> list[Node]:
    """Returns the nodes that `output` needs beyond those that are known, inputs first."""
    found, pending = set[Node](), [output]
    while pending:
        if (node := pending.pop()) not in known and node not in found:
            found.add(node)
            pending += node.inputs
    return sorted(found, key=lambda node: node.index)
