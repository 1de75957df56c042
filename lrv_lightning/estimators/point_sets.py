"""Ways to lay out a set of standard normal points."""

import math
from collections import deque
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from typing import Literal

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from lrv_lightning.compiler.backends import Backend, send, threads
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import seeds

MOST_DIMENSIONS = qmc.Sobol.MAXDIM
_BITS = 30
_MOST_KEPT = 1 << 19  # numbers of one set

Finish = Literal["plain", "cell means", "antithetic", "matched"]
FINISHES: tuple[Finish, ...] = ("plain", "cell means", "antithetic", "matched")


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
        self._digits = torch.from_numpy(digits).to(device)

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
    points = qmc.Sobol(dimensions, scramble=False).random_base2(count.bit_length())
    places = np.arange(len(points))
    return _as_digits(points[np.argsort(places ^ places >> 1)[1 : count + 1]])


def _scrambled_digits(count: int, dimensions: int, seed: int) -> np.ndarray:
    sequence = qmc.Sobol(dimensions, bits=_BITS, rng=seed)
    return _as_digits(sequence.random_base2((count - 1).bit_length())[:count])


def _as_digits(points: np.ndarray) -> np.ndarray:
    return (points * 2**_BITS).astype(np.int32)


_recent_digits = lru_cache(16)(_scrambled_digits)  # the designs of a trial share their scrambles


def _integers(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randint(2**_BITS, shape, generator=generator, device="cpu", dtype=torch.int32)


@cache
def bridge(steps: int) -> Tensor:
    """Returns the Brownian bridge: first the end of the path, then its middle, and so on."""
    matrix = torch.zeros(steps, steps, dtype=torch.float64, device="cpu")
    matrix[:, 0] = 1
    spans, column = deque([(0, steps)]), 1
    while spans:
        start, end = spans.popleft()
        if end - start > 1:
            middle = (start + end) // 2
            matrix[start:middle, column] = 1 / (middle - start)
            matrix[middle:end, column] = -1 / (end - middle)
            spans += [(start, middle), (middle, end)]
            column += 1
    return matrix / matrix.norm(dim=0)


@cache
def components(steps: int) -> Tensor:
    """Returns the principal components of a random walk, whose increments are cosines."""
    odd = 2 * torch.arange(steps, dtype=torch.float64, device="cpu") + 1
    return torch.cos(odd[:, None] * odd * math.pi / (4 * steps + 2)) * 2 / math.sqrt(2 * steps + 1)


# Each is a matrix (steps, steps) from independent normals to the normalised increments of a path.
# It spends the first, best Sobol coordinates on the largest movements.
ROTATIONS = {"bridge": bridge, "components": components}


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


@dataclass(frozen=True)
class Design:
    """A design is a source of points, a rotation along the noise's first axis, and a finish.

    `matched` is antithetic with the covariance made exact, where there are pairs enough.
    """

    source: Literal["random", "sobol", "unscrambled sobol"] = "random"
    rotation: str | None = None
    finish: Finish = "plain"

    def __str__(self) -> str:
        return ", ".join(x for x in (self.source, self.rotation, self.finish) if x and x != "plain")


def sobol_designs(steps: int, finishes: tuple[Finish, ...] = FINISHES) -> list[Design]:
    """Returns the candidates for noise whose first axis has this length. It need not be time."""
    rotations = [None, *ROTATIONS] if steps > 1 else [None]
    return [Design("sobol", *choice) for choice in product(rotations, finishes)]


class PointSet:
    """Each call gives a fresh set of `count` points of a design, as (count, coordinates)."""

    def __init__(
        self,
        design: Design,
        count: int,
        shape: tuple[int, ...],
        backend: Backend,
        scramble: torch.Generator,
    ) -> None:
        self._design, self._count, self._backend = design, count, backend
        self._mirrored = design.finish in ("antithetic", "matched")
        self._size = (-(-count // 2) if self._mirrored else count, math.prod(shape))
        self._sobol = self._rotation = None
        if design.source != "random":
            generator = scramble if design.source == "sobol" else None
            self._sobol = SobolSet(*self._size, backend.device, generator)
        if design.rotation and shape:
            self._rotation = ROTATIONS[design.rotation](shape[0]).to(backend.device, backend.dtype)

    def __call__(self, generator: torch.Generator) -> Tensor:
        if self._sobol is None:
            return self.many(1, generator)[0]
        shift = generator if self._design.source == "sobol" else None
        points = self._sobol.normals(self._backend.dtype, shift)
        if self._design.finish == "cell means":
            points = cell_means(points)
        if self._design.finish == "matched" and self._size[0] > self._size[1]:
            points = whiten(points)
        if self._rotation is not None:
            paths = points.unflatten(1, (len(self._rotation), -1))
            points = (paths.mT.flatten(0, 1) @ self._rotation.T).unflatten(0, (len(points), -1))
            points = points.mT.flatten(1)
        return self._mirror(points)

    def many(self, sets: int, generator: torch.Generator) -> Tensor:
        """Returns independent sets: (sets, count, coordinates)."""
        if self._sobol is not None:
            return torch.stack([self(generator) for _ in range(sets)])
        points = seeds.normals((sets, *self._size), generator, self._backend.device, torch.float32)
        return self._mirror(points.to(self._backend.dtype))

    def _mirror(self, points: Tensor) -> Tensor:
        return torch.cat([points, -points], -2)[..., : self._count, :] if self._mirrored else points
