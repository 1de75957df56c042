"""Ways to lay out a set of standard normal points."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Literal

import torch
from torch import Tensor

from lrv_lightning.kernels import Backend
from lrv_lightning.sampling import seeds
from lrv_lightning.sampling.moments import cell_means, whiten
from lrv_lightning.sampling.rotations import ROTATIONS
from lrv_lightning.sampling.sobol import SobolSet

Finish = Literal["plain", "cell means", "antithetic", "matched"]
FINISHES: tuple[Finish, ...] = ("plain", "cell means", "antithetic", "matched")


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
