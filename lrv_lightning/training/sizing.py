"""Which training to try next for a tolerance, from the errors of those so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lrv_lightning.core.metrics import Trial

# Four sizes to each doubling.
LADDER = sorted({*range(1, 8), *(m << n for n in range(1, 23) for m in (4, 5, 6, 7))})
_LEAST_RATE, _MOST_RATE, _STALLED = 0.25, 2, 0.15  # of the error's fall, as a power of M
_LONGEST_LEAP = 16  # from one M to the next
_FEW_POINTS = 8  # below this no power law holds, and M moves one at a time
_TIME_POWER = 0.8  # of M, as which the time of a step grows
_AIM = 0.92  # of the tolerance
_SHORT_SHARE, _FEWEST_STEPS = 0.1, 200
_FLOOR, _NEAR_FLOOR = 3, 16  # in roundings of a typical price


class Attempt(NamedTuple):
    """An attempt is a training to try. A full one takes all of the recipe's steps."""

    proposal: str
    M: int
    steps: int
    is_full: bool


@dataclass(frozen=True)
class Candidate:
    """A candidate is a proposal with its defaults."""

    proposal: str
    M: int
    steps: int
    most: int  # the largest M that may be tried
    discretisation: str | None


@dataclass(frozen=True)
class Sizing:
    """The search scouts its candidate in two short trainings, and then trains it in full.

    It predicts M from a power law through the errors so far.
    """

    tolerance: float
    candidate: Candidate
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
        """Two short, small trainings show the rate at which the error falls."""
        candidate, done = self.candidate, {x.M for x in trials}
        large = min(max(candidate.M, 3), 256, candidate.most)
        steps = min(candidate.steps, max(round(_SHORT_SHARE * candidate.steps), _FEWEST_STEPS))
        small = large // 4 if large >= _FEW_POINTS else max(large - 1, 1)
        for M in (small, large):
            if M not in done:
                return Attempt(candidate.proposal, M, steps, False)
        return None

    def _full(self, trials: Sequence[Trial]) -> Attempt | str | None:
        """Returns the next full training, or why none would help, or None if none is worth it."""
        candidate, last, best = self.candidate, trials[-1], self.best(trials)
        full = [x for x in trials if x.is_full]
        longest = (x for x in trials if x.is_full or x.steps == candidate.steps)
        too_few = max((x.M for x in longest if x.upper > self.tolerance), default=0)
        predicted = self._predicted_size(trials)
        M = _within_a_leap(predicted, last.M)

        if best.upper <= self.tolerance:
            least_saving = 2 if best.is_full else 1.01  # a second full training must halve the cost
            is_worth_it = last.cost * M / last.M * least_saving <= best.cost
            is_new = M > too_few and all(x.M != M for x in full)
            return (
                Attempt(last.proposal, M, candidate.steps, True) if is_worth_it and is_new else None
            )

        is_hopeless = predicted > 2 * candidate.most or self.tolerance < _FLOOR * self.rounding
        if is_hopeless:  # one full training still leaves the user a good pricer
            M = candidate.most if self.max_M else min(candidate.M, candidate.most)
        else:
            next_size = next(x for x in LADDER if x > too_few)
            M = min(max(M, next_size), candidate.most)
        is_stalled = len(full) > 1 and full[-1].M >= 2 * full[-2].M and _rate(trials) < _STALLED
        if M <= too_few or is_stalled:
            return self._obstacle(trials, candidate, predicted)
        return Attempt(last.proposal, M, candidate.steps, True)

    def _predicted_size(self, trials: Sequence[Trial]) -> float:
        """Returns the M that should meet the tolerance.

        After a short training it leaves no margin, since a full one does better.
        """
        last = trials[-1]
        rate = min(max(_rate(trials), _LEAST_RATE), _MOST_RATE)
        excess = last.upper / (self.tolerance * (_AIM if last.is_full else 1))
        return float(last.M * min(excess, 1e12) ** (1 / rate))

    def _obstacle(self, trials: Sequence[Trial], candidate: Candidate, predicted: float) -> str:
        """Words why the tolerance is out of reach, with the remedy."""
        last = trials[-1]
        if min(last.l2 / _NEAR_FLOOR, self.tolerance / _FLOOR) < self.rounding:
            remedy = ": try dtype=float64" if self.dtype == "float32" else ""
            return f"it is at or below the floor that {self.dtype}'s rounding sets{remedy}"
        if _rate(trials) < _LEAST_RATE and candidate.discretisation:
            return (
                f"the bias of the scheme ({candidate.discretisation}) remains, so take a finer one"
            )
        if self.max_M and last.M >= candidate.most:
            return f"max_M={self.max_M} is too few, as it would take about M={predicted:,.0f}"
        if _rate(trials) < _LEAST_RATE:
            return "the error has stopped falling with M, so try more steps or reference.samples"
        return (
            f"it would take about M={predicted:,.0f}; raise max_M to go beyond {candidate.most:,}"
        )

    def _in_time(self, attempt: Attempt, trials: Sequence[Trial], limit: float) -> Attempt | str:
        """Returns the attempt with fewer steps, if the time calls for that."""
        last, left = trials[-1], limit - sum(x.seconds for x in trials)
        seconds_a_step = last.seconds / last.steps * max(attempt.M / last.M, 1) ** _TIME_POWER
        steps = int(left / seconds_a_step)
        if steps < min(attempt.steps, _FEWEST_STEPS):
            return f"max_seconds={limit:g} leaves no time for another trial"
        return attempt._replace(steps=min(steps, attempt.steps))


def _within_a_leap(predicted: float, last: int) -> int:
    """Returns the next size on the ladder, though not too far from the `last` that was tried."""
    size = next((x for x in LADDER if x >= predicted), LADDER[-1])
    largest = _LONGEST_LEAP * last if last >= _FEW_POINTS else last + 1
    return max(min(size, largest), last // _LONGEST_LEAP)


def _rate(trials: Sequence[Trial]) -> float:
    """Returns the rate at which the error fell between the latest two trainings of one length."""
    for is_full in (True, False):
        if len(alike := [x for x in trials if x.is_full == is_full]) > 1:
            first, second = alike[-2:]
            fall = (first.l2 + 1e-300) / (second.l2 + 1e-300)
            return math.log(fall) / math.log(second.M / first.M)
    return 1.0
