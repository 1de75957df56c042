"""Derivatives by differences: one stencil, along any direction in the parameters.

A stencil has equally spaced nodes, and gives a derivative of the polynomial through the results
there. Narrow ones stand in for exact derivatives that a kernel cannot give. Wide ones average the
roughness of a learned price away. No node is invalid, or beyond a decision that the contract
settles alone.

`direction` is (batch, parameters). `column`, `step` and the like are (batch, 1), since one routine
serves every parameter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from lrv_lightning.greeks.method import Method
from lrv_lightning.greeks.routines import Routine, Runner
from lrv_lightning.greeks.scales import room_in_the_box

_SHRINKS = (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64)  # of the room on one side, tried in turn
_LEAST_STEP = 1e-9  # of a parameter's range: less room than this is rounding


class Stencil:
    """A stencil keeps these `shares` of the orthogonal polynomials of degree 1, 2, ...

    It has one node more than shares. A share may depend on the place of the contract, in steps
    from the middle of the nodes.
    """

    def __init__(self, *shares: float | Polynomial) -> None:
        self.nodes = np.arange(len(shares) + 1) - len(shares) / 2
        self._at_nodes, triangle = np.linalg.qr(np.vander(self.nodes, increasing=True))
        self._terms = list(zip(shares, np.linalg.inv(triangle).T[1:], strict=True))

    def weights(self, place: Tensor, order: int) -> Tensor:
        """Returns those (batch, nodes) of the derivative of this `order` at `place` (batch, 1)."""
        table = np.zeros((2 * len(self.nodes), len(self.nodes)))  # by power of the place
        for values, (share, term) in zip(self._at_nodes.T[1:], self._terms, strict=True):
            coefficients = (share * Polynomial(term).deriv(order)).coef.astype(float)
            table[: len(coefficients)] += np.outer(coefficients, values)
        weights = torch.zeros_like(place)
        table = table.round(13)  # so that a node with no weight has exactly none
        for row in table[np.flatnonzero(table.any(1)).max() :: -1]:
            weights = weights * place + place.new_tensor(row.tolist())
        return weights


_FADING = Polynomial([1, 0, -1 / 4])  # towards the ends, where a term would magnify the errors
TWO_PRICES = Stencil(1)
FIVE_PRICES = Stencil(1, 1, 1, _FADING)
FIVE_NARROW_DELTAS = Stencil(1, 1, _FADING, 0)
FIVE_WIDE_DELTAS = Stencil(1, 1, 0.5, 0)  # half of the cubic term's bias is worth its noise


class _Nodes(NamedTuple):
    """The nodes lie at these `offsets` (batch, nodes), and the contract at `place` among them."""

    offsets: Tensor
    place: Tensor
    step: Tensor


class Differences:
    """These routines take a Greek in one parameter, by nodes that lie up to a `step` apart."""

    def __init__(self, method: Method) -> None:
        self._method, self._product = method, method.product

    def routines(self) -> dict[str, Routine]:
        count, k = self._method.parameters, self._method.outputs
        return {
            "is_free": Routine(self.is_free, [count, 1], 1),
            "free_room": Routine(self.free_room, [count, count, 1, 1], 1),
            "moved_value": Routine(self.moved_value, [count, count, 1], k),
            "moved_delta": Routine(self.moved_delta, [count, count, 1], k),
            "two_prices": Routine(self.two_prices, [count, 1, 1], k),
            "five_prices": Routine(self.five_prices, [count, k, 1, 1, 1], 2 * k),
            "five_deltas": Routine(self.five_deltas, [count, 1, 1, 1], k),
        }

    def two_prices(self, run: Runner, params: Tensor, column: Tensor, step: Tensor) -> Tensor:
        """Gives a central or a one-sided slope. With no room, it is 0."""
        direction = axis(params, column)
        nodes = self._nodes(run, TWO_PRICES, params, direction, step, torch.zeros_like(step))
        prices = run.for_each("moved_value", [params, direction], nodes.offsets[..., None])
        slope = _derivative(TWO_PRICES.weights(nodes.place, 1), prices) / nodes.step
        return torch.where(nodes.step.isnan(), 0, slope)

    def five_prices(
        self, run: Runner, params: Tensor, price: Tensor, column: Tensor, step: Tensor, wide: Tensor
    ) -> Tensor:
        """Gives the slopes and then the curvatures, from the `price` here and four others."""
        direction = axis(params, column)
        offsets, place, step = self._nodes(run, FIVE_PRICES, params, direction, step, wide)
        prices = run.for_each("moved_value", [params, direction], offsets[..., None], offsets != 0)
        prices = torch.where(offsets[..., None] == 0, price[:, None], prices)
        orders = (_derivative(FIVE_PRICES.weights(place, n), prices) / step**n for n in (1, 2))
        return torch.cat(list(orders), 1)

    def five_deltas(
        self, run: Runner, params: Tensor, column: Tensor, step: Tensor, wide: Tensor
    ) -> Tensor:
        """Gives a gamma from exact deltas."""
        stencil = FIVE_WIDE_DELTAS if self._method.exactness == "all" else FIVE_NARROW_DELTAS
        direction = axis(params, column)
        offsets, place, step = self._nodes(run, stencil, params, direction, step, wide)
        weights = stencil.weights(place, 1)
        deltas = run.for_each("moved_delta", [params, direction], offsets[..., None], weights != 0)
        return (weights[..., None] * deltas).sum(1) / step

    def along(
        self,
        run: Runner,
        stencil: Stencil,
        params: Tensor,
        direction: Tensor,
        step: Tensor,
        price: Tensor | None = None,
        bend: Tensor | float = 0,
    ) -> list[Tensor]:
        """Returns the slope, and with five prices the curvature, on the way `t d + t² / 2 bend`.

        Only Python calls this. A row whose direction is 0 costs no price.
        """
        is_moving, is_wide = direction.any(1, keepdim=True), len(stencil.nodes) > 2
        wide = torch.full_like(step, is_wide)
        offsets, place, step = self._nodes(run, stencil, params, direction, step, wide)
        prices = []
        for offset in offsets.split(1, 1):
            is_here = (offset == 0) & (price is not None)
            there = params + offset * direction + offset**2 / 2 * bend
            found = run.call("value", there, when=is_moving & ~is_here)
            prices.append(found if price is None else price.where(is_here, found))
        results, orders = torch.stack(prices, 1), (1, 2) if is_wide else (1,)
        derivatives = (_derivative(stencil.weights(place, n), results) / step**n for n in orders)
        return [x.where(is_moving, 0) for x in derivatives]

    def _nodes(
        self,
        run: Runner,
        stencil: Stencil,
        params: Tensor,
        direction: Tensor,
        step: Tensor,
        wide: Tensor,
    ) -> _Nodes:
        """Places the nodes around the contract, as far as there is room.

        Where one side lacks it, those of a wide stencil move to the other, and those of a narrow
        one closer together. A narrow one may leave the box, unless the payoff's kinks are unknown.
        """
        gaps = len(stencil.nodes) - 1
        span, is_wide = gaps * step, wide != 0
        room = room_in_the_box(self._product, params, direction)
        reach = torch.where(is_wide, span, span / 2)
        stays = (is_wide | (not self._method.knows_kinks)) & self._method.stays_in_box
        above, below = (torch.where(stays, x.minimum(reach), reach) for x in room[1:])
        shared = [params, direction, region_of(run, params)]
        wanted = torch.cat([above, -below], 1)[..., None]
        up, down = run.for_each("free_room", shared, wanted).abs().unbind(1)

        span = span.minimum(up + down)
        left = (span / 2).maximum(span - up).minimum(down)
        step = span / gaps
        offsets = params.new_tensor(list(range(gaps + 1))) * step - left
        step = torch.where(step > _LEAST_STEP * room.width, step, math.nan)
        return _Nodes(offsets, left / step - gaps / 2, step)

    def free_room(
        self, run: Runner, params: Tensor, direction: Tensor, region: Tensor, move: Tensor
    ) -> Tensor:
        """Gives as much of `move` as keeps the contract valid, and on one side of its decisions."""
        room = torch.zeros_like(move)
        for shrink in _SHRINKS:
            there, is_open = moved(params, direction, shrink * move), (room == 0) & (move != 0)
            is_free = run.call("is_free", there, region, when=is_open)
            room = torch.where(is_free != 0, shrink * move, room)
        return room

    def is_free(self, run: Runner, params: Tensor, region: Tensor) -> Tensor:
        """Says whether a contract is valid, and in this region of the decisions."""
        return (run.call("validity", params) != 0) & (region_of(run, params) == region)

    def moved_value(self, run: Runner, params: Tensor, direction: Tensor, move: Tensor) -> Tensor:
        return run.call("value", moved(params, direction, move))

    def moved_delta(self, run: Runner, params: Tensor, direction: Tensor, move: Tensor) -> Tensor:
        """Gives the exact slope along a direction in the parameters that get a gamma."""
        name, columns = "exact", list(range(self._method.parameters))
        if self._method.exactness == "all":
            name, columns = "deltas", self._product.gamma_columns
        slopes = run.call(name, moved(params, direction, move))
        return _along(slopes.unflatten(1, (self._method.outputs, -1)), direction, columns)


def axis(params: Tensor, column: Tensor) -> Tensor:
    """Returns the direction of one parameter for each contract."""
    places = torch.arange(params.shape[1], dtype=params.dtype, device=params.device)
    return (places == column).to(params.dtype)


def moved(params: Tensor, direction: Tensor, move: Tensor) -> Tensor:
    return torch.where(direction != 0, params + move * direction, params)


def in_column(values: Tensor, column: Tensor) -> Tensor:
    """Returns one of `values` (batch, n) for each row, as (batch, 1)."""
    return torch.where(axis(values, column) != 0, values, 0).sum(1, keepdim=True)


def region_of(run: Runner, params: Tensor) -> Tensor:
    """Returns a number that changes where the contract alone settles something otherwise."""
    if "region" not in run.outputs:
        return torch.zeros_like(params[:, :1])
    code = run.call("region", params)
    return torch.where(code.isnan(), 0, code)


def _along(slopes: Tensor, direction: Tensor, columns: Sequence[int]) -> Tensor:
    """A slope that the direction has no share of may be NaN."""
    shares = direction[:, None, list(columns)]
    return torch.where(shares != 0, shares * slopes, 0).sum(2)


def _derivative(weights: Tensor, prices: Tensor) -> Tensor:
    """The weights sum to 0, so the first price can be taken off, which spares their rounding."""
    return (weights[..., None] * (prices - prices[:, :1])).sum(1)
