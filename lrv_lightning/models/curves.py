"""Curves of continuous zero rates, linear between their tenors and flat beyond."""

import math
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Parameters
from lrv_lightning.domain.functions import interpolate


def checked_tenors(tenors: Any) -> list[float]:
    """Returns the tenors as a list, or refuses them."""
    given = tenors.tolist() if hasattr(tenors, "tolist") else tenors
    are_numbers = isinstance(given, Sequence) and all(isinstance(x, Real) for x in given)
    if not (are_numbers and given and all(a < b for a, b in pairwise([0, *given, math.inf]))):
        raise LrvError(
            f"model.tenors={tenors} is not allowed: give rising years above 0, as [0.5,1,2,5]."
        )
    return [float(x) for x in given]


def integrated_rate(p: Parameters, tenors: Sequence[float] | None, times: Tensor) -> Tensor:
    """Returns minus the logarithm of the discount factors: on the curve, or at the flat `rate`."""
    return times * (p.rate if tenors is None else interpolate(times, tenors, p.zero))


def decayed_time(speed: Tensor, time: Tensor) -> Tensor:
    """Returns `(1 - exp(-speed time)) / speed`, with its value and slope right at a speed of 0."""
    exponent = (speed * time).double() + 1e-9
    return time * (-torch.expm1(-exponent) / exponent).to(time.dtype)
