"""Curves and tables, for payoffs."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.graph.nodes import Untraceable


def interpolate(x: Any, xs: Any, ys: Any) -> Tensor:
    """Returns the line through the points `(xs, ys)` at `x`, flat beyond the ends. `xs` must rise.

    `x` has any shape, `xs` is (n,) and `ys` (n, ...). Each may be a list, an array or a tensor,
    and may depend on the contract. For a surface, interpolate a row of its table first.

    >>> interpolate(torch.tensor([0.5, 1.5, 9.0]), [1, 2], [0.02, 0.03])
    tensor([0.0200, 0.0250, 0.0300])
    """
    x = torch.as_tensor(x)
    x = x if x.is_floating_point() else x.float()
    xs, ys = (as_tensor(values).to(x) for values in (xs, ys))
    if xs.ndim != 1 or not len(xs) or ys.shape[:1] != xs.shape:
        raise LrvError(
            f"interpolate got xs of shape {tuple(xs.shape)} and ys of shape {tuple(ys.shape)}: "
            "give a vector of xs, and one value or row of ys for each."
        )
    gaps = xs[1:] - xs[:-1]
    if _is_known_false(gaps > 0):
        raise LrvError(
            f"interpolate needs rising xs, not {xs.tolist()}: sort them, with no repeat."
        )
    result = ys[0].expand(x.shape + ys.shape[1:])
    for start, gap, rise in zip(
        xs, gaps.where(gaps > 0, torch.nan), ys[1:] - ys[:-1], strict=False
    ):
        covered = (x - start).relu().clamp(max=gap)
        result = result + covered.reshape(x.shape + (1,) * rise.ndim) * (rise / gap)
    return result


def as_tensor(values: Any) -> Tensor:
    """Returns a number, an array, or a list of numbers and tensors, as one tensor."""
    if isinstance(values, list | tuple) and any(
        isinstance(x, Tensor | list | tuple) for x in values
    ):
        return torch.stack([as_tensor(x).double() for x in values])
    if isinstance(values, Tensor):
        return values
    return torch.tensor(
        values.tolist() if hasattr(values, "tolist") else values, dtype=torch.float64
    )


def _is_known_false(flags: Tensor) -> bool:
    """A table that depends on the contract has no values yet. If it falls, the result is NaN."""
    with suppress(RuntimeError, Untraceable):
        return not torch.compiler.is_compiling() and not flags.all()
    return False
