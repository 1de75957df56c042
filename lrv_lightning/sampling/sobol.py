"""Standard normal points from Sobol sequences.

They are the points of `scipy.stats.qmc.Sobol`, digit for digit. They are made here, from PyTorch's
copy of Joe and Kuo's direction numbers, since importing `scipy.stats` takes most of a second.
"""

import math
from functools import lru_cache

import numpy as np
import numpy.random  # now, since a child that was forked during its lazy import would hang
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from lrv_lightning.errors import LrvError
from lrv_lightning.kernels import send

MOST_DIMENSIONS = SobolEngine.MAXDIM
_BITS = SobolEngine.MAXBIT
_MOST_KEPT = 1 << 19  # numbers of one set
_PLACE_VALUES = 2 ** np.arange(_BITS - 1, -1, -1, dtype=np.uint32)  # the leading digit comes first


class SobolSet:
    """The set is the first `count` points, scrambled by `generator`.

    With no generator it is the plain sequence, which leaves out the origin.
    """

    def __init__(
        self, count: int, dimensions: int, device: torch.device, generator: torch.Generator | None
    ) -> None:
        if dimensions > MOST_DIMENSIONS:
            raise LrvError(
                f"one sample has {dimensions:,} coordinates, and Sobol points end at "
                f"{MOST_DIMENSIONS:,}: use init=random reference=mc."
            )
        if generator is None:
            digits = _plain_digits(count, dimensions)
        else:
            make = _recent_digits if count * dimensions <= _MOST_KEPT else _scrambled_digits
            digits = make(count, dimensions, int(_integers((), generator)))
        self._digits = torch.from_numpy(digits.view(np.int32)).to(device)

    def normals(self, dtype: torch.dtype, generator: torch.Generator | None) -> Tensor:
        """Returns (count, dimensions).

        A generator shifts the digits anew, so that means are unbiased.
        """
        digits = self._digits
        if generator is not None:
            digits = digits ^ send(_integers(digits.shape[1:], generator), digits.device)
        # Middles of cells that the dtype holds exactly, so never 0 or 1.
        bits = _BITS if dtype == torch.float64 else 23
        cells = (digits >> (_BITS - bits)).to(dtype)
        return cells.mul_(2.0 ** (1 - bits)).add_(2.0**-bits - 1).erfinv_().mul_(math.sqrt(2))


def _plain_digits(count: int, dimensions: int) -> np.ndarray:
    """Returns the points after the origin, in their natural order.

    The usual order, by Gray code, would leave a worse last point.
    """
    points = np.zeros((1, dimensions), np.uint32)
    for direction in _direction_numbers(dimensions)[: count.bit_length()]:
        points = np.concatenate([points, points ^ direction])
    return points[1 : count + 1]


def _scrambled_digits(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Returns points in Gray code order, under Matousek's linear scramble and a digital shift."""
    (random,) = np.random.default_rng(seed).spawn(1)
    shift = random.integers(2, size=(dimensions, _BITS), dtype=np.uint32) @ _PLACE_VALUES[::-1]
    matrices = random.integers(2, size=(dimensions, _BITS, _BITS), dtype=np.uint32)
    lower_triangular = np.tril(matrices, -1) + np.eye(_BITS, dtype=np.uint32)
    columns = _PLACE_VALUES @ lower_triangular

    points = np.empty((count, dimensions), np.uint32)
    points[0] = shift
    for level, direction in enumerate(_direction_numbers(dimensions)[: (count - 1).bit_length()]):
        has_digit = (direction[:, None] & _PLACE_VALUES) != 0
        scrambled = np.bitwise_xor.reduce(columns * has_digit, axis=1)
        # In Gray code, the next 2^level points mirror all earlier ones.
        earlier, later = points[: 2**level], points[2**level : 2 ** (level + 1)]
        later[:] = earlier[::-1][: len(later)] ^ scrambled
    return points


_recent_digits = lru_cache(16)(_scrambled_digits)  # the designs of a trial share their scrambles


@lru_cache(8)
def _direction_numbers(dimensions: int) -> np.ndarray:
    """Returns (bits, dimensions)."""
    return SobolEngine(dimensions).sobolstate.numpy().T.astype(np.uint32)


def _integers(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randint(2**_BITS, shape, generator=generator, device="cpu", dtype=torch.int32)
