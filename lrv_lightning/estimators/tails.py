"""How much of an expectation lies where no simulation reaches.

A standard error knows only the samples that were drawn. At a vol of 300% over ten years, nearly
all of a call's value is in paths that never are, and the simulation gives 0 with no spread.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from lrv_lightning.estimators import Mean

_RADII = range(5, 17)  # standard deviations
_FAR_RADII = [2**n for n in range(3, 15)]
_MOST_AXES = 16


def unseen_value(payoff: Mean, params: Tensor) -> Tensor:
    """Estimates each contract's payoff far out along some directions, times its chance."""
    backend = payoff.backend
    directions = _directions(payoff.product.noise_shape).to(backend.device, backend.dtype)

    def sizes(radii: Iterable[int]) -> Tensor:
        """Takes a side at a time, since a forward's two tails would cancel."""
        sides = [
            [payoff.compiled.kernels[0].bind(x * directions)(params) for x in (r, -r)]
            for r in radii
        ]
        return torch.cat([up.abs() + down.abs() for up, down in sides], 1)

    chances = params.new_tensor([math.erfc(radius / math.sqrt(2)) / 2 for radius in _RADII])
    masses = sizes(_RADII) * len(directions) * chances
    is_finite = masses.isfinite()
    next_is_finite = torch.cat([is_finite[:, 1:], torch.zeros_like(is_finite[:, :1])], 1)
    is_last = is_finite & ~next_is_finite
    is_rising = (masses[:, 1:] > masses[:, :-1]) & (masses[:, :-1] > 0)
    has_no_peak = (is_rising & is_last[:, 1:]).any(1)
    far = sizes(_FAR_RADII)
    leaps = ((far[:, :-2] == 0) & far[:, 2:].isinf()).any(1)  # from nothing to an overflow
    return masses.nan_to_num(0, 0).amax(1).masked_fill(has_no_peak | leaps, math.inf)


def _directions(shape: tuple[int, ...]) -> Tensor:
    """Returns unit vectors: all coordinates alike, and each asset's steps alike."""
    axes = shape[-1] if shape else 1
    single = torch.eye(axes if axes <= _MOST_AXES else 0, axes, device="cpu")
    rows = torch.cat([single.new_ones(1, axes), single]).repeat(1, math.prod(shape) // axes)
    return rows / rows.norm(dim=1, keepdim=True)
