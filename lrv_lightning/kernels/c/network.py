"""A network of the contract as the body of a C function, with its weights."""

from collections.abc import Callable, Iterable

from lrv_lightning.graph.network import Network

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


def body(network: Network, initialiser: Callable[[Iterable[float]], str]) -> list[str]:
    """Returns the lines that fill `out` from the contract `p`, as `Network.__call__` does."""
    (hidden, inputs), (rows, outputs) = network.first.shape, network.last_bias.shape
    tables = [
        f"static const double {name}[{x.numel()}] =\n    {initialiser(x.flatten().tolist())};"
        for name, x in network.tensors.items()
    ]
    relative = "".join(f"inputs[{i}] /= p[{network.money[0]}];\n" for i in network.money)
    sizes = {"inputs": inputs, "hidden": hidden, "rows": rows, "outputs": outputs}
    return [*tables, *_LAYERS.format(relative=relative, **sizes).splitlines()]
