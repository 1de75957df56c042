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
# The start itself is no close, so an extreme near it is missed by up to this many more deviations.
# Both numbers are fitted to simulated daily closes, with the first one up to a day away.
_FIRST_CLOSE, _FADING = 1.4, 5
_ONE_CLOSE = 1.3  # days: a step that is shorter has no close within it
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
            steps = ((ends - begins) / DAY - NO_CLOSE).ceil().clamp(min=1).minimum(steps)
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
                bridge = self._unless_passed(leg, bridge, -_SIGNS[side] * torch.ones_like(bridge))
                reached = _FURTHER[side](reached, first_order_output(bridge))
            elif model.is_exact:  # beyond the box, steps are longer than a day
                missed = _OVERSHOOT * (root(dt.clamp(min=DAY)) - math.sqrt(DAY))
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
        if not self.grid.is_daily:
            return self.model.knot(begin, end, index / count.clamp(min=1))
        gap = ((end - begin) / (count + NO_CLOSE)).clamp(min=DAY)
        return torch.where(index > 0, end - (count - index).relu() * gap, begin)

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
        """Draws a step's extreme close, as the extreme of a Brownian bridge less the overshoot."""
        model, sign = self.model, _SIGNS[side]
        if model.is_exact:
            before, after, w = (first_order_input(x) for x in (before, after, w))
        first = model.log_return(p, before, time)
        last = model.log_return(p, after, time + dt)
        vol = model.volatility(p, (before + after) / 2, time + dt / 2)
        # Wilson and Hilferty's cube of a normal stands for the exponential `-log(uniform)`.
        cube = (8 / 9 + sign / 3 * (correlate(p, w) if model.assets > 1 else w)).relu() ** 3
        reach = root((last - first) ** 2 + 2 * dt * vol**2 * cube)
        depth = (reach + sign * (last - first)) / 2  # of the continuous extreme, beyond the start
        daily = root(DAY * vol**2)
        too_short = (_ONE_CLOSE - dt / DAY).relu() / 4
        near_start = _FIRST_CLOSE * daily * (daily / (daily + _FADING * depth.relu())) ** 2
        return first + sign * (depth - _OVERSHOOT * daily - near_start - too_short)

    def _parts(self, states: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        assets, sides = self.model.assets, self.grid.extremes
        own, *extremes = states.split(
            [states.shape[-1] - assets * len(sides), *[assets] * len(sides)], -1
        )
        return own, dict(zip(sides, extremes, strict=True))
