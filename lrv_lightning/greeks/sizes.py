"""The size of a Greek, or of its error, over many contracts."""

import math

from torch import Tensor

from lrv_lightning.truth.values import MARGIN


def root_mean_square(values: Tensor) -> float:
    """Returns that of the rows of `values` (contracts, k) that are numbers."""
    rows = values[values.isfinite().all(1)]
    return math.sqrt(float(rows.square().sum(1).mean())) if len(rows) else 0.0


def denoised(distance: float, noise: float) -> float:
    """Takes the reference's own noise out of a root mean square distance from it.

    What is left cannot be told from 0 below a fraction of that noise, and tends to that fraction.
    """
    excess, floor = distance**2 - noise**2, (noise / MARGIN) ** 2
    return math.sqrt((excess + math.hypot(excess, 2 * floor)) / 2)
