"""C functions that call others: their graph has the results of the calls as further parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from lrv_lightning.graph.nodes import Node, topological_order
from lrv_lightning.kernels.c.spelling import Dialect, Statements, converted


@dataclass(frozen=True)
class Call:
    """A call runs `name` on `shared` and each of `items` whose condition is not 0."""

    name: str
    shared: Sequence[Node]
    items: Sequence[Sequence[Node]]
    conditions: Sequence[Node]
    outputs: int  # of one call

    @property
    def nodes(self) -> list[Node]:
        return [*self.shared, *(x for item in self.items for x in item), *self.conditions]


@dataclass(frozen=True)
class Procedure:
    """A procedure is a C function that makes these calls in turn, and then gives its outputs."""

    arguments: int  # its first parameters; the results of `calls` follow, one after another
    calls: Sequence[Call]
    outputs: Sequence[Node]


def body(procedure: Procedure, dialect: Dialect) -> list[str]:
    """Returns the lines of `void name(const double *p, double *out)`."""
    places = [f"p[{i}]" for i in range(procedure.arguments)]
    for number, call in enumerate(procedure.calls, 1):
        places += [f"{call.name}_{number}[{i}]" for i in range(len(call.items) * call.outputs)]
    results = [*(x for call in procedure.calls for x in call.nodes), *procedure.outputs]

    def leaf(node: Node, bits: int) -> str:
        return converted(places[int(node.value)], 64, bits)

    steps = Statements(topological_order(results), results, leaf, dialect)
    for number, call in enumerate(procedure.calls, 1):
        steps.extend(topological_order(call.nodes))
        steps.lines += _lines(call, f"{call.name}_{number}", steps)
    steps.extend(topological_order(procedure.outputs))
    outputs = [f"out[{i}] = {steps.value(y, 64)};" for i, y in enumerate(procedure.outputs)]
    return [*steps.lines, *outputs]


def _lines(call: Call, result: str, steps: Statements) -> Iterator[str]:
    """Spells one call, or a loop of them over its items, into the array called `result`."""

    def listed(nodes: Sequence[Node]) -> str:
        return "{" + ", ".join(steps.value(x, 64) for x in nodes) + "}"

    count = len(call.items)
    size = len(call.items[0])
    shared = len(call.shared)
    yield f"double {result}[{count * call.outputs}] = {{0}};"
    if not size:
        (condition,) = call.conditions
        test = f"if ({steps.value(condition, 64, as_operand=True)} != 0) "
        yield "{" if condition.equals(1) else test + "{"
        yield f"    const double given[] = {listed(call.shared)};"
        yield f"    {call.name}(given, {result});"
    else:
        yield "{"
        yield f"    double given[{shared + size}] = {listed(call.shared)};"
        yield f"    const double items[{count}][{size + 1}] = {{ /* each with its condition */"
        for item, condition in zip(call.items, call.conditions, strict=True):
            yield f"        {listed([*item, condition])},"
        yield "    };"
        yield f"    for (int i = 0; i < {count}; i++) {{"
        yield f"        memcpy(given + {shared}, items[i], {size} * sizeof *given);"
        yield f"        if (items[i][{size}] != 0)"
        yield f"            {call.name}(given, {result} + i * {call.outputs});"
        yield "    }"
    yield "}"
