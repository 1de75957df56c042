"""Runs a graph in PyTorch, node by node, on tensors of any shapes that broadcast."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.graph import (
    COMPARISONS,
    MARKS,
    Node,
    Trace,
    topological_order,
)
from lrv_lightning.compiler.tracing.tracer import Integrand

_TYPES = {32: torch.float32, 64: torch.float64}
_SPELLINGS: dict[str, Callable[..., Tensor]] = {
    "equal": torch.eq,
    "min": torch.minimum,
    "max": torch.maximum,
    **dict.fromkeys(("cast", *MARKS), lambda x: x),
    "where": lambda flag, a, b: torch.where(flag != 0, a, b),
}


class Evaluator:
    """An evaluator gives the values of a graph's nodes, which may grow meanwhile.

    `params` is (..., parameters), and `samples` (..., coordinates).
    """

    def __init__(self, params: Tensor, samples: Tensor) -> None:
        self._leaves = {"parameter": params.unbind(-1), "sample": samples.unbind(-1)}
        self._params, self._device = params, samples.device
        self.values = dict[Node, Tensor]()

    def __call__(self, wanted: Node) -> np.ndarray:
        pending = [wanted]
        while pending:
            if missing := [x for x in pending[-1].inputs if x not in self.values]:
                pending += missing
            elif (node := pending.pop()) not in self.values:
                self.compute(node)
        return self.values[wanted].numpy()

    def compute(self, node: Node) -> None:
        """Adds a node whose inputs are among the `values`."""
        if node.network and node.op not in self._leaves:
            self._leaves[node.op] = node.network(self._params).unbind(-1)
        if node.op == "constant":
            self.values[node] = torch.full((), node.value, dtype=torch.float64, device=self._device)
        elif node.op in self._leaves:
            self.values[node] = self._leaves[node.op][int(node.value)]
        else:
            self.values[node] = _apply(node, [self.values[x] for x in node.inputs])


def interpreter(trace: Trace) -> Integrand:
    """Returns a function from `(..., parameters)` and `(..., coordinates)` to `(..., outputs)`."""
    nodes = topological_order(trace.outputs)
    last_use = {x: node for node in nodes for x in node.inputs if x not in trace.outputs}

    def integrand(contract: Tensor, sample: Tensor) -> Tensor:
        evaluator = Evaluator(contract, sample)
        for node in nodes:
            evaluator.compute(node)
            for x in node.inputs:
                if last_use.get(x) is node:
                    evaluator.values.pop(x, None)
        outputs = [evaluator.values[y].to(sample.dtype) for y in trace.outputs]
        shaped = torch.broadcast_tensors(*outputs, contract[..., 0], sample[..., 0])
        return torch.stack(shaped[:-2], -1)

    return integrand


def _apply(node: Node, inputs: Sequence[Tensor]) -> Tensor:
    dtype = _TYPES[node.bits]
    function = _SPELLINGS.get(node.op) or getattr(torch, node.op)
    result = function(*(x if x.dtype == dtype else x.to(dtype) for x in inputs))
    return result.to(dtype) if node.op in COMPARISONS else result
