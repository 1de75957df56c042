"""Runs a graph in PyTorch, node by node, on tensors of any shapes that broadcast."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.graph.nodes import COMPARISONS, MARKS, Node, Trace, network_of, topological_order
from lrv_lightning.graph.tracing.tracer import Integrand

_TYPES = {32: torch.float32, 64: torch.float64}
_SPELLINGS: dict[str, Callable[..., Tensor]] = {
    "equal": torch.eq,
    "min": torch.minimum,
    "max": torch.maximum,
    **dict.fromkeys(("cast", *MARKS), lambda x: x),
    "where": lambda flag, a, b: torch.where(flag != 0, a, b),
}


def interpreter(trace: Trace) -> Integrand:
    """Returns a function from `(..., parameters)` and `(..., coordinates)` to `(..., outputs)`."""
    nodes = topological_order(trace.outputs)
    network = network_of(nodes)
    last_use = {x: node for node in nodes for x in node.inputs if x not in trace.outputs}

    def integrand(contract: Tensor, sample: Tensor) -> Tensor:
        leaves = {"parameter": contract.unbind(-1), "sample": sample.unbind(-1)}
        if network:
            leaves["given"] = network(contract).unbind(-1)
        values: dict[Node, Tensor] = {}
        for node in nodes:
            if node.op == "constant":
                values[node] = torch.full((), node.value, dtype=torch.float64, device=sample.device)
            elif node.op in leaves:
                values[node] = leaves[node.op][int(node.value)]
            else:
                values[node] = _apply(node, [values[x] for x in node.inputs])
            for x in node.inputs:
                if last_use.get(x) is node:
                    values.pop(x, None)
        outputs = [values[y].to(sample.dtype) for y in trace.outputs]
        shaped = torch.broadcast_tensors(*outputs, leaves["parameter"][0], leaves["sample"][0])
        return torch.stack(shaped[:-2], -1)

    return integrand


class Evaluator:
    """An evaluator gives the values of any node of a growing graph, on fixed contracts.

    `params` is (batch, parameters), and `samples` (batch, coordinates).
    """

    def __init__(self, params: Tensor, samples: Tensor) -> None:
        self._leaves = {"parameter": params.unbind(-1), "sample": samples.unbind(-1)}
        self._params, self._values = params, dict[Node, Tensor]()

    def __call__(self, wanted: Node) -> np.ndarray:
        pending = [wanted]
        while pending:
            node = pending[-1]
            if missing := [x for x in node.inputs if x not in self._values]:
                pending += missing
            elif pending.pop() not in self._values:
                self._values[node] = self._computed(node)
        return self._values[wanted].numpy()

    def _computed(self, node: Node) -> Tensor:
        if node.op == "constant":
            return torch.full((), node.value, dtype=torch.float64, device="cpu")
        if node.network and node.op not in self._leaves:
            self._leaves[node.op] = node.network(self._params).unbind(-1)
        if node.op in self._leaves:
            return self._leaves[node.op][int(node.value)]
        return _apply(node, [self._values[x] for x in node.inputs])


def _apply(node: Node, inputs: Sequence[Tensor]) -> Tensor:
    dtype = _TYPES[node.bits]
    function = _SPELLINGS.get(node.op) or getattr(torch, node.op)
    result = function(*(x if x.dtype == dtype else x.to(dtype) for x in inputs))
    return result.to(dtype) if node.op in COMPARISONS else result
