"""Small functions, curves and tables that payoffs share."""

import math
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.graph import Untraceable
from lrv_lightning.core.errors import LrvError


def root(x: Tensor) -> Tensor:
    """Returns a square root that is positive, with a finite slope, at zero and below."""
    return x.clamp(min=1e-24).sqrt()


def normal_cdf(x: Tensor) -> Tensor:
    """Computes it through `erfc`, which keeps its digits in the far left tail."""
    return torch.erfc(x * -math.sqrt(0.5)) / 2


def uniform(w: Tensor) -> Tensor:
    """Returns standard normals `w`, of any shape, as uniforms. They never round up to 1.

    >>> uniform(torch.tensor([-1.0, 0.0]))
    tensor([0.1587, 0.5000])
    """
    return normal_cdf(w) * (1 - torch.finfo(w.dtype).eps / 2)


def black_call(forward: Tensor, strike: Tensor, deviation: Tensor) -> Tensor:
    """Returns `E[(F - strike)+]` for a lognormal `F` whose logarithm has this deviation."""
    upper = torch.log(forward / strike) / deviation + deviation / 2
    return forward * normal_cdf(upper) - strike * normal_cdf(upper - deviation)


def quadrature(nodes: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Returns Gauss-Legendre nodes and weights on 0..1."""
    points, weights = _legendre(nodes)
    return like.new_tensor((points + 1) / 2), like.new_tensor(weights / 2)


_legendre = cache(np.polynomial.legendre.leggauss)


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
        return not flags.all()
    return False
