"""The key of a compiled loop: a hash of all that its machine code follows from."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

import llvmlite
import numpy as np

from lrv_lightning.graph.nodes import Node, topological_order
from lrv_lightning.version import __version__


def key_of(graphs: Iterable[Sequence[Node]], *settings: object) -> str:
    """Returns that of these lists of outputs, each of one graph, and of plain `settings`."""
    digest = hashlib.sha256(repr((_compiler(), settings)).encode())
    for outputs in graphs:
        nodes = topological_order(outputs)
        places = {node: place for place, node in enumerate(nodes)}
        spelt = [
            (
                x.op,
                [places[y] for y in x.inputs],
                x.value,
                x.bits,
                x.exact,
                x.network and x.network.size,
            )
            for x in nodes
        ]
        bits = [x.graph.bits for x in outputs[:1]]
        digest.update(repr((spelt, [places[y] for y in outputs], bits)).encode())
    return digest.hexdigest()


@cache
def _compiler() -> tuple[str, ...]:
    """The compiler's own source counts too, since a checkout changes under one version number."""
    package, digest = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(x for name in ("graph", "kernels") for x in (package / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return __version__, llvmlite.__version__, np.__version__, digest.hexdigest()
