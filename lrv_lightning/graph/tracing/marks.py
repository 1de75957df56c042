"""What an integrand can tell the tracer beyond its arithmetic. Untraced, nothing changes."""

import torch
from torch import Tensor

from lrv_lightning.graph.network import Network
from lrv_lightning.graph.nodes import FIRST_ORDER_INPUT, FIRST_ORDER_OUTPUT
from lrv_lightning.graph.tracing.shadows import Shadows, numbered
from lrv_lightning.graph.tracing.tracer import SHADOWS


def first_order_input(x: Tensor) -> Tensor:
    """Returns `x`, and marks that a first-order part begins here."""
    return _marked(x, FIRST_ORDER_INPUT)


def first_order_output(x: Tensor) -> Tensor:
    """Returns `x`, and marks that clouds may take what leads up to it by plain tangents.

    That costs a third of the moments. It suits smooth steps, whose small bias training mends.
    """
    return _marked(x, FIRST_ORDER_OUTPUT)


def given(network: Network, contract: Tensor) -> Tensor:
    """Returns the network's outputs for the integrand's own contract, without tracing it."""
    if not (shadows := _shadows()):
        return network(contract).to(contract.dtype)
    outputs, graph = contract.new_zeros(network.size), shadows.graph
    leaves = [graph.given(network, i).cast(8 * outputs.itemsize) for i in range(network.size)]
    shadows.write(outputs, numbered(leaves))
    return outputs


def _marked(x: Tensor, mark: str) -> Tensor:
    if not (shadows := _shadows()):
        return x
    nodes, copy = shadows.nodes(shadows.read(x)), torch.zeros_like(x)
    marked = [node.apply(mark) if node.varies else node for node in nodes]
    shadows.write(copy, numbered(marked))
    return copy


def _shadows() -> Shadows | None:
    return None if torch.compiler.is_compiling() else SHADOWS.get()
