"""Users' functions on any device, though they make and keep their constants on the CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

Result = TypeVar("Result")


def on_device(device: torch.device, function: Callable[..., Result]) -> Callable[..., Result]:
    """Wraps `function` so that its `torch.arange(12)` or tables can meet tensors of `device`."""
    if device == torch.get_default_device():
        return function

    def placed(*arguments: Any) -> Result:
        with device, _Gathering(device):
            return function(*arguments)

    return placed


class _Gathering(TorchFunctionMode):
    """In this mode, an operation on tensors of several devices moves them all to one."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = args, kwargs or {}
        if len({x.device for x in tree_leaves(given) if isinstance(x, Tensor)}) > 1:
            given = tree_map_only(Tensor, lambda x: x.to(self._device), given)
        return func(*given[0], **given[1])
