"""Small pieces that payoffs share."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor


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
