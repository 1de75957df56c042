"""What the graph of a payoff says of its price: where it jumps or bends, and how sharply."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.mean import Mean
from lrv_lightning.graph.decisions import landmarks, margin_moments, regions
from lrv_lightning.graph.nodes import Node, Trace, Untraceable, rebuilt
from lrv_lightning.graph.precision import widened
from lrv_lightning.kernels import Backend
from lrv_lightning.products import Product
from lrv_lightning.sampling import seeds
from lrv_lightning.sampling.design import Design, PointSet

Function = Callable[[Tensor], Tensor]

_NUDGE, _LEAST_NUDGE = 1e-6, 1e-10  # of a parameter, which float32 still feels, and of its range
_NO_NOISE = 1e-9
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
        shuffle = 1.5 + torch.arange(params.shape[1]).to(params).sin() / 2
        step = self._nudges(params) * shuffle
        here, up, down = self._landmarks(torch.cat([params, params + step, params - step])).chunk(3)
        return ~((here[:, 0] == up[:, 0]) & (here[:, 0] == down[:, 0]) & (here[:, 1] > _NO_NOISE))

    def sides(self, params: Tensor) -> Sides:
        """A difference quotient over 4 steps is a quarter at a jump, and a half under a root."""
        steps = self._nudges(params)
        reaches = params.new_tensor([1, -1, 4, -4])[:, None, None] * steps
        moved = params[:, None] + reaches.diag_embed()
        value, region = self._value(params), self.region(params)[:, None]
        changes = self._value(moved.flatten(0, 2)).view(reaches.shape) - value
        size = value.abs() + self._typical_value
        changes[changes.abs() <= _ROUNDING * size] = 0
        near, far = (changes / reaches).split(2)
        slack = 2 * _ROUNDING * size / steps + _AGREEMENT * size / params.new_tensor(
            self._domain.width
        )

        def agree(a: Tensor, b: Tensor) -> Tensor:
            return (a - b).abs() <= slack + _AGREEMENT * a.abs()

        counts = self._sides_that_count(params, moved[2:])
        is_certain = self._landmarks(params)[:, 1] <= _NO_NOISE
        is_root = ~agree(near, far) & (near.abs() < 3 * far.abs()) & ~is_certain[:, None]
        is_under_root = (is_root & counts).any(0)
        exists = (agree(near, far) | is_root | ~counts).all(0) & counts.any(0)
        exists &= agree(near[0], near[1]) | ~counts.all(0) | is_under_root
        flips = self.region(moved[:2].flatten(0, 2)).view(near.shape) != region
        bend = torch.where(counts.all(0), changes[2] + changes[3], 0)
        return Sides(
            exists,
            flips.any(0),
            is_under_root,
            torch.where(counts[0], steps, -steps),
            is_certain,
            value[:, 0],
            far.where(counts, math.nan).nanmean(0),
            bend.where(bend.abs() > _ROUNDING * size, 0) / (4 * steps) ** 2,
        )

    def smooth_ranges(self, params: Tensor) -> Tensor:
        """(batch, spots): the least move that carries a margin over its own spread."""
        spots = len(self._product.spots)
        if not self.are_known:
            return params.new_full((len(params), spots), math.inf)
        moments = self._moments(params).unflatten(1, (-1, 2 + spots))
        mean, square, speeds = moments[..., :1], moments[..., 1:2], moments[..., 2:]
        spread = (square - mean**2).maximum((mean / _FAR) ** 2)
        return (spread / speeds).sqrt().nan_to_num(math.inf, math.inf).amin(1)

    def _nudges(self, params: Tensor) -> Tensor:
        nudges = _NUDGE * params.abs() + _LEAST_NUDGE * params.new_tensor(self._domain.width)
        nudges[:, list(self._domain.discrete)] = 0
        return nudges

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

    @cached_property
    def _region(self) -> Function:
        return self._on_probes(lambda graph: regions(widened(graph)), 1)

    @cached_property
    def _landmarks(self) -> Function:
        return self._on_probes(lambda graph: landmarks(widened(graph)), 1)

    @cached_property
    def _value(self) -> Function:
        size = math.prod(self._product.noise_shape)
        return self._on_probes(widened, max(_PROBES, 4 * size))

    @cached_property
    def _typical_value(self) -> float:
        assert self._backend
        centre = self._domain.centre.to(self._backend.device)
        return float(self._value(centre[None]).nan_to_num(0, 0, 0).abs())

    @cached_property
    def _moments(self) -> Function:
        spots = [self._domain.names.index(spot) for spot in self._product.spots]
        return self._on_probes(lambda x: margin_moments(rebuilt(x, Node.on), spots), _RANGE_PROBES)

    def _on_probes(self, make: Callable[[Trace], Trace], count: int) -> Function:
        """Means over points whose first two moments are exact, if there are enough."""
        assert self._graph and self._backend
        graph = make(self._graph)
        dtype = torch.float64 if graph.graph.bits == 64 else torch.float32
        backend = replace(self._backend, dtype=dtype)
        generator = seeds.generator(backend.device, "kinks")
        design = Design("sobol", finish="matched")
        points = PointSet(design, count, (len(graph.sample),), backend, generator)(generator)
        return backend.run(graph).bind(points)
