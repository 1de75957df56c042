"""From a program to the source of its CUDA kernels, which run in this order.

| Kernel | Threads | Does |
| --- | --- | --- |
| `contracts` | one for each contract | its own work in float64, into a table |
| `legs` | one for each contract | the first state and the legs of a recurrence |
| `steps` | one for each contract and step | what that step of a recurrence needs, into a table |
| `samples` | a warp for each contract and chunk of samples | the samples' work, and their sums |

All lanes of a warp share a contract, so they skip the same stages and take the same steps.
"""

from collections.abc import Sequence
from importlib import resources

from lrv_lightning.compiler.backends.c import helpers
from lrv_lightning.compiler.backends.c.blocks import Table, Write, spell_block, spell_stages
from lrv_lightning.compiler.backends.c.spelling import TYPES, Dialect, Outside, converted
from lrv_lightning.compiler.backends.program import (
    TILES_PER_BLOCK,
    Program,
    TracedRecurrence,
    Work,
    staged,
)
from lrv_lightning.compiler.graph import Node, topological_order
from lrv_lightning.compiler.passes.arithmetic import in_base_two

WARP, THREADS_PER_BLOCK = 32, 128
# Every kernel takes these arrays, and then `rows`, `count` (of samples) and `between_rows`.
ARRAYS = ["params", "points", "sums", "slopes"]
ARRAYS += ["of_contracts32", "of_contracts64", "of_legs", "of_steps32", "of_steps64"]

_OPENING = resources.files(__package__).joinpath("opening.cuh").read_text()
_IN_HARDWARE = ("div", "sqrt", "exp2", "log")
_QUICK = (*_IN_HARDWARE, "exp", "sigmoid", "erf", "erfc")
_BUILT_IN = (*(f"quick_{x}_32" for x in _IN_HARDWARE), "min32", "max32", "min64", "max64")
_WORK_OF_A_LANE = 1024  # operations, beside which the warp's sum costs little
_SHORT = 64  # operations, below which a few samples run side by side to hide the wait for memory
_NUMBERS_IN_A_LOAD = 4  # a table's rows are whole loads of 16 bytes


class Source:
    """`kernels` has the text of each, and `row_sizes` the numbers that a contract has in a table.

    A warp sums a `chunk` of samples. That size follows from the program alone, so a price does not
    depend on the other contracts of its batch.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._work = program, Work(program)
        self._real, self._operations = TYPES[program.bits], program.operations
        network, recurrence = program.network, program.recurrence
        self._width = program.parameters + (network.size if network else 0)
        self._of_contract = Table("contract{bits}[{place}]")
        self._of_step = Table("step{bits}[{place}]")
        self.chunk = WARP * min(max(_WORK_OF_A_LANE // self._operations, 1), TILES_PER_BLOCK)

        samples = self._samples()  # first, since it settles what the tables hold
        self.kernels = {"contracts": self._contracts()}
        if recurrence:
            self.kernels |= {"legs": self._legs(recurrence), "steps": self._steps(recurrence)}
        self.kernels["samples"] = samples
        steps = recurrence.rows if recurrence else 0
        self.row_sizes = {"of_legs": len(recurrence.setup.outputs) if recurrence else 0}
        for bits in TYPES:
            self.row_sizes[f"of_contracts{bits}"] = _row_size(self._of_contract, bits)
            self.row_sizes[f"of_steps{bits}"] = steps * _row_size(self._of_step, bits)

    def _contracts(self) -> str:
        dialect, table = _dialect(), self._of_contract
        body = _tabulate(table.writes(table.wanted), self._parameter, dialect)
        rows = _rows_of(table, "contract", "row")
        return self._kernel("contracts", [*_thread_of_a_row(), *rows, *body], dialect)

    def _legs(self, recurrence: TracedRecurrence) -> str:
        dialect, outputs = _dialect(), recurrence.setup.outputs
        writes = [Write(f"setup[{i}] = {{}};", x, 64) for i, x in enumerate(outputs)]
        body = _tabulate(writes, self._parameter, dialect)
        return self._kernel("legs", [*_thread_of_a_row(), _setup(recurrence), *body], dialect)

    def _steps(self, recurrence: TracedRecurrence) -> str:
        dialect, table = _dialect(), self._of_step

        def leaf(node: Node, bits: int) -> str:
            """A step's parameters are the contract, then its leg, and then its index in that."""
            place = int(node.value) - self._program.parameters
            if place < 0:
                return self._parameter(node, bits)
            if place == recurrence.leg_size:
                return f"({TYPES[bits]})index"
            return converted(_of_leg(recurrence, place), 64, bits)

        count = _steps_of_leg(recurrence)
        lines = [
            f"const long long row = THREAD / {recurrence.rows};",
            "if (row >= rows) return;",
            _setup(recurrence),
            f"int leg = 0, index = (int)(THREAD % {recurrence.rows});",
            f"for (; leg < {recurrence.legs} && index >= {count}; leg++) index -= {count};",
            f"if (leg == {recurrence.legs}) return;",
            *_rows_of(table, "step", "THREAD"),
            *_tabulate(table.writes(table.wanted), leaf, dialect),
        ]
        return self._kernel("steps", lines, dialect)

    def _samples(self) -> str:
        program, work, real, dialect = self._program, self._work, self._real, _dialect()
        means, chunk = range(len(work.summands)), self.chunk
        walk = self._walk(program.recurrence, dialect) if program.recurrence else []
        body = self._one_sample(dialect)
        factors = [self._of_contract.read(x, 64) for x in work.factors]
        lines = [
            f"const long long warp = THREAD / {WARP};",
            f"const int lane = threadIdx.x % {WARP};",
            f"const int chunks = ((int)count + {chunk - 1}) / {chunk};",
            "const long long row = (unsigned)warp / (unsigned)chunks;",
            "if (row >= rows) return;",
            *_rows_of(self._of_contract, "contract", "row"),
            *(f"{real} sum{k} = 0;" for k in means),
            f"const int first = (int)(warp - row * chunks) * {chunk};",
            f"const int end = first + {chunk} < count ? first + {chunk} : (int)count;",
            f"#pragma unroll {4 if self._operations < _SHORT else 1}",
            f"for (int i = first + lane; i < end; i += {WARP}) {{",
            f"const {real} *const w = points + row * between_rows + i;",
            f"{real} *const out = slopes + row * {len(work.slopes)} * count + i;",
            *walk,
            *body,
            "}",
            *(
                f"store_sum(sums + warp * {len(means)} + {k}, sum{k} * {factors[k]}, lane);"
                for k in means
            ),
        ]
        return self._kernel("samples", lines, dialect)

    def _one_sample(self, dialect: Dialect) -> list[str]:
        work, bits = self._work, self._program.bits
        coordinate = "states[{}]" if self._program.recurrence else "w[{} * count]"

        def outside(node: Node, wanted: int) -> str:
            if node.varies:
                return converted(coordinate.format(int(node.value)), bits, wanted)
            return self._of_contract.read(node, wanted)

        writes = [Write(f"sum{k} += {{}};", x, bits) for k, x in enumerate(work.summands)]
        writes += [Write(f"out[{k} * count] = {{}};", x, bits) for k, x in enumerate(work.slopes)]
        kept = Table("kept{bits}_{place}")
        blocks = spell_stages(staged(work.per_sample, work.guards), writes, outside, kept, dialect)
        lines = [
            f"{TYPES[width]} {kept.spell(width, place)} = 0;"
            for width, size in kept.sizes.items()
            for place in range(size)
        ]
        for block in blocks:
            lines += [f"if ({block.condition}) {{" if block.condition else "{", *block.lines, "}"]
        return lines

    def _walk(self, recurrence: TracedRecurrence, dialect: Dialect) -> list[str]:
        """Returns the lines that take a sample's steps, and keep its state after each leg."""
        real, bits, size = self._real, self._program.bits, recurrence.state_size

        def outside(node: Node, wanted: int) -> str:
            if not node.varies:
                return self._of_step.read(node, wanted)
            place = int(node.value)
            atom = f"state{place}" if place < size else f"noise[{place - size} * count]"
            return converted(atom, bits, wanted)

        following = in_base_two(recurrence.step.outputs)
        writes = [Write(f"const {real} next{k} = {{}};", x, bits) for k, x in enumerate(following)]
        nodes = [node for node in topological_order(following) if node.varies]
        step = spell_block(nodes, writes, outside, dialect)
        return [
            _setup(recurrence),
            f"{real} states[{len(recurrence.finish.sample)}];",
            *(f"{real} state{k} = ({real})setup[{k}];" for k in range(size)),
            "int step = 0;",
            "#pragma unroll 1",
            f"for (int leg = 0; leg < {recurrence.legs}; leg++) {{",
            f"const int wanted = step + {_steps_of_leg(recurrence)};",
            "#pragma unroll 1",
            f"for (; step < wanted && step < {recurrence.rows}; step++) {{",
            *_rows_of(self._of_step, "step", f"(row * {recurrence.rows} + step)"),
            f"const {real} *const noise = w + step * {recurrence.columns} * count;",
            *step,
            *(f"state{k} = next{k};" for k in range(size)),
            "}",
            *(f"states[leg * {size} + {k}] = state{k};" for k in range(size)),
            "}",
        ]

    def _parameter(self, leaf: Node, bits: int) -> str:
        if leaf.op == "share":
            return converted("(1.0 / count)", 64, bits)
        return converted(f"params[row * {self._width} + {self._program.column_of(leaf)}]", 64, bits)

    def _kernel(self, name: str, lines: Sequence[str], dialect: Dialect) -> str:
        """Returns a whole file, so that the kernels of a program can compile side by side."""
        types = {"points": self._real, "slopes": self._real}
        arrays = [
            f"{types.get(x, 'float' if x.endswith('32') else 'double')} *__restrict__ {x}"
            for x in ARRAYS
        ]
        arguments = ", ".join([*arrays, "long long rows, long long count, long long between_rows"])
        opening = [f"#define THREADS_PER_BLOCK {THREADS_PER_BLOCK}", _OPENING]
        head = f"KERNEL {name}({arguments})"
        return "\n".join([*opening, *helpers.definitions(dialect), head, "{", *lines, "}\n"])


def _dialect() -> Dialect:
    return Dialect(_QUICK, _BUILT_IN)


def _tabulate(writes: Sequence[Write], leaf: Outside, dialect: Dialect) -> list[str]:
    return spell_block(topological_order(write.node for write in writes), writes, leaf, dialect)


def _thread_of_a_row() -> list[str]:
    return ["const long long row = THREAD;", "if (row >= rows) return;"]


def _row_size(table: Table, bits: int) -> int:
    return table.sizes[bits] + -table.sizes[bits] % _NUMBERS_IN_A_LOAD


def _rows_of(table: Table, owner: str, row: str) -> list[str]:
    """Returns the pointers to one row of a table, in each width that it has."""
    return [
        f"{kind} *const {owner}{bits} = ({kind} *)"
        f"__builtin_assume_aligned(of_{owner}s{bits} + {row} * {_row_size(table, bits)}, 16);"
        for bits, kind in TYPES.items()
        if table.sizes[bits]
    ]


def _setup(recurrence: TracedRecurrence) -> str:
    return f"double *const setup = of_legs + row * {len(recurrence.setup.outputs)};"


def _of_leg(recurrence: TracedRecurrence, place: int) -> str:
    return f"setup[{recurrence.state_size + place} + leg * {recurrence.leg_size}]"


def _steps_of_leg(recurrence: TracedRecurrence) -> str:
    """Whatever the contract, and if that count is NaN too, a walk stays within its sample."""
    return f"(int)fmin(fmax({_of_leg(recurrence, 0)}, 0.0), {recurrence.rows}.0)"
