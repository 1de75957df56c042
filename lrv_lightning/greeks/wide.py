"""Wide bumps: the slope and the curvature of the quartic through five prices.

The exact derivative of a learned price is only as smooth as its narrowest cloud. Five prices far
apart average that roughness away, and a quartic cancels the bias of their distance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lrv_lightning.greeks.method import Method
from lrv_lightning.greeks.narrow import in_column, moved, region_of
from lrv_lightning.greeks.routines import Routine, Runner
from lrv_lightning.screening.verdicts import Placing

_NODES = (-2, -1, 0, 1, 2)
# The polynomials of degrees 1 to 4 that are orthogonal on the nodes, by their values there.
_ORTHOGONAL = ((-2, -1, 0, 1, 2), (2, -1, -2, -1, 2), (-1, 2, 0, -2, 1), (1, -4, 6, -4, 1))
_SHRINKS = (1, 1 / 2, 1 / 4, 1 / 16)  # of the room on one side, tried in turn
_PROBE = 1e-3  # of a parameter's range: the move that shows how fast the margins follow it
_FAR = 1.5  # standard deviations, beyond which the distance to a decision sets the scale
_NO_SPREAD = 2e-3  # of a margin: float32 leaves about a third of this where there is none
_LEAST_STEP = 1e-7  # of a parameter's range: less room than this is rounding
_LEAST_SCALE, _MOST_SCALE = 2e-3, 1.0  # of a parameter's range


class _Room(NamedTuple):
    """A parameter's range has this `width` at the contract's scale, with so much to either side."""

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


class _Stencil(NamedTuple):
    """Five `results` lie a `step` apart. The contract's `place` among them is from -2 to 2."""

    results: Tensor
    place: Tensor
    step: Tensor


class WideBumps:
    """These routines take a Greek from five contracts that lie a share of their scale apart."""

    def __init__(self, method: Method) -> None:
        self._method = method
        self._product = method.product
        self._domain = method.product.domain

    def routines(self) -> dict[str, Routine]:
        count, k = self._method.parameters, self._method.outputs
        gammas = len(self._product.gamma_columns)
        return {
            "free_room": Routine(self.free_room, [count, 1, 1, 1], 1),
            "bumped_value": Routine(self.bumped_value, [count, 1, 1], k),
            "bumped_delta": Routine(self.bumped_delta, [count, 1, 1], 1),
            "five_points": Routine(self.five_points, [count, k, 1, 1], 2 * k),
            "five_deltas": Routine(self.five_deltas, [count, gammas, 1, 1], 1),
        }

    def five_points(
        self, run: Runner, params: Tensor, price: Tensor, column: Tensor, share: Tensor
    ) -> Tensor:
        """Gives the slopes and then the curvatures, from the `price` here and four others."""
        prices, place, step = self._five(run, "bumped_value", params, price, column, share)
        # The quartic term fades towards the ends, where it would magnify the prices' errors.
        slope, curvature = _derivatives(prices, place, cubic=1, quartic=1 - place * place / 4)
        return torch.cat([slope / step, curvature / step**2], 1)

    def five_deltas(
        self, run: Runner, params: Tensor, deltas: Tensor, column: Tensor, share: Tensor
    ) -> Tensor:
        """Gives a gamma, from the exact `deltas` here and at four other places."""
        here = self._delta_in(deltas, column)
        five, place, step = self._five(run, "bumped_delta", params, here, column, share)
        # Deltas are noisier than prices, so half of the cubic term's bias is worth its noise.
        return _derivatives(five, place, cubic=0.5, quartic=0)[0] / step

    def _five(
        self, run: Runner, routine: str, params: Tensor, here: Tensor, column: Tensor, share: Tensor
    ) -> _Stencil:
        """Returns five results of a routine, a `share` of the scale apart.

        Where one side lacks room, the five move to the other, and then closer together.
        """
        room = self._room_in_the_box(params, column)
        above, below = room.above, room.below
        span = 4 * share * self._scale(run, params, column, room)
        wanted = torch.cat([above.minimum(span), -below.minimum(span)], 1)[..., None]
        shared = [params, region_of(run, params), column]
        up, down = run.for_each("free_room", shared, wanted).abs().unbind(1)
        span = span.minimum(up + down)
        left = (span / 2).maximum(span - up).minimum(down)
        step = span / 4
        offsets = (params.new_tensor(_NODES) + 2) * step - left
        found = run.for_each(routine, [params, column], offsets[..., None], offsets != 0)
        found = torch.where(offsets[..., None] == 0, here[:, None], found)
        step = torch.where(step > _LEAST_STEP * room.width, step, math.nan)
        return _Stencil(found, left / step - 2, step)

    def free_room(
        self, run: Runner, params: Tensor, region: Tensor, column: Tensor, bump: Tensor
    ) -> Tensor:
        """Gives as much of `bump` as keeps the contract valid, and on one side of its decisions."""
        room = torch.zeros_like(bump)
        for shrink in _SHRINKS:
            is_open = (room == 0) & (bump != 0)
            is_free = run.call("is_free", params, region, column, shrink * bump, when=is_open)
            room = torch.where(is_free != 0, shrink * bump, room)
        return room

    def bumped_value(self, run: Runner, params: Tensor, column: Tensor, bump: Tensor) -> Tensor:
        return run.call("value", moved(params, column, bump))

    def bumped_delta(self, run: Runner, params: Tensor, column: Tensor, bump: Tensor) -> Tensor:
        return self._delta_in(run.call("deltas", moved(params, column, bump)), column)

    def scale_in(self, run: Runner, params: Tensor, column: int) -> Tensor:
        """Returns each contract's scale in one parameter, as (batch,)."""
        columns = torch.full_like(params[:, :1], column)
        return self._scale(run, params, columns, self._room_in_the_box(params, columns))[:, 0]

    def _delta_in(self, deltas: Tensor, column: Tensor) -> Tensor:
        is_wanted = deltas.new_tensor(self._product.gamma_columns) == column
        return torch.where(is_wanted, deltas, 0).sum(1, keepdim=True)

    def _room_in_the_box(self, params: Tensor, column: Tensor) -> _Room:
        """Only validity limits a parameter that is fixed, or already outside."""
        domain, placing = self._domain, Placing.of(self._product, params)
        is_money = params.new_tensor(
            [i in self._product.money_columns for i in range(params.shape[1])]
        )
        scale = torch.where(is_money != 0, 1 / placing.shrinking[:, None], 1)
        low, high, width = (
            params.new_tensor(x) * scale for x in (domain.low, domain.high, domain.width)
        )
        is_limited = (low < high) & (placing.widths_out == 0) & self._method.stays_in_box
        above, below = (
            torch.where(is_limited, x.relu(), math.inf) for x in (high - params, params - low)
        )
        return _Room(*(in_column(x, column) for x in (width, above, below)))

    def _scale(self, run: Runner, params: Tensor, column: Tensor, room: _Room) -> Tensor:
        """Returns the least move that carries some decision of the payoff over its own spread.

        It is the contract's deviation up to its next decision, and so shrinks towards expiry.
        """
        if not self._method.knows_kinks:
            return _MOST_SCALE * room.width / 4
        probe = _PROBE * torch.where(room.above > room.below, room.width, -room.width)
        here = _Margins.of(run.call("spreads", params))
        there = _Margins.of(run.call("spreads", moved(params, column, probe)))
        change = ((there.mean - here.mean) ** 2 + (there.spread - here.spread) ** 2).sqrt()
        scales = here.spread.maximum(here.mean.abs() / _FAR) / change * probe.abs()
        # On a date that has passed, the worst of the assets is a kink that nothing depends on.
        is_noisy = here.spread > _NO_SPREAD * here.mean.abs()
        is_past = here.is_kink & ~is_noisy & is_noisy.any(1, keepdim=True)
        scale = torch.where(scales.isnan() | is_past, math.inf, scales).amin(1, keepdim=True)
        return scale.clamp(_LEAST_SCALE * room.width, _MOST_SCALE * room.width)


def _derivatives(
    prices: Tensor, x: Tensor, cubic: float, quartic: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Returns the first two at `x` (batch, 1), from `prices` (batch, 5, k) at the nodes.

    `cubic` and `quartic` are the shares of those terms that are kept.
    """
    weights = prices.new_tensor(_ORTHOGONAL)
    weights = weights / weights.square().sum(1, keepdim=True)
    centred = prices - prices[:, 2:3]
    first, second, third, fourth = (weights[..., None] * centred[:, None]).sum(2).unbind(1)
    third, fourth = third * cubic, fourth * quartic
    slope = (
        first + second * 2 * x + third * (15 * x**2 - 17) / 6 + fourth * (70 * x**3 - 155 * x) / 6
    )
    curvature = second * 2 + third * 5 * x + fourth * (210 * x**2 - 155) / 6
    return slope, curvature
