"""Where the value of each node is kept, while a loop is written.

The stages of a long program hand their values on through memory.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from llvmlite import ir

from lrv_lightning.compiler.backends.llvm.arithmetic import Arithmetic, splat
from lrv_lightning.compiler.backends.llvm.functions import Vectors
from lrv_lightning.compiler.backends.llvm.scaffold import INT64, Scaffold
from lrv_lightning.compiler.backends.program import Stage, Work, staged
from lrv_lightning.compiler.graph import Node

Leaves = Callable[[Node], ir.Value]
_Use = tuple[Node, int]  # a value, and the bits in which it is wanted


class Values:
    """This class computes each node once, and finds its value again in a register or in memory."""

    def __init__(self, frame: Scaffold, work: Work, vectors: Vectors, bits: int) -> None:
        self._frame, self._vectors, builder = frame, vectors, frame.builder
        self._scalars = {size: Arithmetic(builder, size) for size in (32, 64)}
        self._made: dict[Node, ir.Value] = {}
        self._spread: dict[_Use, ir.Value] = {}
        self._shared = [(x, y.bits) for y in work.per_sample for x in y.inputs]
        self._shared += [(x, bits) for x in (*work.summands, *work.slopes)]
        self._is_staged = work.is_long or bool(work.guards)
        self.of_the_contract = [Stage(work.per_contract)]
        self.of_a_sample = [Stage(work.per_sample)]
        if self._is_staged:
            self.of_the_contract = staged(work.per_contract, {})
            self.of_a_sample = staged(work.per_sample, work.guards)
        self._slots: dict[Node, dict[int, int]] = defaultdict(dict)  # offsets, by node and bits
        size = 0
        crossings = self._crossings(work, bits) if self._is_staged else []
        for node, width in crossings:
            self._slots[node][width] = size
            size += width // 8 * (vectors[width].lanes if node.varies else 1)
        self._memory = frame.allocate(size)

    def emit(self, stages: Sequence[Stage], leaves: Leaves) -> Iterator[Node]:
        """Computes their nodes in turn: first `of_the_contract`, and then `of_a_sample`."""
        self._leaves = leaves
        for nodes, guard in stages:
            self._begin_stage()
            if guard is None:
                yield from map(self._compute, nodes)
                continue
            flag = self.scalar(guard, 64)
            with self._frame.builder.if_then(self._scalars[64].is_true(flag)):
                yield from map(self._compute, nodes)

    def _compute(self, node: Node) -> Node:
        if node.varies:
            value = self._vectors.apply(node, [self.vector(x, node.bits) for x in node.inputs])
        elif node.inputs:
            inputs = (self.scalar(x, node.bits) for x in node.inputs)
            value = self._scalars[node.bits].apply(node.op, *inputs, exact=node.exact)
        else:
            value = self._leaves(node)
        self._made[node] = value
        for bits, offset in self._slots.get(node, {}).items():
            converted = self._arithmetic(node, bits).convert(value)
            self._frame.builder.store(converted, self._address(offset), align=4)
        return node

    def _begin_stage(self) -> None:
        if self._is_staged:
            self._made, self._spread = {}, {}
            self._frame.end_block()

    def spread(self) -> None:
        """Puts on every lane what the samples need of the contract, unless it waits in memory."""
        if self._is_staged:
            return
        for node, bits in self._shared:
            if not node.varies:
                self.vector(node, bits)

    def scalar(self, node: Node, bits: int) -> ir.Value:
        if node.op == "constant":
            return self._scalars[bits].constant(node.value)
        return self._made.get(node) or self._load(node, bits)

    def vector(self, node: Node, bits: int) -> ir.Value:
        if node.op == "constant":
            return self._vectors[bits].constant(node.value)
        if node.op == "sample" and node not in self._made:  # loaded late, to spare registers
            self._made[node] = self._leaves(node)
        if node.varies:
            return self._made.get(node) or self._load(node, bits)
        if (node, bits) not in self._spread:
            scalar = self._scalars[bits].convert(self.scalar(node, bits))
            self._spread[node, bits] = splat(self._frame.builder, scalar, self._vectors[bits].lanes)
        return self._spread[node, bits]

    def _crossings(self, work: Work, bits: int) -> list[_Use]:
        """Returns the values that a later stage uses.

        Vectors come first, so that they stay aligned.
        """
        every = [*self.of_the_contract, *self.of_a_sample]
        stages = {x: number for number, stage in enumerate(every) for x in stage.nodes}
        uses = [(x, y.bits) for y in stages for x in y.inputs if stages.get(x) != stages[y]]
        uses += [(stage.guard, 64) for stage in every if stage.guard]
        uses += [(x, 64) for x in work.factors] + [(x, bits) for x in work.summands]
        uses += [(x, bits) for x in work.slopes if not x.varies]
        kept = dict.fromkeys(use for use in uses if use[0] in stages)
        return sorted(kept, key=lambda use: not use[0].varies)

    def _arithmetic(self, node: Node, bits: int) -> Arithmetic:
        return self._vectors[bits] if node.varies else self._scalars[bits]

    def _load(self, node: Node, bits: int) -> ir.Value:
        address = self._address(self._slots[node][bits])
        kind = self._arithmetic(node, bits).type
        return self._frame.builder.load(address, typ=kind, align=4)

    def _address(self, offset: int) -> ir.Value:
        return self._frame.builder.gep(self._memory, [INT64(offset)], source_etype=ir.IntType(8))
