"""Corrections that bring the moments of a point set (samples, coordinates) nearer the normal's."""

import math

import torch
from torch import Tensor

from lrv_lightning.kernels import threads


def cell_means(points: Tensor) -> Tensor:
    """Replaces each coordinate, by rank, with the means of equally likely cells of the normal."""
    count = len(points)
    levels = torch.arange(count + 1, dtype=torch.float64, device=points.device) / count
    density = torch.exp(-torch.special.ndtri(levels).square() / 2) / math.sqrt(math.tau)
    means = (-count * density.diff()).to(points.dtype)[:, None].expand_as(points)
    return torch.empty_like(points).scatter_(0, points.argsort(dim=0, stable=True), means)


def whiten(points: Tensor) -> Tensor:
    """Returns the points with the identity as second moments.

    They must outnumber the coordinates.
    """
    with threads.single():
        wide = points.double()
        factor, _ = torch.linalg.cholesky_ex(wide.T @ wide / len(points))  # a check would wait
        white = torch.linalg.solve_triangular(factor.T, wide, upper=True, left=False)
    return white.to(points.dtype)
