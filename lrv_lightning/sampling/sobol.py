"""Standard normal points from Sobol sequences."""

import math

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError

MOST_DIMENSIONS = 21_201  # of SciPy's direction numbers
_BITS = 30


class SobolSet:
    """The first `count` points, scrambled by `generator`.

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
        from scipy.stats import qmc  # it takes a second, and a price alone never needs it

        seed = None if generator is None else int(_integers((), generator))
        engine = qmc.Sobol(dimensions, scramble=seed is not None, bits=_BITS, rng=seed)
        if seed is None:  # SciPy counts in Gray code, which leaves a worse last point
            points = torch.from_numpy(engine.random_base2(count.bit_length()))
            order = torch.arange(len(points), device="cpu")
            points = points[(order ^ (order >> 1)).argsort()[1 : count + 1]]
        else:  # the first is drawn alone, as SciPy warns of counts that are no power of two
            points = torch.cat([torch.from_numpy(engine.random(n)) for n in (1, count - 1)])
        self._digits = points.mul_(2**_BITS).to(device, torch.int32)

    def normals(self, dtype: torch.dtype, generator: torch.Generator | None) -> Tensor:
        """(count, dimensions). A generator shifts the digits anew, so that means are unbiased."""
        digits = self._digits
        if generator is not None:
            digits = digits ^ _integers(digits.shape[1:], generator)
        # Middles of cells that the dtype holds exactly, so never 0 or 1.
        bits = _BITS if dtype == torch.float64 else 23
        cells = (digits >> (_BITS - bits)).to(dtype)
        return cells.mul_(2.0 ** (1 - bits)).add_(2.0**-bits - 1).erfinv_().mul_(math.sqrt(2))


def _integers(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    device = generator.device
    return torch.randint(2**_BITS, shape, generator=generator, device=device, dtype=torch.int32)
