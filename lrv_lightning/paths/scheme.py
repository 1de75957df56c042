"""From normals to a path, one step at a time. The same step serves a loop and its unrolled form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.domain.correlation import correlate
from lrv_lightning.graph.tracing.marks import first_order_input, first_order_output
from lrv_lightning.maths.functions import root
from lrv_lightning.models import Model
from lrv_lightning.models.base import DAY
from lrv_lightning.paths.grid import NO_CLOSE, Grid
from lrv_lightning.paths.path import Path

# Closes miss a continuous extreme by this many deviations of a day (Broadie, Glasserman and Kou).
_OVERSHOOT = 0.5826
# An extreme near the start is missed by another amount, since the start itself is no close. These
# numbers are fitted to simulated closes, whose chance of a hit the bridge then gives to about 0.01.
_FIRST_CLOSE, _LESS_OVERSHOOT, _FADING = 2.3, 0.85, 1.1
_LEAST_VOL = 1e-6
_SIGNS = {"low": -1, "high": 1}
_FURTHER = {"low": torch.minimum, "high": torch.maximum}


@dataclass(frozen=True)
class Scheme:
    """A scheme's state is the model's, and then each extreme of the current leg's log returns.

    The first row of the noise leads to the next date, however many have passed. So the best Sobol
    coordinates, and a cloud's direction, always act where the price is sharpest.
    """

    model: Model
    grid: Grid
    dates: Callable[[Parameters], Tensor]

    @property
    def noise_shape(self) -> tuple[int, int]:
        """A bridge takes one more normal for each asset."""
        of_bridge = self.model.assets if self.grid.is_bridged else 0
        return self.grid.rows, self.model.factors + of_bridge

    def start(self, p: Parameters) -> Tensor:
        state = self.model.start(p)
        return torch.cat([state, state.new_zeros(len(self.grid.extremes) * self.model.assets)])

    def legs(self, p: Parameters) -> Tensor:
        """Returns (dates, 3): each leg's number of steps, its beginning and its end."""
        ends = self.dates(p).relu()
        begins = torch.cat([ends.new_zeros(1), ends[:-1]])
        steps = ends.new_tensor(self.grid.steps)
        if self.grid.is_daily:
            steps = _closes_within(ends - begins).minimum(steps)
        if self.grid.is_daily or self.grid.most_passed:
            may_pass = torch.arange(len(ends), device=ends.device) < self._most_skipped
            steps = torch.where(may_pass & (ends <= 0), 0, steps)
        return torch.stack([steps, begins, ends], 1)

    def step(self, p: Parameters, leg: Tensor, index: Tensor, state: Tensor, w: Tensor) -> Tensor:
        """Returns the state after the step of this `index` in the `leg`."""
        model, (before, extremes) = self.model, self._parts(state)
        begin, end = self._knot(leg, index), self._knot(leg, index + 1)
        dt = (end - begin).relu()
        move = model.daily_step if self.grid.is_daily else model.step
        after = move(p, before.clone(), begin, dt, w[: model.factors].clone())
        if not model.is_exact:
            after = first_order_output(self._unless_passed(leg, after, model.start(p)))
        parts = [after]
        for side, earlier in extremes.items():
            reached = model.log_return(p, after, end)
            if self.grid.is_bridged:
                bridge = self._bridge(p, side, before, after, begin, dt, w[model.factors :])
                no_close = -_SIGNS[side] * torch.ones_like(bridge)  # any close goes further
                bridge = self._unless_passed(leg, bridge, no_close)
                reached = _FURTHER[side](reached, first_order_output(bridge))
                if self._has_inner_closes:  # in a short leg, the first steps have no length
                    reached = torch.where((end > leg[1]) | (index + 1 >= leg[0]), reached, no_close)
            elif model.is_exact:  # beyond the box, steps are longer than a day
                missed = _OVERSHOOT * (root(_between_closes(leg)) - math.sqrt(DAY))
                reached = reached + _SIGNS[side] * missed * model.volatility(p, after, end)
            parts.append(torch.where(index > 0, _FURTHER[side](earlier, reached), reached))
        return torch.cat(parts)

    def path(self, p: Parameters, states: Tensor) -> Path:
        """Returns the path of the states (dates, n) after each leg."""
        return Path(self.model, p, self.dates(p).relu(), *self._parts(states))

    def unrolled(self, p: Parameters, w: Tensor) -> Tensor:
        """Returns the states (dates, n) that a loop over `legs` and `step` would leave."""
        legs, state, states = self.legs(p), self.start(p), []
        rows = iter(self._aligned(w, legs[:, 0]))
        for leg, most in zip(legs, self.grid.steps, strict=True):
            if not self.grid.is_daily:  # the steps of a date that has passed then have no length
                leg = torch.cat([leg.new_tensor([most]), leg[1:]])
            for index in torch.arange(most).to(w):
                moved = self.step(p, leg, index, state, next(rows))
                state = torch.where(index < leg[0], moved, state) if self.grid.is_daily else moved
            states.append(state)
        return torch.stack(states)

    def _unless_passed(self, leg: Tensor, value: Tensor, otherwise: Tensor) -> Tensor:
        """Returns `value` if the leg ends in the future. If not, a kernel skips computing it."""
        if self.grid.is_daily or not self.grid.most_passed:
            return value
        return torch.where(leg[2] > 0, value, otherwise)

    @property
    def _has_inner_closes(self) -> bool:
        """The end of each bridged step counts as a close, so within a leg it must lie on one."""
        return self.grid.is_bridged and max(self.grid.steps) > 1

    @property
    def _most_skipped(self) -> int:
        return len(self.grid.steps) if self.grid.is_daily else self.grid.most_passed

    def _aligned(self, w: Tensor, taken: Tensor) -> Tensor:
        """Returns a row for every possible step. Those that are `taken` use `w` in its order."""
        most = w.new_tensor(self.grid.steps)
        if self.grid.is_daily:
            firsts = (taken.cumsum(0) - taken).long()
            pairs = zip(firsts, self.grid.steps, strict=True)
            return w[torch.cat([x + torch.arange(n, device=w.device) for x, n in pairs])]
        skipped = (most - taken).sum()
        for power in reversed(range(sum(self.grid.steps[: self._most_skipped]).bit_length())):
            is_shifted = skipped >= 2**power
            w = torch.where(is_shifted, w.roll(2**power, 0), w)
            skipped = torch.where(is_shifted, skipped - 2**power, skipped)
        return w

    def _knot(self, leg: Tensor, index: Tensor) -> Tensor:
        """Returns the time after so many steps. Closes are counted back from the date."""
        count, begin, end = leg
        if self.grid.is_daily:
            close = end - (count - index).relu() * _between_closes(leg)
            return torch.where(index > 0, close, begin)
        knot = self.model.knot(begin, end, index / count.clamp(min=1))
        if not self._has_inner_closes:
            return knot
        days_back = ((end - knot) / DAY).round()
        is_a_close = (index > 0) & (days_back < _closes_within(end - begin))
        return torch.where(is_a_close, end - days_back * DAY, begin)

    def _bridge(
        self,
        p: Parameters,
        side: str,
        before: Tensor,
        after: Tensor,
        time: Tensor,
        dt: Tensor,
        w: Tensor,
    ) -> Tensor:
        """Draws the extreme of a step's closes before its last, from one normal for each asset.

        If there is one such close, it is a point of a Brownian bridge. If there are many, it is the
        bridge's extreme less the overshoot. In between it is a blend of the two.
        """
        model, sign = self.model, _SIGNS[side]
        if model.is_exact:
            before, after, w = (first_order_input(x) for x in (before, after, w))
        w = correlate(p, w) if model.assets > 1 else w
        start = model.log_return(p, before, time)
        change = model.log_return(p, after, time + dt) - start
        vol = model.volatility(p, (before + after) / 2, time + dt / 2).abs() + _LEAST_VOL

        earlier_closes = _closes_within(dt) - 1
        after_the_first = earlier_closes * DAY
        to_the_first = dt - after_the_first
        rest = after_the_first / dt.clamp(min=DAY)  # the share of the step
        first_close = (1 - rest) * change + root(rest * to_the_first) * vol * w

        # Wilson and Hilferty's cube of a normal stands for the exponential `-log(uniform)`.
        cube = (8 / 9 + sign / 3 * w).relu() ** 3
        depth = (root(change**2 + 2 * dt * vol**2 * cube) + sign * change) / 2  # beyond the start
        daily, wait = math.sqrt(DAY) * vol, root(to_the_first) * vol
        nearness = wait / (wait + _FADING * depth.relu())
        near_start = nearness**2 * (_FIRST_CLOSE * wait * nearness - _LESS_OVERSHOOT * daily)
        of_many = sign * (depth - _OVERSHOOT * daily - near_start)

        share = 1 / earlier_closes.clamp(min=1) ** 2
        return start + share * first_close + (1 - share) * of_many

    def _parts(self, states: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        assets, sides = self.model.assets, self.grid.extremes
        own, *extremes = states.split(
            [states.shape[-1] - assets * len(sides), *[assets] * len(sides)], -1
        )
        return own, dict(zip(sides, extremes, strict=True))


def _closes_within(years: Tensor) -> Tensor:
    """Returns how many closes lie in so many years up to a date, with that of the date itself."""
    return (years / DAY - NO_CLOSE).ceil().clamp(min=1)


def _between_closes(leg: Tensor) -> Tensor:
    """Returns the years between the steps of a daily grid: a day, unless the leg has too few."""
    count, begin, end = leg
    return ((end - begin) / (count + NO_CLOSE)).clamp(min=DAY)
