"""How far a contract must move to change the curvature of its price. Steps are shares of that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lrv_lightning.domain.parameters import POSITIVE
from lrv_lightning.greeks.method import Method
from lrv_lightning.greeks.routines import Runner
from lrv_lightning.products import Product
from lrv_lightning.products.verdicts import Placing

_PROBE = 1e-3  # of a parameter's range: the move that shows how fast the margins follow it
_FAR = 1.5  # standard deviations, beyond which the distance to a decision sets the scale
_NO_SPREAD = 2e-3  # of a margin: float32 leaves about a third of this where there is none
_LEAST_SCALE, _MOST_SCALE = 2e-3, 1.0  # of a parameter's range

# The steps of narrow stencils. Those of a spot are shares of its smooth range.
_DELTA_STEP, _OTHER_STEP = 0.2, 0.04  # the second is a share of the box's width
_GAMMA_STEP = 0.45  # between five deltas, whose outer ones then stay within that range
_PRICES_OVER_DELTAS = 1.5  # five prices must lie so much further apart, for the same noise
_LEAST_SPOT_STEP, _MOST_SPOT_STEP = 1e-4, 0.25  # of the spot


class Room(NamedTuple):
    """Along a direction the box has this `width` at the contract's scale, and so much room."""

    width: Tensor
    above: Tensor
    below: Tensor


class _Margins(NamedTuple):
    """Each decision's margin has a mean and a spread over the samples, as (batch, decisions)."""

    mean: Tensor
    spread: Tensor
    is_kink: Tensor

    @classmethod
    def of(cls, moments: Tensor) -> "_Margins":
        mean, square, is_kink = moments.unflatten(1, (-1, 3)).unbind(2)
        return cls(mean, (square - mean**2).relu().sqrt(), is_kink > 0.5)


def room_in_the_box(product: Product, params: Tensor, direction: Tensor) -> Room:
    """Only validity limits a parameter that is fixed, or already outside."""
    domain, placing = product.domain, Placing.of(product, params)
    is_money = params.new_tensor([i in product.money_columns for i in range(params.shape[1])])
    scale = torch.where(is_money != 0, 1 / placing.shrinking[:, None], 1)
    low, high, width = (
        params.new_tensor(x) * scale for x in (domain.low, domain.high, domain.width)
    )
    is_limited = (low < high) & (placing.widths_out == 0)
    up, down = (torch.where(is_limited, x.relu(), math.inf) for x in (high - params, params - low))
    sides = width, up.where(direction > 0, down), down.where(direction > 0, up)
    moves = (torch.where(direction != 0, x / direction.abs(), math.inf) for x in sides)
    return Room(*(x.amin(1, keepdim=True) for x in moves))


def scale_along(method: Method, run: Runner, params: Tensor, direction: Tensor) -> Tensor:
    """Returns the least move that carries some decision of the payoff over its own spread.

    It is the contract's deviation up to its next decision, and so shrinks towards expiry.
    """
    room = room_in_the_box(method.product, params, direction)
    if not method.knows_kinks:
        return _MOST_SCALE * room.width / 4
    probe = _PROBE * torch.where(room.above > room.below, room.width, -room.width)
    here = _Margins.of(run.call("spreads", params))
    there = _Margins.of(run.call("spreads", params + probe * direction))
    change = ((there.mean - here.mean) ** 2 + (there.spread - here.spread) ** 2).sqrt()
    scales = here.spread.maximum(here.mean.abs() / _FAR) / change * probe.abs()
    # On a date that has passed, the worst of the assets is a kink that nothing depends on.
    is_noisy = here.spread > _NO_SPREAD * here.mean.abs()
    is_past = here.is_kink & ~is_noisy & is_noisy.any(1, keepdim=True)
    scale = torch.where(scales.isnan() | is_past, math.inf, scales).amin(1, keepdim=True)
    return scale.clamp(_LEAST_SCALE * room.width, _MOST_SCALE * room.width)


def narrow_steps(method: Method, run: Runner, params: Tensor) -> Tensor:
    """Gives the step of a narrow stencil for each place in the table."""
    product, domain = method.product, method.product.domain
    steps = []
    for column in range(method.parameters):
        step = params.new_full((len(params),), _OTHER_STEP * domain.width[column])
        if column in product.money_columns:
            step = step * params[:, column] / ((domain.low + domain.high)[column] / 2)
        steps.append(step)

    for column in product.gamma_columns:
        level = params[:, column].abs()
        if domain.meanings[column] != POSITIVE:  # its size then says nothing of its scale
            level = level.clamp(min=domain.width[column])
        ends = _LEAST_SPOT_STEP * level, _MOST_SPOT_STEP * level
        smooth = _smooth_range(method, run, params, column)
        steps[column] = (_DELTA_STEP * smooth).clamp(*ends)
        if method.has_gammas:
            wider = _PRICES_OVER_DELTAS if method.exactness == "none" else 1
            steps.append(wider * (_GAMMA_STEP * smooth).clamp(*ends))
    return method.narrow_scale * torch.stack(steps, 1)


def _smooth_range(method: Method, run: Runner, params: Tensor, column: int) -> Tensor:
    """A product's own word holds. The default is a guess, which the payoff's graph may lower."""
    product = method.product
    smooth = product.smooth_range(product.domain.view(params.clone()), product.domain.names[column])
    states_its_own = product.is_built_in or type(product).smooth_range is not Product.smooth_range
    if states_its_own or not method.knows_kinks:
        return smooth
    return smooth.minimum(run.call("scale", params, torch.full_like(params[:, :1], column))[:, 0])
