"""Standard normal points from Sobol sequences."""

import math
from functools import cache, lru_cache, partial
from importlib import metadata

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.kernels import compiling
from lrv_lightning.kernels.llvm.cache import cached

MOST_DIMENSIONS = 21_201  # of SciPy's direction numbers
_BITS, _FEW = 30, 16
_MOST_KEPT = 1 << 19  # numbers of one set


class SobolSet:
    """It is the first `count` points, scrambled by `generator`.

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
        seed = None if generator is None else int(_integers((), generator))
        make = partial(_digits, count, dimensions, seed)
        if count > _FEW:
            is_small = count * dimensions <= _MOST_KEPT
            digits = _recent_digits(count, dimensions, seed) if is_small else make()
        else:  # Greeks probe the payoff on so few, and need not wait for SciPy's import
            key = f"sobol-{count}-{dimensions}-{seed}-{_scipy_version()}"
            stored = bytearray(cached(key, lambda: make().numpy().tobytes()))
            digits = torch.frombuffer(stored, dtype=torch.int32).reshape(count, dimensions)
        self._digits = digits.to(device)

    def normals(self, dtype: torch.dtype, generator: torch.Generator | None) -> Tensor:
        """Returns (count, dimensions).

        A generator shifts the digits anew, so that means are unbiased.
        """
        digits = self._digits
        if generator is not None:
            digits = digits ^ _integers(digits.shape[1:], generator)
        # Middles of cells that the dtype holds exactly, so never 0 or 1.
        bits = _BITS if dtype == torch.float64 else 23
        cells = (digits >> (_BITS - bits)).to(dtype)
        return cells.mul_(2.0 ** (1 - bits)).add_(2.0**-bits - 1).erfinv_().mul_(math.sqrt(2))


def _digits(count: int, dimensions: int, seed: int | None) -> Tensor:
    with compiling.LOCK:  # a child that was forked during an import would wait for it for ever
        from scipy.stats import qmc  # it takes a second, and a price alone never needs it

    engine = qmc.Sobol(dimensions, scramble=seed is not None, bits=_BITS, rng=seed)
    if seed is None:  # SciPy counts in Gray code, which leaves a worse last point
        points = torch.from_numpy(engine.random_base2(count.bit_length()))
        order = torch.arange(len(points), device="cpu")
        points = points[(order ^ (order >> 1)).argsort()[1 : count + 1]]
    else:  # the first is drawn alone, as SciPy warns of counts that are no power of two
        points = torch.cat([torch.from_numpy(engine.random(n)) for n in (1, count - 1)])
    return points.mul_(2**_BITS).to(torch.int32)


_recent_digits = lru_cache(maxsize=16)(_digits)  # the designs of a trial share their scrambles


@cache
def _scipy_version() -> str:
    with compiling.LOCK:
        return metadata.version("scipy")


def _integers(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    device = generator.device
    return torch.randint(2**_BITS, shape, generator=generator, device=device, dtype=torch.int32)
