"""The trivariate normal distribution function, by Plackett's identity (Biometrika 41, 1954)."""

import math

import torch
from torch import Tensor

from lrv_lightning.maths.functions import normal_cdf, quadrature, root

_NODES = 48


def trivariate_cdf(upper: Tensor, correlation: Tensor) -> Tensor:
    """Returns `P(X < upper)` for `upper` (..., 3) and `correlation` (..., 3, 3).

    Starts from independence and integrates the derivative along `t * correlation`. The nodes
    crowd towards t = 1, where a nearly singular matrix makes the integrand steep.
    """
    node, weight = quadrature(_NODES, upper)
    t, weight = 1 - node**4, 4 * node**3 * weight
    upper = upper.clamp(-40, 40)
    correlation = correlation.clamp(-1, 1)
    result = normal_cdf(upper).prod(-1)
    for i, j, k in ((0, 1, 2), (0, 2, 1), (1, 2, 0)):
        a, b, c = (upper[..., n, None] for n in (i, j, k))
        ab, ac, bc = (correlation[..., m, n, None] * t for m, n in ((i, j), (i, k), (j, k)))
        free = (1 - ab * ab).clamp(min=1e-16)
        b_alone, c_on_b = b - ab * a, bc - ab * ac
        density = torch.exp(-(a * a + b_alone * b_alone / free) / 2) / (math.tau * free.sqrt())
        mean = ac * a + c_on_b * b_alone / free
        variance = 1 - ac * ac - c_on_b * c_on_b / free
        slope = density * normal_cdf((c - mean) / root(variance))
        result = result + correlation[..., i, j] * (slope * weight).sum(-1)
    return result
