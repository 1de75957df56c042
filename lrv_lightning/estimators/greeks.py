"""Derivatives of a price in its parameters.

A continuous payoff is differentiated exactly, sample by sample. That would give 0 at a jump, so a
payoff that may jump is bumped instead. For the same reason gamma is a difference of deltas.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.domain.parameters import CORRELATION
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators.base import Estimator
from lrv_lightning.products import Product

Function = Callable[[Tensor], Tensor]

_GAMMA_BUMP = 0.45  # of the spot's smooth range; twice this stays within it
_SPOT_BUMP = 0.1
_EDGE = 1e-3  # a correlation this near to invalid is bumped
_OTHER_BUMP = 0.02  # of the box's width
_LEAST_BUMP, _MOST_BUMP = 1e-4, 0.25  # of the spot


class Greeks:
    """`params` is (batch, parameters) in float64, and `values` its function to (batch, k).

    `sensitivities` gives exact slopes (batch, k, parameters), or is None. `bumps` scales all bumps.
    """

    def __init__(
        self, product: Product, values: Function, sensitivities: Function | None, bumps: float = 1
    ) -> None:
        self._product, self._domain, self._bumps = product, product.domain, bumps
        self.values, self._sensitivities = values, sensitivities

    @classmethod
    def of(cls, estimator: Estimator, samples: Tensor) -> "Greeks":
        may_jump = any(kernel.may_jump for kernel in estimator.kernels)
        slopes = None if may_jump else partial(estimator.sensitivities, samples=samples)
        return cls(estimator.product, estimator.bind(samples), slopes)

    def by_name(self, params: Tensor) -> dict[str, Tensor]:
        slopes = self.slopes(params)
        first = {f"d_{name}": slopes[..., i] for i, name in enumerate(self._domain.names)}
        return first | {f"d2_{spot}": self._gamma(params, spot) for spot in self._product.spots}

    def slopes(self, params: Tensor) -> Tensor:
        """(batch, k, parameters)."""
        if self._sensitivities is None:
            return torch.stack([self._bumped_slope(params, x) for x in self._domain.names], -1)
        slopes = self._sensitivities(params)
        # At a singular matrix, part of the slope in a correlation hides in the root of zero.
        for column, name in enumerate(self._domain.names):
            if self._domain.meanings[column] == CORRELATION:
                up, down = (self._moved(params, column, x) for x in (_EDGE, -_EDGE))
                if (edge := (up - down)[:, column] < 1.5 * _EDGE).any():
                    slopes[edge, :, column] = self._bumped_slope(params[edge], name)
        return slopes

    def differentiable(self, params: Tensor) -> Tensor:
        """The values, with `slopes` as their gradient."""
        return _Values.apply(self.values, self.slopes, params)

    def _gamma(self, params: Tensor, spot: str) -> Tensor:
        """Two bumps cancel each other's bias, so both can be wide enough to smooth the points."""
        column = self._domain.names.index(spot)

        def delta(moved: Tensor) -> Tensor:
            if self._sensitivities is None:
                return self._difference(self.values, moved, column, bump / 2)
            return self._sensitivities(moved)[..., column]

        params = params.clone()
        for name, value in self._product.settled(self._domain.view(params.clone())).items():
            params[:, self._domain.names.index(name)] = value
        bump = self._spot_bump(params, spot, _GAMMA_BUMP)
        near, far = (self._difference(delta, params, column, n * bump) for n in (1, 2))
        return (4 * near - far) / 3

    def _bumped_slope(self, params: Tensor, name: str) -> Tensor:
        domain, column = self._domain, self._domain.names.index(name)
        bump = params.new_full((len(params),), self._bumps * _OTHER_BUMP * domain.width[column])
        if name in self._product.spots:
            bump = self._spot_bump(params, name, _SPOT_BUMP)
        elif column in self._product.money_columns:
            bump = bump * params[:, column] / float(domain.centre[column])
        return self._difference(self.values, params, column, bump)

    def _spot_bump(self, params: Tensor, spot: str, fraction: float) -> Tensor:
        p = self._domain.view(params.clone())
        level = torch.where(p[spot] == 0, 1, p[spot].abs())
        bump = self._bumps * fraction * self._product.smooth_range(p, spot)
        return bump.clamp(_LEAST_BUMP * level, _MOST_BUMP * level)

    def _difference(self, function: Function, params: Tensor, column: int, bump: Tensor) -> Tensor:
        """Central, or one-sided where a side is no valid contract. With neither side valid, 0."""
        up, down = self._moved(params, column, bump), self._moved(params, column, -bump)
        span = (up - down)[:, column, None]
        return (function(up) - function(down)) / torch.where(span == 0, 1, span)

    def _moved(self, params: Tensor, column: int, bump: Tensor | float) -> Tensor:
        """The bumped contracts, except for those that the bump would make invalid."""
        moved = params.clone()
        moved[:, column] += bump
        valid = self._domain.meanings[column].allows(moved[:, column])
        return torch.where((valid & self._domain.satisfies(moved).all(1))[:, None], moved, params)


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
