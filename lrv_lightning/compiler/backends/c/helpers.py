"""The functions that generated C calls: polynomials, a network, and other generated ones."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from string import Template

from lrv_lightning.compiler.backends import polynomials
from lrv_lightning.compiler.backends.c.spelling import (
    TYPES,
    Dialect,
    PolynomialStatements,
    Statements,
    converted,
)
from lrv_lightning.compiler.graph import Network, Node, topological_order

_WHOLE_EXPONENT = f"(int32_t)(bits_of32(x) - {polynomials.ROOT_HALF_BITS:#x}u) >> 23"

# Each with its arguments, its body and the helpers that it needs. A NaN comes through min and max.
_TEXTS: dict[str, tuple[str, str, tuple[str, ...]]] = {
    "choose": ("int flag, $T a, $T b", "return flag ? a : b;", ()),
    "min": ("$T a, $T b", "return or_nan$B(a != a, a < b ? a : b);", ("or_nan$B",)),
    "max": ("$T a, $T b", "return or_nan$B(a != a, a > b ? a : b);", ("or_nan$B",)),
    "or_nan": (
        "int flag, $T x",
        "return from_bits$B(bits_of$B(x) | (0 - ($U)flag));",
        ("bits_of$B", "from_bits$B"),
    ),
    "fma": ("$T a, $T b, $T c", "return FUSES ? fma$f(a, b, c) : a * b + c;", ()),
    "sigmoid": ("$T x", "return 1 / (1 + exp$f(-x));", ()),
    "round": ("$T x", "const $T sum = x + 12582912.0f; return sum - 12582912.0f;", ()),
    "scale": (
        "$T x, $T n",
        "return x * from_bits32(bits_of32(n + 8388735.0f) << 23);",
        ("bits_of32", "from_bits32"),
    ),
    "exponent": ("$T x", f"return ($T)({_WHOLE_EXPONENT});", ("bits_of32",)),
    "mantissa": (
        "$T x",
        f"return from_bits32(bits_of32(x) - ((uint32_t)({_WHOLE_EXPONENT}) << 23));",
        ("bits_of32", "from_bits32"),
    ),
}
_CASTS = {
    "bits_of": "INLINE $U bits_of$B($T x) { $U i; memcpy(&i, &x, sizeof i); return i; }",
    "from_bits": "INLINE $T from_bits$B($U i) { $T x; memcpy(&x, &i, sizeof x); return x; }",
}

_LAYERS = """\
double inputs[{inputs}], shared[{hidden}], lower[{hidden}], upper[{hidden}];
for (int j = 0; j < {inputs}; j++) inputs[j] = p[j];
{relative}for (int i = 0; i < {hidden}; i++) {{
    shared[i] = 0;
    for (int j = 0; j < {inputs}; j++) shared[i] += first[i * {inputs} + j] * inputs[j];
}}
for (int row = 0; row < {rows}; row++) {{
    for (int i = 0; i < {hidden}; i++) {{
        const double sum = shared[i] + first_bias[row * {hidden} + i];
        lower[i] = sum / (1 + exp(-sum));
    }}
    for (int i = 0; i < {hidden}; i++) {{
        double sum = second_bias[i];
        for (int j = 0; j < {hidden}; j++) sum += second[i * {hidden} + j] * lower[j];
        upper[i] = sum / (1 + exp(-sum));
    }}
    for (int i = 0; i < {outputs}; i++) {{
        double sum = last_bias[row * {outputs} + i];
        for (int j = 0; j < {hidden}; j++) sum += last[i * {hidden} + j] * upper[j];
        out[row * {outputs} + i] = sum;
    }}
}}"""


def definitions(dialect: Dialect) -> list[str]:
    """Returns the definitions of the helpers that were called, each after those that it calls."""
    done: dict[str, str] = {}

    def define(name: str) -> None:
        if name not in done and name not in dialect.built_in:
            text, needs = _definition(name, dialect)
            for other in needs:
                define(other)
            done[name] = text

    for name in sorted(dialect.helpers):
        define(name)
    return list(done.values())


def _definition(name: str, dialect: Dialect) -> tuple[str, Iterable[str]]:
    if name.endswith("_32"):
        function, own = (
            name.removeprefix("quick_").removesuffix("_32"),
            replace(dialect, helpers={}),
        )
        lines = PolynomialStatements(function, own, name.startswith("quick_")).lines
        body = "".join(f"    {line}\n" for line in lines)
        return f"INLINE float {name}(float x)\n{{\n{body}}}", own.helpers
    kind, bits = name[:-2], int(name[-2:])
    words = {"T": TYPES[bits], "U": f"uint{bits}_t", "B": bits, "f": "f" if bits == 32 else ""}
    arguments, body, called = _TEXTS.get(kind, ("", "", ()))
    text = _CASTS.get(kind, f"INLINE $T {name}({arguments}) {{ {body} }}")
    return Template(text).substitute(words), [Template(x).substitute(words) for x in called]


def network_body(network: Network, initialiser: Callable[[Iterable[float]], str]) -> list[str]:
    """Returns the lines that fill `out` from the contract `p`, as `Network.__call__` does."""
    (hidden, inputs), (rows, outputs) = network.first.shape, network.last_bias.shape
    tables = [
        f"static const double {name}[{x.numel()}] =\n    {initialiser(x.flatten().tolist())};"
        for name, x in network.tensors.items()
    ]
    relative = "".join(f"inputs[{i}] /= p[{network.money[0]}];\n" for i in network.money)
    sizes = {"inputs": inputs, "hidden": hidden, "rows": rows, "outputs": outputs}
    return [*tables, *_LAYERS.format(relative=relative, **sizes).splitlines()]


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


def procedure_body(procedure: Procedure, dialect: Dialect) -> list[str]:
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
