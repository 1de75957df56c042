"""An estimator on untrained points."""

import torch
from torch import Tensor

from lrv_lightning.estimators.base import Estimator
from lrv_lightning.sampling import seeds
from lrv_lightning.sampling.design import Design, PointSet

_NUMBERS_AT_ONCE = 1 << 21


class Sampler:
    """A sampler draws sample tensors for `estimator`. The `key` names the scramble."""

    def __init__(self, estimator: Estimator, design: Design, *key: int | str) -> None:
        self.estimator, self.design = estimator, design
        self.generator = seeds.generator(*key)
        self._sets = [
            PointSet(design, term.count, term.noise_shape, estimator.backend, self.generator)
            for term in estimator.layout.terms
        ]

    def samples(self, generator: torch.Generator | None = None) -> Tensor:
        normals = [points(generator or self.generator) for points in self._sets]
        return self.estimator.layout.join(self.estimator.layout.from_normals(normals))

    def shared(self, params: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Returns values (batch, k) on one fresh set of points."""
        return self.estimator.compiled.bind(self.samples(generator))(params)

    def separate(self, params: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Returns values (batch, k) on a fresh set for each contract."""
        estimator, values = self.estimator, None
        at_once = max(_NUMBERS_AT_ONCE // estimator.layout.numbers, 1)
        for start in range(0, len(params), at_once):
            part = params[start : start + at_once]
            normals = [points.many(len(part), generator or self.generator) for points in self._sets]
            found = estimator.compiled.each(part, estimator.layout.from_normals(normals))
            # Small tensors kept between the large ones would fragment the heap by gigabytes.
            if values is None:
                values = found.new_empty(len(params), found.shape[1])
            values[start : start + at_once] = found
        assert values is not None
        return values
