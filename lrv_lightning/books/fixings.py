"""Spots that come with their initial fixings, for a pricer that takes them in percent."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from torch import Tensor

Values = TypeVar("Values", np.ndarray, Tensor)


def faults_of(fixings: Mapping[str, np.ndarray]) -> dict[int, str]:
    """Words the rows whose fixing, given by spot, is missing or not positive."""
    return {
        row: f"the initial fixing of {spot} is missing or not a positive number"
        for spot, values in fixings.items()
        for row in np.flatnonzero(~(np.isfinite(values) & (values > 0))).tolist()
    }


def per_typed_spot(name: str, greek: Values, fixings: Mapping[str, np.ndarray]) -> Values:
    """Returns a Greek (batch, k) in the spot as it was typed, from the one in its percent."""
    order, _, spot = name.removeprefix("reference_").removeprefix("error_").partition("_")
    if spot not in fixings:
        return greek
    with np.errstate(divide="ignore"):
        factor = (100 / fixings[spot][:, None]) ** (2 if order == "d2" else 1)
    return greek * (greek.new_tensor(factor) if isinstance(greek, Tensor) else factor)
