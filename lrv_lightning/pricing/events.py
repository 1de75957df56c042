"""The chances of what may happen to a trade, by plain simulation of its true paths."""

import copy

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.progress import row_bar
from lrv_lightning.domain import seeds
from lrv_lightning.estimators.point_sets import Design, PointSet
from lrv_lightning.products import Product
from lrv_lightning.products.paths.product import PathProduct

_SETS, _POINTS, _ROWS_AT_ONCE = 8, 2048, 64


def require_events(product: Product) -> PathProduct:
    if not isinstance(product, PathProduct) or type(product).events is PathProduct.events:
        raise LrvError(f"--events is for a note, and this is {product.title}: leave it out.")
    return product


class Events:
    """They are under the pricing measure. A chance has a standard error of 0.004 at most."""

    def __init__(self, product: Product, backend: Backend) -> None:
        true = require_events(product).finer().with_exercise_rule(product.exercise_rule)
        self._backend, self._shape, self._names = backend, true.noise_shape, list[str]()

        def on_path(contract: Tensor, states: Tensor) -> Tensor:
            p = true.domain.view(contract)
            events = true.events(copy.copy(p), true.scheme.path(p, states))
            self._names = list(events)
            return torch.stack([x.to(states.dtype) for x in events.values()])

        def unrolled(contract: Tensor, sample: Tensor) -> Tensor:
            p, w = true.domain.view(contract), sample.reshape(true.noise_shape)
            return on_path(contract, true.scheme.unrolled(p, w))

        recurrence = true.recurrence(true.domain, on_path)
        self._kernel = backend.looped(recurrence, unrolled, true.domain.centre)

    def __call__(self, params: Tensor) -> dict[str, Tensor]:
        """Returns (batch, 1) by the name of each event."""
        means = params.new_zeros(len(params), len(self._names))
        design = Design("sobol")
        points = PointSet(design, _POINTS, self._shape, self._backend, seeds.generator("events"))
        with row_bar("Simulating events", _SETS * len(params), unit="estimates") as bar:
            for number in range(_SETS if len(params) else 0):
                mean = self._kernel.bind(points(seeds.generator("events", number)))
                for rows in torch.arange(len(params)).split(_ROWS_AT_ONCE):
                    means[rows] += mean(params[rows]) / _SETS
                    bar.update(len(rows))
        return dict(zip(self._names, means.split(1, 1), strict=True))
