"""From normals to a path, one step at a time. The same step serves a loop and its unrolled form."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.compiler.tracing.tracer import first_order_input, first_order_output
from lrv_lightning.domain import Parameters
from lrv_lightning.domain.correlation import correlate
from lrv_lightning.domain.functions import normal_cdf, root
from lrv_lightning.models import Model
from lrv_lightning.models.base import DAY
from lrv_lightning.products.paths.grid import NEXT_LEG, Grid
from lrv_lightning.products.paths.path import Path

# Closes miss a continuous extreme by this many deviations of a day (Broadie, Glasserman and Kou).
_OVERSHOOT = 0.5826
# An extreme near the start is missed by another amount, since the start itself is no close. These
# numbers are fitted to simulated closes, whose chance of a hit the bridge then gives to about 0.01.
_FIRST_CLOSE, _LESS_OVERSHOOT, _FADING = 2.3, 0.85, 1.1
_LEAST_GAP = DAY / 4  # years: no step with an earlier close is shorter
_LEAST_VOL, _MOMENT, _LEAST_CHANCE = 1e-6, 1e-9, 1e-30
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
    last_close: Callable[[Parameters], Tensor]  # the time from which the closes are counted back

    @property
    def noise_shape(self) -> tuple[int, int]:
        """A bridge takes one more normal for each asset."""
        of_bridge = self.model.assets if self.grid.is_bridged else 0
        return self.grid.rows, self.model.factors + of_bridge

    def start(self, p: Parameters) -> Tensor:
        state = self.model.start(p)
        return torch.cat([state, state.new_zeros(len(self.grid.extremes) * self.model.assets)])

    def legs(self, p: Parameters) -> Tensor:
        """Returns (dates, 4): each leg's steps, its beginning and its end, and the last date."""
        ends, last = self.dates(p).relu(), self.last_close(p)
        begins = torch.cat([ends.new_zeros(1), ends[:-1]])
        steps = ends.new_tensor(self.grid.steps)
        if self.grid.near_steps:
            steps = _rolled(steps, self._passed(ends), self.grid.most_passed)
        if self.grid.is_daily:
            closes = torch.stack([self._closes(*x, last) for x in zip(begins, ends, strict=True)])
            steps = closes.minimum(steps - self.grid.early_steps) + self._early_steps(begins)
        if self.grid.steps_per_year:  # beyond the box, there is no room for so many
            rate = self.grid.steps_per_year * (
                (self.grid.horizon + NEXT_LEG) / (ends[-1] + NEXT_LEG)
            ).clamp(max=1)
            steps = (
                (rate * (ends - begins + NEXT_LEG * (begins <= 0)))
                .ceil()
                .clamp(min=1)
                .minimum(steps)
            )
        if self.grid.is_daily or self.grid.most_passed:
            may_pass = torch.arange(len(ends), device=ends.device) < self._most_skipped
            steps = torch.where(may_pass & (ends <= 0), 0, steps)
        return torch.stack([steps, begins, ends, last.expand(len(ends))], 1)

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
                times = begin, end, leg[3]
                bridge = self._bridge(p, side, before, after, times, w[model.factors :])
                no_close = -_SIGNS[side] * torch.ones_like(bridge)  # any close goes further
                bridge = self._unless_passed(leg, bridge, no_close)
                reached = _FURTHER[side](reached, first_order_output(bridge))
                if self._has_inner_closes:  # in a short leg, the first steps have no length
                    reached = torch.where((end > leg[1]) | (index + 1 >= leg[0]), reached, no_close)
            elif model.is_exact:  # beyond the box, steps are longer than a day
                day = math.sqrt(self.grid.closes.spacing)
                missed = _OVERSHOOT * day * (self._closes_in_a_step(leg).sqrt() - 1)
                reached = reached + _SIGNS[side] * missed * model.volatility(p, after, end)
            has_earlier = index > self._early_steps(leg[1])
            parts.append(torch.where(has_earlier, _FURTHER[side](earlier, reached), reached))
        return torch.cat(parts)

    def path(self, p: Parameters, states: Tensor) -> Path:
        """Returns the path of the states (dates, n) after each leg."""
        return Path(self.model, p, self.dates(p).relu(), *self._parts(states))

    def unrolled(self, p: Parameters, w: Tensor) -> Tensor:
        """Returns the states (dates, n) that a loop over `legs` and `step` would leave."""
        legs, state, states = self.legs(p), self.start(p), []
        if self.grid.first_steps:
            next_date = legs[:, 2].where(legs[:, 2] > 0, math.inf).amin().minimum(legs[-1, 2])
            time, first_state, w = self._to_the_first_closes(p, next_date, w)
        passed, most_passed = self._passed(legs[:, 2]), self.grid.most_passed
        if self.grid.near_steps:  # the next leg comes first, and those that have passed come last
            legs, rows = _rolled(legs.flip(0), passed, most_passed).flip(0), iter(w)
        else:
            rows = iter(self._aligned(w, legs[:, 0]))
        for (count, begin, end, last), most in zip(legs, self.grid.steps, strict=True):
            if (
                not self.grid.counts_its_steps
            ):  # the steps of a date that has passed then have no length
                count = count.new_tensor(most)
            if self.grid.first_steps:
                is_next = (begin <= 0) & (end > 0)
                begin, state = time.where(is_next, begin), first_state.where(is_next, state)
            leg, at_begin = torch.stack([count, begin, end, last]), state
            for index in torch.arange(most).to(w):
                moved = self.step(p, leg, index, state, next(rows))
                state = (
                    torch.where(index < count, moved, state)
                    if self.grid.counts_its_steps
                    else moved
                )
            if self.grid.first_steps:
                state = self._with_extremes_of(at_begin, state).where(is_next, state)
            states.append(state)
        found = torch.stack(states)
        return _rolled(found, passed, most_passed) if self.grid.near_steps else found

    def _passed(self, ends: Tensor) -> Tensor:
        return (ends[: self.grid.most_passed] <= 0).sum().to(ends)

    def _to_the_first_closes(
        self, p: Parameters, next_date: Tensor, w: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the time and the state after them, and the noise that is left for the legs.

        They take the last rows of the noise, as points of a Brownian bridge. So the first row still
        moves the path all the way to the next date. Steps that find no close go before the first.
        """
        model, count = self.model, self.grid.first_steps
        w, of_closes = w.split([len(w) - count, count])
        whole, last = w[0, : model.factors], self.last_close(p)
        time, (state, extremes) = torch.zeros_like(next_date), self._parts(self.start(p))
        closes = self._closes(time, next_date, last)
        to_the_first = count + 1 - closes.clamp(max=self.grid.closes.first)  # steps
        for number, own in enumerate(of_closes[:, : model.factors], 1):
            closes_back = closes - 1 - (number - to_the_first).relu()
            close = next_date - self.grid.closes.years_back(closes_back, next_date, last)
            begin, time = time, close * (number / to_the_first).clamp(max=1)
            dt = (time - begin).relu()
            share = dt / (next_date - begin).clamp(min=_MOMENT)
            taken, left = root(share), root(1 - share)
            noise, whole = taken * whole + left * own, left * whole - taken * own
            moved = model.step(p, state.clone(), begin, dt, noise)
            state = moved if model.is_exact else first_order_output(moved.where(dt > 0, state))
            reached = model.log_return(p, state, time)
            for side, earlier in extremes.items():
                further = _FURTHER[side](earlier, reached)
                extremes[side] = further.where(number > to_the_first, reached)
        first_row = torch.cat([whole, w[0, model.factors :]])
        return time, torch.cat([state, *extremes.values()]), torch.cat([first_row[None], w[1:]])

    def _with_extremes_of(self, earlier: Tensor, state: Tensor) -> Tensor:
        (_, before), (own, extremes) = self._parts(earlier), self._parts(state)
        return torch.cat([own, *(_FURTHER[side](before[side], x) for side, x in extremes.items())])

    def _unless_passed(self, leg: Tensor, value: Tensor, otherwise: Tensor) -> Tensor:
        """Returns `value` if the leg ends in the future. If not, a kernel skips computing it."""
        if self.grid.is_daily or not self.grid.most_passed:
            return value
        return torch.where(leg[2] > 0, value, otherwise)

    @property
    def _has_inner_closes(self) -> bool:
        """The end of each bridged step counts as a close, so within a leg it must lie on one."""
        grid = self.grid
        return grid.is_bridged and not grid.closes.is_continuous and max(grid.steps) > 1

    @property
    def _most_skipped(self) -> int:
        return len(self.grid.steps) if self.grid.is_daily else self.grid.most_passed

    def _aligned(self, w: Tensor, taken: Tensor) -> Tensor:
        """Returns a row for every possible step. Those that are `taken` use `w` in its order."""
        most = w.new_tensor(self.grid.steps)
        if self.grid.counts_its_steps:
            firsts = (taken.cumsum(0) - taken).long()
            pairs = zip(firsts, self.grid.steps, strict=True)
            rows = torch.cat([x + torch.arange(n, device=w.device) for x, n in pairs])
            return w[rows.clamp(max=len(w) - 1)]
        return _rolled(w, (most - taken).sum(), sum(self.grid.steps[: self._most_skipped]))

    def _knot(self, leg: Tensor, index: Tensor) -> Tensor:
        """Returns the time after so many steps. Closes are counted back from the date."""
        (count, begin, end, last), closes = leg, self.grid.closes
        if self.grid.is_daily:
            to_the_first = self._early_steps(begin) + 1
            steps_back = (count - index.maximum(to_the_first)).relu()
            closes_back = (steps_back * self._closes_in_a_step(leg)).round()
            close = end - closes.years_back(closes_back, end, last)
            return torch.where(index < to_the_first, begin.lerp(close, index / to_the_first), close)
        knot = self.model.knot(begin, end, index / count.clamp(min=1))
        if not self._has_inner_closes:
            return knot
        closes_back = closes.after(knot, end, last, slack=0.5)
        is_a_close = (index > 0) & (closes_back < self._closes(begin, end, last))
        return torch.where(is_a_close, end - closes.years_back(closes_back, end, last), begin)

    def _closes(self, begin: Tensor, end: Tensor, last: Tensor) -> Tensor:
        """Returns how many closes lie after `begin`, with that of `end` itself."""
        return self.grid.closes.after(begin, end, last).clamp(min=1)

    def _closes_in_a_step(self, leg: Tensor) -> Tensor:
        """On a daily grid that is 1, unless the leg is longer than any in the box."""
        count, begin, end, last = leg
        steps = (count - self._early_steps(begin)).clamp(min=1)
        return (self._closes(begin, end, last) / steps).clamp(min=1)

    def _early_steps(self, begin: Tensor) -> Tensor:
        """Returns how many steps of a leg come before its first close."""
        none = torch.zeros_like(begin)
        return none.where(begin > 0, self.grid.early_steps) if self.grid.is_daily else none

    def _bridge(
        self,
        p: Parameters,
        side: str,
        before: Tensor,
        after: Tensor,
        times: tuple[Tensor, Tensor, Tensor],
        w: Tensor,
    ) -> Tensor:
        """Draws the extreme of a step's closes before its last, from one normal for each asset.

        If there is one such close, it is a point of a Brownian bridge. If there are many, it is the
        bridge's extreme less the overshoot. In between it is a blend of the two.
        """
        model, closes, sign = self.model, self.grid.closes, _SIGNS[side]
        time, end, last = times
        dt = (end - time).relu()
        if model.is_exact:
            before, after, w = (first_order_input(x) for x in (before, after, w))
        w = correlate(p, w) if model.assets > 1 else w
        start = model.log_return(p, before, time)
        change = model.log_return(p, after, time + dt) - start
        vol = model.volatility(p, (before + after) / 2, time + dt / 2).abs() + _LEAST_VOL

        def depth_at(exponential: Tensor) -> Tensor:
            """Returns how far the continuous extreme lies beyond the start."""
            return (root(change**2 + 2 * dt * vol**2 * exponential) + sign * change) / 2

        if closes.is_continuous:
            return start + sign * depth_at(-normal_cdf(-sign * w).clamp(min=_LEAST_CHANCE).log())

        earlier_closes = self._closes(time, end, last) - 1
        after_the_first = closes.years_back(earlier_closes, end, last)
        to_the_first = dt - after_the_first
        rest = after_the_first / dt.clamp(min=_LEAST_GAP)  # the share of the step
        first_close = (1 - rest) * change + root(rest * to_the_first) * vol * w

        # Wilson and Hilferty's cube of a normal stands for the exponential `-log(uniform)`.
        depth = depth_at((8 / 9 + sign / 3 * w).relu() ** 3)
        daily, wait = math.sqrt(closes.spacing) * vol, root(to_the_first) * vol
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


def _rolled(rows: Tensor, count: Tensor, most: int) -> Tensor:
    """Does as `rows.roll(count, 0)` for a `count` of up to `most`, by one choice for each bit."""
    for power in reversed(range(most.bit_length())):
        is_shifted = count >= 2**power
        rows = torch.where(is_shifted, rows.roll(2**power, 0), rows)
        count = torch.where(is_shifted, count - 2**power, count)
    return rows
