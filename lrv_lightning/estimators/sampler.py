"""An estimator on untrained points."""

import torch
from torch import Tensor

from lrv_lightning.estimators.base import Estimator
from lrv_lightning.sampling import seeds
from lrv_lightning.sampling.design import Design, PointSet

_NUMBERS_AT_ONCE = 1 << 21


class Sampler:
    """Draws sample tensors for `estimator`. The `key` names the scramble."""

    def __init__(self, estimator: Estimator, design: Design, *key: int | str) -> None:
        self.estimator, self.design = estimator, design
        self.generator = seeds.generator(estimator.backend.device, *key)
        self._sets = [
            PointSet(design, term.count, shape, estimator.backend, self.generator)
            for term, shape in zip(estimator.parts, estimator.noise_shapes, strict=True)
        ]

    def samples(self, generator: torch.Generator | None = None) -> Tensor:
        normals = [points(generator or self.generator) for points in self._sets]
        return self.estimator.join([self.estimator.from_normals(block) for block in normals])

    def shared(self, params: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Values (batch, k) on one fresh set of points."""
        return self.estimator.bind(self.samples(generator))(params)

    def separate(self, params: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Values (batch, k) on a fresh set for each contract."""
        estimator, values = self.estimator, list[list[float]]()
        for part in params.split(max(_NUMBERS_AT_ONCE // estimator.numbers, 1)):
            normals = [points.many(len(part), generator or self.generator) for points in self._sets]
            # Small tensors kept between the large ones would fragment the heap by gigabytes.
            values += estimator.each(part, [estimator.from_normals(x) for x in normals]).tolist()
        return params.new_tensor(values)
