"""What the graph of a payoff says of its price: where it jumps or bends, and how sharply."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.graph import Node, Trace, Untraceable, rewritten
from lrv_lightning.compiler.passes.arithmetic import widened
from lrv_lightning.compiler.passes.decisions import (
    landmarks,
    margin_spreads,
    nearest_decisions,
    regions,
)
from lrv_lightning.core.caching import cached_property
from lrv_lightning.domain import Domain, seeds
from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.means import Mean
from lrv_lightning.estimators.point_sets import Design, PointSet
from lrv_lightning.estimators.terms import Function
from lrv_lightning.products import Product

_NUDGE, _LEAST_NUDGE = 1e-6, 1e-10  # of a parameter, which float32 still feels, and of its range
NO_NOISE = 1e-9
REACHES = (1, -1, 4, -4)  # in nudges
_PROBES, _RANGE_PROBES = 256, 32
_ROUNDING, _AGREEMENT = 1e-14, 1e-3


@dataclass(frozen=True)
class Sides:
    """The tiniest bumps to either side show this much of one derivative."""

    exists: Tensor  # from inside on the edge of the box, and else from each valid side
    is_under_root: Tensor  # so the slopes of single samples miss a part of the mean's
    slope: Tensor  # these two are true where no noise is left
    curvature: Tensor


class Kinks:
    """This class compiles probes of the payoff's graph. With no `backend` or graph it has none."""

    PROBES = ("region", "landmarks", "wide_value", "spreads")

    def __init__(self, product: Product, backend: Backend | None = None) -> None:
        self._product, self._domain, self._backend = product, product.domain, backend
        self._kernels: dict[str, Function] = {}

    @classmethod
    def of(cls, estimator: Estimator) -> "Kinks":
        return cls(estimator.product, estimator.backend if estimator.estimates_price else None)

    @property
    def are_known(self) -> bool:
        return self._graph is not None

    @cached_property
    def outputs(self) -> dict[str, int]:
        """Each probe gives so many numbers."""
        if self._graph is None:
            return {}
        spreads = 3 * len(nearest_decisions(self._graph))
        return dict(zip(self.PROBES, (1, 2, 1, spreads), strict=True))

    def probe(self, name: str, params: Tensor) -> Tensor:
        if name not in self._kernels:
            assert self._backend
            graph, points = self.probed(name)
            self._kernels[name] = replace(self._backend, dtype=points.dtype).run(graph).bind(points)
        return self._kernels[name](params)

    @cached_property
    def _graph(self) -> Trace | None:
        if not (self._backend and Mean.suits(self._product)):
            return None
        try:
            return Mean(self._product.unsmoothed(), 1, self._backend).graph()
        except Untraceable:
            return None

    def probed(self, name: str) -> tuple[Trace, Tensor]:
        """Returns a graph, with points whose first two moments are exact if there are enough."""
        assert self._graph and self._backend
        makers: dict[str, tuple[Callable[[Trace], Trace], int]] = {
            "region": (lambda x: regions(widened(x)), 1),
            "landmarks": (lambda x: landmarks(widened(x)), 1),
            "wide_value": (widened, max(_PROBES, 4 * len(self._graph.sample))),
            "spreads": (lambda x: margin_spreads(rewritten(x, Node.on)), _RANGE_PROBES),
        }
        make, count = makers[name]
        graph = make(self._graph)
        backend = replace(self._backend.on_cpu, dtype=getattr(torch, f"float{graph.graph.bits}"))
        generator = seeds.generator("kinks")
        design = Design("sobol", finish="matched")
        return graph, PointSet(design, count, (len(graph.sample),), backend, generator)(generator)


def nudges(domain: Domain, params: Tensor, shuffled: bool = False) -> Tensor:
    """Returns the tiniest bumps.

    Taken all at once, `shuffled` ones part any two parameters that tie.
    """
    factors = [0.0] * len(domain.names)  # a choice or a count is never bumped
    for i in domain.continuous:
        factors[i] = 1.5 + math.sin(i) / 2 if shuffled else 1.0
    sizes = _NUDGE * params.abs() + _LEAST_NUDGE * params.new_tensor(domain.width)
    return sizes * params.new_tensor(factors)


def one_sided(
    changes: Tensor,
    steps: Tensor,
    widths: Tensor,
    size: Tensor,
    is_open: Tensor,
    is_certain: Tensor,
) -> Sides:
    """Judges one derivative by differences.

    `changes` are the price's over `REACHES` steps, and `is_open` says which sides may be used. A
    quotient over 4 steps is a quarter of that over one at a jump, and a half under a root.
    """
    changes = changes.where(~(changes.abs() <= _ROUNDING * size), 0)
    quotients = [change / (n * steps) for change, n in zip(changes, REACHES, strict=True)]
    near, far = torch.stack(quotients).split(2)
    slack = 2 * _ROUNDING * size / steps + _AGREEMENT * size / widths

    def agree(a: Tensor, b: Tensor) -> Tensor:
        return (a - b).abs() <= slack + _AGREEMENT * a.abs()

    is_root = ~agree(near, far) & (near.abs() < 3 * far.abs()) & ~is_certain
    is_under_root = (is_root & is_open).any(0)
    exists = (agree(near, far) | is_root | ~is_open).all(0) & is_open.any(0)
    exists = exists & (agree(near[0], near[1]) | ~is_open.all(0) | is_under_root)
    bend = torch.where(is_open.all(0), changes[2] + changes[3], 0)
    curvature = bend.where(bend.abs() > _ROUNDING * size, 0) / (REACHES[2] * steps) ** 2
    return Sides(exists, is_under_root, far.where(is_open, 0).sum(0) / is_open.sum(0), curvature)
