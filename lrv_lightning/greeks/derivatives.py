"""Derivatives of a price in its parameters.

Clouds are differentiated exactly, twice over. So is a continuous payoff on plain points, but only
once: their mean is piecewise linear. The rest is bumped. What does not exist is NaN.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.domain.parameters import CORRELATION
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.cloud import Cloud
from lrv_lightning.estimators.compiled import Function
from lrv_lightning.greeks.bumps import Bumps
from lrv_lightning.greeks.kinks import Kinks, Sides
from lrv_lightning.products import Product

EDGE = 1e-3  # a correlation this near to invalid is bumped
ROOT_BUMP = 0.1  # of the usual one, which is sized for a payoff that jumps
_SAME_PRICE = 1e-4


def greek_names(product: Product) -> list[str]:
    domain = product.domain
    return [
        *(f"d_{domain.names[i]}" for i in domain.continuous),
        *(f"d2_{x}" for x in product.spots),
    ]


def is_same_price(learned: Tensor, wide: Tensor) -> Tensor:
    """Where float32 settles a tie otherwise, the slopes of `wide` are those of another price."""
    return (learned - wide).abs() <= _SAME_PRICE * wide.abs() + 1e-9


class Greeks:
    """`params` is (batch, parameters) in float64, and `values` its function to (batch, k).

    `sensitivities` gives exact slopes (batch, k, parameters), or is None. It may go on with the
    curvature in each spot. `bumps` scales all bumps.
    """

    def __init__(
        self,
        product: Product,
        values: Function,
        sensitivities: Function | None,
        bumps: float = 1,
        kinks: Kinks | None = None,
    ) -> None:
        self._product, self._domain, self._kinks = product, product.domain, kinks or Kinks(product)
        self.values, self._sensitivities = values, sensitivities
        self._bumps = Bumps(product, self._kinks, values, bumps)
        self._spots = [self._domain.names.index(spot) for spot in product.spots]

    @classmethod
    def of(
        cls, estimator: Estimator, samples: Tensor, bumps: float = 1, kinks: Kinks | None = None
    ) -> "Greeks":
        slopes: Function | None = partial(estimator.compiled.sensitivities, samples=samples)
        if isinstance(estimator, Cloud):
            slopes = partial(estimator.derivatives, samples=samples)
        elif any(kernel.may_jump for kernel in estimator.compiled.kernels):
            slopes = None
        kinks = kinks or Kinks.of(estimator)
        return cls(estimator.product, estimator.compiled.bind(samples), slopes, bumps, kinks)

    def by_name(self, params: Tensor) -> dict[str, Tensor]:
        return dict(zip(greek_names(self._product), self.table(params).unbind(-1), strict=True))

    def table(self, params: Tensor) -> Tensor:
        """(batch, k, Greeks), in the order of `greek_names`."""
        table, exists = self._examined(params, self._spots)
        kept = [i for i in range(table.shape[2]) if i not in self._domain.discrete]
        return table.where(exists & table.isfinite(), math.nan)[..., kept]

    def slopes(self, params: Tensor) -> Tensor:
        """(batch, k, parameters). At a kink they are those of one side, as in autograd."""
        return self._examined(params, [])[0]

    def differentiable(self, params: Tensor) -> Tensor:
        """The values, with `slopes` as their gradient."""
        return _Values.apply(self.values, self.slopes, params)

    def _examined(self, params: Tensor, spots: list[int]) -> tuple[Tensor, Tensor]:
        """The derivatives, and which of them exist."""
        table = self._smooth(params, spots)
        exists = torch.ones_like(table, dtype=torch.bool)
        if self._kinks.are_known:
            rows = self._kinks.suspects(params) | ~table.isfinite().flatten(1).all(1)
            if rows.any():
                sides = self._kinks.sides(params[rows])
                exists[rows, 0] = torch.cat([sides.exists, sides.exists[:, spots]], 1)
                table[rows, 0] = self._mended(params[rows], table[rows, 0], sides, spots)
        return table, exists

    def _smooth(self, params: Tensor, spots: list[int]) -> Tensor:
        """Right wherever the price is smooth."""
        count, exact = len(self._domain.names), self._sensitivities
        if exact is None:
            slopes = [self._bumps.slope(params, i) for i in self._domain.continuous]
            table = params.new_zeros(*(slopes or [self.values(params)])[0].shape, count)
            for column, slope in zip(self._domain.continuous, slopes, strict=True):
                table[..., column] = slope
        else:
            table = exact(params)[..., : count + len(spots)]
            table[..., list(self._domain.discrete)] = 0
            # At a singular matrix, part of the slope in a correlation hides in the root of zero.
            for column in (i for i, x in enumerate(self._domain.meanings) if x == CORRELATION):
                if (edge := ~self._bumps.room(params, column, EDGE)).any():
                    table[edge, :, column] = self._bumps.slope(params[edge], column, ROOT_BUMP)
        missing = self._product.spots[table.shape[2] - count : len(spots)]
        gammas = (self._bumps.curvature(params, spot, exact)[..., None] for spot in missing)
        return torch.cat([table, *gammas], 2)

    def _mended(self, params: Tensor, table: Tensor, sides: Sides, spots: list[int]) -> Tensor:
        """For contracts on a kink, under a root of zero, or with no noise left."""
        is_certain = sides.is_certain & is_same_price(self.values(params)[:, 0], sides.values)
        certain = torch.cat([sides.slopes, sides.curvatures[:, spots]], 1)
        for place, column in enumerate([*range(params.shape[1]), *spots]):
            exists, is_broken = sides.exists[:, column], ~table[:, place].isfinite()
            table[is_certain & exists, place] = certain[is_certain & exists, place]
            rows = exists & ~is_certain & (sides.is_on_kink[:, column] | is_broken)
            if not rows.any():
                continue
            moved = params[rows]
            moved[:, column] += sides.steps[rows, column]
            found = self._smooth(moved, spots)[:, 0, place]
            if place == column:
                is_hidden = sides.is_under_root[rows, column] | ~found.isfinite()
                share = ROOT_BUMP if self._sensitivities else 1
                found[is_hidden] = self._bumps.slope(moved[is_hidden], column, share)[:, 0]
            table[rows, place] = found
        return table


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Function, slopes: Any, params: Tensor) -> Tensor:
        ctx.slopes = slopes
        ctx.save_for_backward(params)
        return values(params)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[None, None, Tensor]:
        slopes = _Slopes.apply(ctx.slopes, *ctx.saved_tensors)
        return None, None, (weights[..., None] * slopes).sum(1)


class _Slopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slopes: Function, params: Tensor) -> Tensor:
        return slopes(params)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise LrvError(
            "autograd misses the second derivative at a kink: use pricer.greeks(params)."
        )
