"""What the graph of a payoff says of its price: where it jumps or bends, and how sharply."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lrv_lightning.caching import cached_property
from lrv_lightning.domain import Domain
from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.compiled import Function
from lrv_lightning.estimators.mean import Mean
from lrv_lightning.graph.nodes import Node, Trace, Untraceable, rebuilt
from lrv_lightning.graph.passes.decisions import landmarks, margin_moments, regions
from lrv_lightning.graph.passes.precision import widened
from lrv_lightning.kernels import Backend
from lrv_lightning.products import Product
from lrv_lightning.sampling import seeds
from lrv_lightning.sampling.design import Design, PointSet

_NUDGE, _LEAST_NUDGE = 1e-6, 1e-10  # of a parameter, which float32 still feels, and of its range
NO_NOISE = 1e-9
REACHES = (1, -1, 4, -4)  # in nudges
_PROBES, _RANGE_PROBES = 256, 32
_ROUNDING, _AGREEMENT = 1e-14, 1e-3
_FAR = 3  # standard deviations, beyond which a kink bends the price no more


@dataclass(frozen=True)
class Sides:
    """What the tiniest bumps show of some contracts: (batch, parameters) each, unless noted."""

    exists: Tensor  # a derivative: from inside on the edge of the box, else from each valid side
    is_on_kink: Tensor  # a decision of the contract flips there
    is_under_root: Tensor  # so the slopes of single samples miss a part of the mean's
    steps: Tensor  # to a side that counts
    is_certain: Tensor  # (batch,): no noise is left, so the three below are true
    values: Tensor  # (batch,)
    slopes: Tensor
    curvatures: Tensor


class Kinks:
    """Knows of none without a `backend`, or if the payoff has no graph."""

    def __init__(self, product: Product, backend: Backend | None = None) -> None:
        self._product, self._domain, self._backend = product, product.domain, backend

    @classmethod
    def of(cls, estimator: Estimator) -> "Kinks":
        return cls(estimator.product, estimator.backend if estimator.estimates_price else None)

    @property
    def are_known(self) -> bool:
        return self._graph is not None

    def region(self, params: Tensor) -> Tensor:
        """A number (batch,) that changes where the contract alone settles something otherwise."""
        return self._region(params)[:, 0].nan_to_num() if self.are_known else 0 * params[:, 0]

    def suspects(self, params: Tensor) -> Tensor:
        """Which contracts lie on a decision, or have no noise left."""
        step = nudges(self._domain, params, shuffled=True)
        here, up, down = self._landmarks(torch.cat([params, params + step, params - step])).chunk(3)
        return ~((here[:, 0] == up[:, 0]) & (here[:, 0] == down[:, 0]) & (here[:, 1] > NO_NOISE))

    def sides(self, params: Tensor) -> Sides:
        steps = nudges(self._domain, params)
        moved = params[:, None] + (params.new_tensor(REACHES)[:, None, None] * steps).diag_embed()
        value, values = self._value(params), self._value(moved.flatten(0, 2)).view(moved.shape[:3])
        counts = self._sides_that_count(params, moved[2:])
        is_certain = self._landmarks(params)[:, 1:] <= NO_NOISE
        widths, size = params.new_tensor(self._domain.width), value.abs() + self.typical_value
        found = one_sided(values - value, steps, widths, size, counts, is_certain)
        exists, is_under_root, slopes, curvatures = found
        flips = (
            self.region(moved[:2].flatten(0, 2)).view(counts.shape) != self.region(params)[:, None]
        )
        steps = torch.where(counts[0], steps, -steps)
        return Sides(
            exists,
            flips.any(0),
            is_under_root,
            steps,
            is_certain[:, 0],
            value[:, 0],
            slopes,
            curvatures,
        )

    def smooth_ranges(self, params: Tensor) -> Tensor:
        return smooth_ranges(self._moments(params), len(self._product.spots))

    def _sides_that_count(self, params: Tensor, moved: Tensor) -> Tensor:
        """(up and down, batch, parameters), from contracts moved in each parameter."""
        valid = self._domain.is_valid(moved.flatten(0, 2)).view(moved.shape[:3])
        return valid & ~self._domain.ends(params).flip(0)

    @cached_property
    def _graph(self) -> Trace | None:
        if not (self._backend and Mean.suits(self._product)):
            return None
        try:
            return Mean(self._product.unsmoothed(), 1, self._backend).graph()
        except Untraceable:
            return None

    def probed(self, name: str) -> tuple[Trace, Tensor]:
        """A graph, with points whose first two moments are exact if there are enough."""
        assert self._graph and self._backend
        spots = [self._domain.names.index(spot) for spot in self._product.spots]
        makers: dict[str, tuple[Callable[[Trace], Trace], int]] = {
            "region": (lambda x: regions(widened(x)), 1),
            "landmarks": (lambda x: landmarks(widened(x)), 1),
            "value": (widened, max(_PROBES, 4 * len(self._graph.sample))),
            "moments": (lambda x: margin_moments(rebuilt(x, Node.on), spots), _RANGE_PROBES),
        }
        make, count = makers[name]
        graph = make(self._graph)
        backend = replace(self._backend, dtype=getattr(torch, f"float{graph.graph.bits}"))
        generator, design = (
            seeds.generator(backend.device, "kinks"),
            Design("sobol", finish="matched"),
        )
        return graph, PointSet(design, count, (len(graph.sample),), backend, generator)(generator)

    @cached_property
    def _region(self) -> Function:
        return self._mean("region")

    @cached_property
    def _landmarks(self) -> Function:
        return self._mean("landmarks")

    @cached_property
    def _value(self) -> Function:
        return self._mean("value")

    @cached_property
    def _moments(self) -> Function:
        return self._mean("moments")

    @cached_property
    def typical_value(self) -> float:
        assert self._backend
        centre = self._domain.centre.to(self._backend.device)
        return float(self._value(centre[None]).nan_to_num(0, 0, 0).abs())

    def _mean(self, name: str) -> Function:
        assert self._backend
        graph, points = self.probed(name)
        return replace(self._backend, dtype=points.dtype).run(graph).bind(points)


def nudges(domain: Domain, params: Tensor, shuffled: bool = False) -> Tensor:
    """The tiniest bumps. Taken all at once, `shuffled` ones part any two parameters that tie."""
    sizes = [
        (i not in domain.discrete) * (1.5 + math.sin(i) / 2) ** shuffled
        for i in range(len(domain.names))
    ]
    return (
        _NUDGE * params.abs() + _LEAST_NUDGE * params.new_tensor(domain.width)
    ) * params.new_tensor(sizes)


def one_sided(
    changes: Tensor, steps: Tensor, widths: Tensor, size: Tensor, counts: Tensor, is_certain: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Whether a derivative exists, whether it lies under a root, and the first two by differences.

    `changes` are the price's over `REACHES` steps, and `counts` says which side does. A quotient
    over 4 steps is a quarter of that over one at a jump, and a half under a root.
    """
    changes = changes.where(~(changes.abs() <= _ROUNDING * size), 0)
    near, far = torch.stack([x / (n * steps) for x, n in zip(changes, REACHES, strict=True)]).split(
        2
    )
    slack = 2 * _ROUNDING * size / steps + _AGREEMENT * size / widths

    def agree(a: Tensor, b: Tensor) -> Tensor:
        return (a - b).abs() <= slack + _AGREEMENT * a.abs()

    is_root = ~agree(near, far) & (near.abs() < 3 * far.abs()) & ~is_certain
    is_under_root = (is_root & counts).any(0)
    exists = (agree(near, far) | is_root | ~counts).all(0) & counts.any(0)
    exists = exists & (agree(near[0], near[1]) | ~counts.all(0) | is_under_root)
    bend = torch.where(counts.all(0), changes[2] + changes[3], 0)
    curvature = bend.where(bend.abs() > _ROUNDING * size, 0) / (REACHES[2] * steps) ** 2
    return exists, is_under_root, far.where(counts, 0).sum(0) / counts.sum(0), curvature


def smooth_ranges(moments: Tensor, spots: int) -> Tensor:
    """(batch, spots): the least move that carries a margin over its own spread."""
    moments = moments.unflatten(1, (-1, 2 + spots))
    mean, square, speeds = moments[..., :1], moments[..., 1:2], moments[..., 2:]
    ranges = ((square - mean**2).maximum((mean / _FAR) ** 2) / speeds).sqrt()
    return ranges.where(~ranges.isnan(), math.inf).amin(1)
