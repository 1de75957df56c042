"""`table[position]` for one computed position, which PyTorch would turn into a Python number."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lrv_lightning.graph.nodes import Untraceable


def with_computed_indices(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def indexing(*arguments: Tensor) -> Tensor:
        with _Indexing():
            return function(*arguments)

    return indexing


class _Indexing(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.take, Tensor.take) and len(args) == 2:  # `vmap` has no rule for it
            func, args = Tensor.__getitem__, (args[0].flatten(), args[1])
        if func is torch.column_stack and len(args) == 1:  # nor has it for this
            return torch.cat([x.reshape(-1, 1) if x.ndim < 2 else x for x in args[0]], 1)
        if func is not Tensor.__getitem__:
            return func(*args, **kwargs or {})
        table, key = args
        parts = list(key) if isinstance(key, tuple) else [key]
        for place, part in enumerate(parts):
            if _is_computed_position(part):
                before, after = (sum(map(_axes, x)) for x in (parts[:place], parts[place:]))
                axis = table.ndim - after if any(x is ... for x in parts[:place]) else before
                table, parts[place] = table[(slice(None),) * axis + (part[None],)], 0
        return table[key if table is args[0] else tuple(parts)]


def _is_computed_position(part: object) -> bool:
    """A constant one must give a view, as it does in PyTorch."""
    if not isinstance(part, Tensor) or part.ndim or part.dtype not in (torch.int32, torch.int64):
        return False
    try:
        part.item()  # only a constant has a value to give
    except (RuntimeError, Untraceable):
        return True
    return False


def _axes(part: object) -> int:
    if isinstance(part, Tensor) and part.dtype == torch.bool:
        return part.ndim
    return 0 if part is None or part is ... or isinstance(part, bool) else 1
