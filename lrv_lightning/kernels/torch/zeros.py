"""Derivatives in which a discarded branch counts for nothing, as on the fused backend.

Autograd multiplies that branch's slope by 0, which leaves NaN if the slope is not finite.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def without_discarded_nan(
    quick: Callable[..., Any], eager: Callable[..., Any]
) -> Callable[..., Any]:
    """Joins two forms of one derivative. The second runs only where the first gives NaN."""

    def derivative(*tensors: Tensor) -> Any:
        result = quick(*tensors)
        if not any(x.sum().isnan() for x in tree_leaves(result)):
            return result
        with _ZeroWins():
            return eager(*tensors)

    return derivative


class _ZeroWins(TorchDispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        name = func.overloadpacket.__name__
        is_backward = torch._C._current_graph_task_id() != -1
        if is_backward and name in ("mul", "div", "sigmoid_backward", "tanh_backward"):
            for factor in args[: 2 if name == "mul" else 1]:
                if isinstance(factor, Tensor):
                    result = result.masked_fill(factor == 0, 0)
        return result
