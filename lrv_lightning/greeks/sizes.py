"""The size of a Greek, or of its error, over many contracts."""

import math

import torch
from torch import Tensor

from lrv_lightning.truth.values import MARGIN


def root_mean_square(values: Tensor, weights: Tensor | None = None) -> float:
    """Returns that of the rows of `values` (contracts, k) that are numbers."""
    return math.sqrt(weighted_mean(values.square().sum(1), weights))


def weighted_mean(values: Tensor, weights: Tensor | None) -> float:
    """Returns that of the `values` (contracts,) that are numbers, or 0 if none is."""
    is_known = values.isfinite()
    weights = torch.ones_like(values) if weights is None else weights
    if not is_known.any():
        return 0.0
    return float((weights * values)[is_known].sum() / weights[is_known].sum())


def denoised(distance: float, noise: float, resolution: float = 1 / MARGIN) -> float:
    """Takes the reference's own noise out of a root mean square distance from it.

    What is left cannot be told from 0 below `resolution` times that noise, and tends to that.
    """
    excess, floor = distance**2 - noise**2, (resolution * noise) ** 2
    return math.sqrt((excess + math.hypot(excess, 2 * floor)) / 2)
