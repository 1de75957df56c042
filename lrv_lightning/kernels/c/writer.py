"""From graphs to C functions of one contract: `static void name(const double *p, double *out)`."""

import textwrap
from collections.abc import Iterable, Sequence
from functools import partial

from torch import Tensor

from lrv_lightning.graph.nodes import Node, network_of, topological_order
from lrv_lightning.kernels.c import calls, helpers, network
from lrv_lightning.kernels.c.spelling import TYPES, Statements, literal
from lrv_lightning.kernels.program import TILES_PER_BLOCK, Program, Work

_LANES, _NETWORK = 32, "rule_coefficients"
_LONG = 1000  # lines, beyond which gcc's first scheduler takes a minute
_UNSCHEDULED = """\
#ifdef IS_GCC
#pragma GCC optimize("no-schedule-insns")
#endif
{}
#ifdef IS_GCC
#pragma GCC optimize("schedule-insns")
#endif"""


class Writer:
    """The writer gathers `tables` and `functions`, and gives the `helpers` that they need."""

    def __init__(self) -> None:
        self.functions: dict[str, str] = {}
        self._tables: dict[str, Tensor] = {}
        self._read: set[str] = set()
        self._helpers: dict[str, None] = {}

    @property
    def helpers(self) -> list[str]:
        return helpers.definitions(self._helpers)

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
        steps = Statements(
            topological_order(outputs), outputs, partial(_parameter, names), self._helpers
        )
        results = [f"out[{i}] = {steps.value(y, 64)};" for i, y in enumerate(outputs)]
        self._add(name, comment, [*self._given(outputs), *steps.per_contract, *results])

    def add_procedure(self, name: str, comment: str, procedure: calls.Procedure) -> None:
        self._add(name, comment, calls.body(procedure, self._helpers))

    def add_mean(
        self, name: str, comment: str, outputs: Sequence[Node], table: str, names: Sequence[str]
    ) -> None:
        """Adds a function for the mean of each output over the samples of `table`."""
        if not any(y.varies for y in outputs):
            return self.add_function(name, comment, outputs, names)
        count, coordinates = self._tables[table].shape
        bits = 8 * self._tables[table].itemsize
        work = Work(Program(len(names), coordinates, outputs))
        self._read.add(table)

        def leaf(node: Node) -> str:
            if node.op == "sample":
                return f"{table}[{node.value:.0f}][i]"
            return f"(1.0 / {count})" if node.op == "share" else _parameter(names, node)

        nodes = [*work.per_contract, *work.per_sample]
        results = [*work.factors, *work.summands]
        steps = Statements(nodes, results, leaf, self._helpers)
        size = len(outputs)
        lanes = min(count, _LANES)
        terms = [steps.value(y, bits, True) for y in work.summands]
        if count % lanes:  # the last tile is padded
            self._helpers[f"choose{bits}"] = None
            terms = [f"choose{bits}(i < {count}, {term}, 0)" for term in terms]
        summands = [f"sums[{k}][lane] += {term};" for k, term in enumerate(terms)]
        block = lanes * TILES_PER_BLOCK
        means = [
            f"out[{k}] = totals[{k}] * {steps.value(x, 64, as_operand=True)};"
            for k, x in enumerate(work.factors)
        ]
        lines = [
            "/* The work of the contract */",
            *self._given(outputs),
            *steps.per_contract,
            "/* Each lane sums a block of samples, and blocks add up in double. */",
            f"double totals[{size}] = {{0}};",
            f"for (int first = 0; first < {count}; first += {block}) {{",
            f"    {TYPES[bits]} sums[{size}][{lanes}] = {{{{0}}}};",
            f"    const int end = first + {block} < {count} ? first + {block} : {count};",
            f"    for (int tile = first; tile < end; tile += {lanes})",
            f"        for (int lane = 0; lane < {lanes}; lane++) {{",
            "            /* The work of one sample */",
            "            const int i = tile + lane;",
            *(f"            {line}" for line in (*steps.per_sample, *summands)),
            "        }",
            f"    for (int k = 0; k < {size}; k++)",
            f"        for (int lane = 0; lane < {lanes}; lane++) totals[k] += sums[k][lane];",
            "}",
            *means,
        ]
        self._add(name, comment, lines)
        if len(steps.per_sample) > _LONG:
            self.functions[name] = _UNSCHEDULED.format(self.functions[name])
        return None

    def _given(self, outputs: Sequence[Node]) -> list[str]:
        """Returns the lines that run the graph's network, if it has one."""
        if not (found := network_of(topological_order(outputs))):
            return []
        if _NETWORK not in self.functions:
            comment = "The coefficients of the exercise rule on each date."
            self._add(_NETWORK, comment, network.body(found, numbers))
        return [f"double given[{found.size}];", f"{_NETWORK}(p, given);"]

    def _add(self, name: str, comment: str, lines: Sequence[str]) -> None:
        unused = [] if any("p[" in line for line in lines) else ["(void)p;"]
        body = "".join(f"    {line}\n" for line in (*unused, *lines))
        self.functions[name] = (
            f"/* {comment} */\nstatic void {name}(const double *p, double *out)\n{{\n{body}}}"
        )


def numbers(values: Iterable[float], bits: int = 64, indent: int = 4) -> str:
    """Returns an initialiser, on as many lines as it takes."""
    text = "{" + ", ".join(literal(x, bits) for x in values) + "}"
    return textwrap.fill(
        text, 100 - indent, subsequent_indent=" " * (indent + 1), break_on_hyphens=False
    )


def _parameter(names: Sequence[str], node: Node) -> str:
    if node.op == "given":
        return f"given[{int(node.value)}]"
    return f"p[{names[int(node.value)] if names else int(node.value)}]"


def _table(name: str, samples: Tensor) -> str:
    (count, coordinates), bits = samples.shape, 8 * samples.itemsize
    rows = ",\n".join(f"    {numbers(row, bits)}" for row in samples.T.tolist())
    size = f"[{coordinates}][{count + -count % _LANES + _LANES // 2}]"
    return (
        f"/* {count} samples, in a row for each coordinate. Padding parts rows in the cache. */\n"
        f"static const {TYPES[bits]} {name}{size} ALIGNED = {{\n{rows}\n}};"
    )
