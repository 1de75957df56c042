"""The trivariate normal distribution function, by Plackett's identity (Biometrika 41, 1954)."""

import math

import torch
from torch import Tensor

from lrv_lightning.domain.functions import normal_cdf, quadrature, root

# Either rule is right to a few 1e-9. Most matrices have a determinant that allows the quicker.
_NODES_IF_REGULAR, _NODES_IF_NEARLY_SINGULAR = 20, 48
_LEAST_REGULAR_DETERMINANT = 0.03


def trivariate_cdf(upper: Tensor, correlation: Tensor) -> Tensor:
    """Returns `P(X < upper)` for `upper` (..., 3) and `correlation` (..., 3, 3)."""
    upper = upper.clamp(-40, 40)
    correlation = correlation.clamp(-1, 1)
    r12, r13, r23 = correlation[..., 0, 1], correlation[..., 0, 2], correlation[..., 1, 2]
    determinant = 1 - r12**2 - r13**2 - r23**2 + 2 * r12 * r13 * r23
    is_regular = determinant > _LEAST_REGULAR_DETERMINANT
    result = torch.empty_like(determinant)
    for rows, nodes, crowding in (
        (is_regular, _NODES_IF_REGULAR, 2),
        (~is_regular, _NODES_IF_NEARLY_SINGULAR, 4),
    ):
        result[rows] = _by_quadrature(upper[rows], correlation[rows], nodes, crowding)
    return result


def _by_quadrature(upper: Tensor, correlation: Tensor, nodes: int, crowding: int) -> Tensor:
    """Starts from independence and integrates the derivative along `t * correlation`.

    The nodes crowd towards t = 1, where a nearly singular matrix makes the integrand steep.
    """
    node, weight = quadrature(nodes, upper)
    t, weight = 1 - node**crowding, crowding * node ** (crowding - 1) * weight

    # The derivative has a term for each pair (a, b): their density, times the chance of the third.
    first, second, third = [0, 0, 1], [1, 2, 2], [2, 1, 0]
    a, b, c = (upper[:, i, None] for i in (first, second, third))
    ab = correlation[:, first, second, None] * t
    ac = correlation[:, first, third, None] * t
    bc = correlation[:, second, third, None] * t

    b_variance = (1 - ab * ab).clamp(min=1e-16)  # given a
    b_residual, covariance = b - ab * a, bc - ab * ac
    precision = 1 / b_variance
    density = torch.exp((a * a + b_residual * b_residual * precision) * -0.5) * precision.sqrt()
    regression = covariance * precision
    c_mean = ac * a + regression * b_residual  # given a and b
    c_variance = 1 - ac * ac - regression * covariance
    terms = density * normal_cdf((c - c_mean) / root(c_variance))
    integrals = (terms * weight).sum(2) / math.tau
    return normal_cdf(upper).prod(1) + (correlation[:, first, second] * integrals).sum(1)
