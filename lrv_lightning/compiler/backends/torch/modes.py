"""Modes that make users' PyTorch code behave under `vmap`, and on any device."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from lrv_lightning.compiler.graph import Untraceable

Result = TypeVar("Result")

_NAMES = """lt le gt ge eq ne less less_equal greater greater_equal not_equal where minimum maximum
    min max clamp clip clamp_min clamp_max floordiv floor_divide mod remainder fmod"""
_PROMOTING = tuple(
    getattr(owner, spelling)
    for owner in (torch, Tensor)
    for name in _NAMES.split()
    for spelling in (name, f"__{name}__")
    if hasattr(owner, spelling)
)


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


def with_computed_indices(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wraps `function` so that `table[position]` works for one computed position."""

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


def promoting_as_eager(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wraps `function` so that mixed float types are promoted as they are without `vmap`.

    PyTorch lets a vector's type prevail over that of a single number. Under `vmap` a parameter is a
    vector too, and only arithmetic makes up for that.
    """

    def promoted(*arguments: Tensor) -> Tensor:
        with _Promotion():
            return function(*arguments)

    return promoted


class _Promotion(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _PROMOTING:
            floats = [x for x in (*args, *kwargs.values()) if _is_float(x)]
            if len({x.dtype for x in floats}) > 1:
                ruling = [x for x in floats if x.ndim] or floats
                dtype = reduce(torch.promote_types, [x.dtype for x in ruling])
                args = [x.to(dtype) if _is_float(x) else x for x in args]
                kwargs = {key: x.to(dtype) if _is_float(x) else x for key, x in kwargs.items()}
        return func(*args, **kwargs)


def _is_float(x: object) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()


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
