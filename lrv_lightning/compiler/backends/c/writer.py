"""From graphs to C functions of one contract: `static void name(const double *p, double *out)`."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from functools import partial

from torch import Tensor

from lrv_lightning.compiler.backends.c import helpers
from lrv_lightning.compiler.backends.c.blocks import Block, Table, Write, spell_block, spell_stages
from lrv_lightning.compiler.backends.c.helpers import Procedure
from lrv_lightning.compiler.backends.c.spelling import TYPES, Dialect, converted, literal
from lrv_lightning.compiler.backends.program import TILES_PER_BLOCK, Program, Work, staged
from lrv_lightning.compiler.graph import Node, network_of, topological_order

_LANES, _LANES_OF_A_LONG_PROGRAM = 32, 16
_NETWORK = "rule_coefficients"


class Writer:
    """The writer gathers `tables` and `functions`, and gives the `helpers` that they need."""

    def __init__(self) -> None:
        self.functions: dict[str, str] = {}
        self._tables: dict[str, Tensor] = {}
        self._read: set[str] = set()
        self._dialect = Dialect()

    @property
    def helpers(self) -> list[str]:
        return helpers.definitions(self._dialect)

    @property
    def tables(self) -> list[str]:
        return [_table(name, x) for name, x in self._tables.items() if name in self._read]

    def add_table(self, name: str, samples: Tensor) -> None:
        """Adds a table of (samples, coordinates)."""
        self._tables[name] = samples.cpu()

    def add_function(
        self, name: str, comment: str, outputs: Sequence[Node], names: Sequence[str] = ()
    ) -> None:
        """Adds a function of the contract alone.

        `names` are those of its parameters, as constants of C.
        """
        writes = [Write(f"out[{i}] = {{}};", y, 64) for i, y in enumerate(outputs)]
        leaf = partial(_parameter, names)
        lines = spell_block(topological_order(outputs), writes, leaf, self._dialect)
        self._add(name, comment, [*self._given(outputs), *lines])

    def add_procedure(self, name: str, comment: str, procedure: Procedure) -> None:
        self._add(name, comment, helpers.procedure_body(procedure, self._dialect))

    def add_mean(
        self, name: str, comment: str, outputs: Sequence[Node], table: str, names: Sequence[str]
    ) -> None:
        """Adds a function for the mean of each output over the samples of `table`."""
        if not any(y.varies for y in outputs):
            return self.add_function(name, comment, outputs, names)
        self._read.add(table)
        count, coordinates = self._tables[table].shape
        program = Program(len(names), coordinates, outputs, means=outputs)
        loop = _MeanLoop(name, program, table, count, names, self._dialect)
        given = self._given(outputs)
        self._add(name, comment, [*given, *loop.body(has_given=bool(given))], loop.definitions)
        return None

    def _given(self, outputs: Sequence[Node]) -> list[str]:
        """Returns the lines that run the graph's network, if it has one."""
        if not (found := network_of(topological_order(outputs))):
            return []
        if _NETWORK not in self.functions:
            comment = "The coefficients of the exercise rule on each date."
            self._add(_NETWORK, comment, helpers.network_body(found, numbers))
        return [f"double given[{found.size}];", f"{_NETWORK}(p, given);"]

    def _add(
        self, name: str, comment: str, lines: Sequence[str], before: Sequence[str] = ()
    ) -> None:
        function = _function(f"static void {name}(const double *p, double *out)", lines)
        self.functions[name] = "\n\n".join([*before, f"/* {comment} */\n{function}"])


class _MeanLoop:
    """This is a loop over the `count` samples of `table`, with a function for each stage.

    The functions share one struct, `work`. It holds the values of the contract that are needed
    later, and those of each lane of a tile.
    """

    def __init__(
        self,
        name: str,
        program: Program,
        table: str,
        count: int,
        names: Sequence[str],
        dialect: Dialect,
    ) -> None:
        self._name, self._count, self._bits = name, count, program.bits
        work = Work(program)
        self._lanes = min(count, _LANES_OF_A_LONG_PROGRAM if work.is_long else _LANES)
        self._of_contract = Table("work->contract{bits}[{place}]", shares_places=True)
        self._of_lanes = Table("work->lanes{bits}[{place}][lane]", shares_places=True)
        self._factors = [self._of_contract.read(x, 64) for x in work.factors]

        def for_a_sample(node: Node, bits: int) -> str:
            if node.op == "sample":
                return converted(f"{table}[{node.value:.0f}][tile + lane]", program.bits, bits)
            return self._of_contract.read(node, bits)

        def for_the_contract(leaf: Node, bits: int) -> str:
            if leaf.op == "share":
                return converted(f"(1.0 / {count})", 64, bits)
            return _parameter(names, leaf, bits)

        term = "{}"
        if count % self._lanes:  # the last tile is padded
            dialect.helpers[f"choose{program.bits}"] = None
            term = f"choose{program.bits}(tile + lane < {count}, {{}}, 0)"
        sums = [
            Write(f"work->sums[{k}][lane] += {term};", y, program.bits)
            for k, y in enumerate(work.summands)
        ]
        stages = staged(work.per_sample, work.guards)
        self._samples = spell_stages(stages, sums, for_a_sample, self._of_lanes, dialect)
        stages = staged(work.per_contract, {})
        self._contract = spell_stages(stages, [], for_the_contract, self._of_contract, dialect)

    @property
    def definitions(self) -> list[str]:
        """The struct and the stages' functions come before the loop's own."""
        name, lanes = self._name, self._lanes
        fields = [f"{TYPES[self._bits]} sums[{len(self._factors)}][{lanes}];"]
        for bits, kind in TYPES.items():
            if size := self._of_lanes.sizes[bits]:
                fields.append(f"{kind} lanes{bits}[{size}][{lanes}];")
            if size := self._of_contract.sizes[bits]:
                fields.append(f"{kind} contract{bits}[{size}];")
        texts = [f"struct {name}_work {{\n{_indented(fields)}}};"]
        kind = "INLINE" if len(self._samples) == len(self._contract) == 1 else "STAGE"
        work = f"struct {name}_work *RESTRICT work"
        for i, block in enumerate(self._contract, 1):
            head = f"{kind} void {name}_contract_{i}({work}, const double *p, const double *given)"
            texts.append(_function(head, block.lines))
        for i, block in enumerate(self._samples, 1):
            loop = [f"SIDE_BY_SIDE for (int lane = 0; lane < {lanes}; lane++) {{"]
            loop += [*_indented(block.lines).splitlines(), "}"]
            texts.append(_function(f"{kind} void {name}_samples_{i}({work}, int tile)", loop))
        return texts

    def body(self, has_given: bool) -> list[str]:
        name, count, lanes, size = self._name, self._count, self._lanes, len(self._factors)
        given, block = "given" if has_given else "NULL", lanes * TILES_PER_BLOCK

        def call(number: int, stage: Block) -> str:
            test = f"if ({stage.condition}) " if stage.condition else ""
            return f"        {test}{name}_samples_{number}(work, tile);"

        skips = any(stage.condition for stage in self._samples)
        return [
            f"struct {name}_work work[1] ALIGNED;",
            f"double totals[{size}] = {{0}};",
            *(["memset(work, 0, sizeof work); /* for the stages that are skipped */"] * skips),
            *(f"{name}_contract_{i + 1}(work, p, {given});" for i in range(len(self._contract))),
            "/* Each lane sums a block of samples, and blocks add up in double. */",
            f"for (int first = 0; first < {count}; first += {block}) {{",
            f"    const int end = first + {block} < {count} ? first + {block} : {count};",
            "    memset(work->sums, 0, sizeof work->sums);",
            f"    for (int tile = first; tile < end; tile += {lanes}) {{",
            *(call(number, stage) for number, stage in enumerate(self._samples, 1)),
            "    }",
            f"    for (int k = 0; k < {size}; k++)",
            f"        for (int lane = 0; lane < {lanes}; lane++) totals[k] += work->sums[k][lane];",
            "}",
            *(f"out[{k}] = totals[{k}] * {x};" for k, x in enumerate(self._factors)),
        ]


def _function(head: str, lines: Sequence[str]) -> str:
    """Returns a function, which tells the compiler of each argument that it has no use for."""
    body = _indented(lines)
    arguments = re.findall(r"(\w+)[,)]", head)
    unused = [f"(void){x};" for x in arguments if not re.search(rf"\b{x}\b", body)]
    return f"{head}\n{{\n{_indented(unused)}{body}}}"


def _indented(lines: Iterable[str]) -> str:
    return "".join(f"    {line}\n" for line in lines)


def numbers(values: Iterable[float], bits: int = 64, indent: int = 4) -> str:
    """Returns an initialiser, on as many lines as it takes."""
    text = "{" + ", ".join(literal(x, bits) for x in values) + "}"
    return textwrap.fill(
        text, 100 - indent, subsequent_indent=" " * (indent + 1), break_on_hyphens=False
    )


def _parameter(names: Sequence[str], leaf: Node, bits: int) -> str:
    place = int(leaf.value)
    if leaf.op == "given":
        return converted(f"given[{place}]", 64, bits)
    return converted(f"p[{names[place] if names else place}]", 64, bits)


def _table(name: str, samples: Tensor) -> str:
    (count, coordinates), bits = samples.shape, 8 * samples.itemsize
    rows = ",\n".join(f"    {numbers(row, bits)}" for row in samples.T.tolist())
    size = f"[{coordinates}][{count + -count % _LANES + _LANES // 2}]"
    return (
        f"/* {count} samples, in a row for each coordinate. Padding parts rows in the cache. */\n"
        f"static const {TYPES[bits]} {name}{size} ALIGNED = {{\n{rows}\n}};"
    )
