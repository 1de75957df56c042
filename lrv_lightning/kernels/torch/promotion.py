"""Mixed float types under `vmap`, promoted as they are without it.

PyTorch lets a vector's type prevail over that of a single number. Under `vmap` a parameter is a
vector too, and only arithmetic makes up for that.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_NAMES = """lt le gt ge eq ne less less_equal greater greater_equal not_equal where minimum maximum
    min max clamp clip clamp_min clamp_max floordiv floor_divide mod remainder fmod"""
_PROMOTING = tuple(
    getattr(owner, spelling)
    for owner in (torch, Tensor)
    for name in _NAMES.split()
    for spelling in (name, f"__{name}__")
    if hasattr(owner, spelling)
)


def promoting_as_eager(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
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
