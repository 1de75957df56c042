"""Which training to try next for a tolerance, from the errors of those so far."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lrv_lightning.metrics import Trial

# Four sizes to each doubling.
LADDER = sorted({*range(1, 8), *(m << n for n in range(1, 23) for m in (4, 5, 6, 7))})
_LEAST_RATE, _MOST_RATE, _STALLED = 0.25, 2, 0.15  # of the error's fall, as a power of M
_LONGEST_LEAP = 16
_AIM = 0.92  # of the tolerance
_SHORT_SHARE, _FEWEST_STEPS = 0.1, 200
_FLOOR, _NEAR_FLOOR = 3, 16  # in roundings of a typical price


class Attempt(NamedTuple):
    proposal: str
    M: int
    steps: int
    is_full: bool


@dataclass(frozen=True)
class Candidate:
    """It is a proposal with its defaults."""

    M: int
    steps: int
    most: int  # the largest M that may be tried
    discretisation: str | None


@dataclass(frozen=True)
class Sizing:
    tolerance: float
    candidates: Mapping[str, Candidate]
    rounding: float  # of a typical price, in the samples' type
    dtype: str
    max_M: int | None = None
    max_seconds: float | None = None

    def best(self, trials: Sequence[Trial]) -> Trial:
        """Returns the cheapest trial that meets the tolerance, or else the most accurate."""
        met = [x for x in trials if x.upper <= self.tolerance]
        return min(met, key=lambda x: (x.cost, x.l2)) if met else min(trials, key=lambda x: x.l2)

    def next(self, trials: Sequence[Trial]) -> Attempt | str | None:
        """Returns another attempt, or why the tolerance is out of reach, or None if it is met."""
        found = self._scout(trials) or self._full(trials)
        if isinstance(found, Attempt) and trials and self.max_seconds:
            found = self._in_time(found, trials, self.max_seconds)
        is_met = trials and self.best(trials).upper <= self.tolerance
        return None if is_met and isinstance(found, str) else found

    def _scout(self, trials: Sequence[Trial]) -> Attempt | None:
        """Two short, small trainings of each proposal show its rate."""
        done = {(x.proposal, x.M) for x in trials}
        for name, candidate in self.candidates.items():
            large = min(max(candidate.M, 3), 256, candidate.most)
            steps = min(candidate.steps, max(round(_SHORT_SHARE * candidate.steps), _FEWEST_STEPS))
            for M in (large // 4 if large >= 8 else max(large - 1, 1), large):
                if (name, M) not in done:
                    return Attempt(name, M, steps, False)
        return None

    def _full(self, trials: Sequence[Trial]) -> Attempt | str | None:
        series = {name: [x for x in trials if x.proposal == name] for name in self.candidates}
        name = next((x.proposal for x in trials if x.is_full), None) or min(
            series, key=lambda x: self._promise(series[x])
        )
        own = series[name]
        candidate = self.candidates[name]
        best = self.best(trials)
        last = own[-1]
        full = [x for x in own if x.is_full]
        needed = self._needed(own)
        longest = (x for x in own if x.is_full or x.steps == candidate.steps)
        failed = max((x.M for x in longest if x.upper > self.tolerance), default=0)
        M = next((x for x in LADDER if x >= needed), LADDER[-1])
        M = max(
            min(M, _LONGEST_LEAP * last.M if last.M >= 8 else last.M + 1), last.M // _LONGEST_LEAP
        )
        if best.upper <= self.tolerance:  # a second full training must halve the cost
            is_worth_it = last.cost * M / last.M * (2 if best.is_full else 1.01) <= best.cost
            if M <= failed or not is_worth_it or any(x.M == M for x in full):
                return None
        elif needed > 2 * candidate.most or self.tolerance < _FLOOR * self.rounding:
            M = candidate.most if self.max_M else min(candidate.M, candidate.most)
        else:
            M = min(max(M, next(x for x in LADDER if x > failed)), candidate.most)
        is_stalled = len(full) > 1 and full[-1].M >= 2 * full[-2].M and _rate(own) < _STALLED
        if M <= failed or (is_stalled and best.upper > self.tolerance):
            return self._obstacle(own, candidate, needed)
        return Attempt(name, M, candidate.steps, True)

    def _promise(self, own: Sequence[Trial]) -> tuple[bool, float]:
        """Returns what a price would cost, or the error if no M that is allowed would do."""
        last, most = own[-1], self.candidates[own[-1].proposal].most
        if (needed := self._needed(own)) > most:
            return True, last.l2 * (last.M / most) ** max(_rate(own), 0)
        return False, last.cost * needed / last.M

    def _needed(self, own: Sequence[Trial]) -> float:
        """A full training does better than a short one, which leaves room enough."""
        last = own[-1]
        rate = min(max(_rate(own), _LEAST_RATE), _MOST_RATE)
        excess = last.upper / (self.tolerance * (_AIM if last.is_full else 1))
        return float(last.M * min(excess, 1e12) ** (1 / rate))

    def _obstacle(self, own: Sequence[Trial], candidate: Candidate, needed: float) -> str:
        last = own[-1]
        if min(last.l2 / _NEAR_FLOOR, self.tolerance / _FLOOR) < self.rounding:
            remedy = ": try dtype=float64" if self.dtype == "float32" else ""
            return f"it is at or below the floor that {self.dtype}'s rounding sets{remedy}"
        if _rate(own) < _LEAST_RATE and candidate.discretisation:
            return (
                f"the bias of the scheme ({candidate.discretisation}) remains, so take a finer one"
            )
        if self.max_M and last.M >= candidate.most:
            return f"max_M={self.max_M} is too few, as it would take about M={needed:,.0f}"
        if _rate(own) < _LEAST_RATE:
            return "the error has stopped falling with M, so try more steps or reference.samples"
        return f"it would take about M={needed:,.0f}; raise max_M to go beyond {candidate.most:,}"

    def _in_time(self, attempt: Attempt, trials: Sequence[Trial], limit: float) -> Attempt | str:
        """Returns the attempt with fewer steps, if the time calls for that."""
        last, left = trials[-1], limit - sum(x.seconds for x in trials)
        steps = int(left / (last.seconds / last.steps * max(attempt.M / last.M, 1) ** 0.8))
        if steps < min(attempt.steps, _FEWEST_STEPS):
            return f"max_seconds={limit:g} leaves no time for another trial"
        return attempt._replace(steps=min(steps, attempt.steps))


def _rate(own: Sequence[Trial]) -> float:
    """Returns the rate at which the error fell between the latest two trainings of one length."""
    for is_full in (True, False):
        if len(alike := [x for x in own if x.is_full == is_full]) > 1:
            first, second = alike[-2:]
            fall = (first.l2 + 1e-300) / (second.l2 + 1e-300)
            return math.log(fall) / math.log(second.M / first.M)
    return 1.0
