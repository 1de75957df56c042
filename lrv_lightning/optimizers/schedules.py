"""The learning rate as a function of the step alone, so that resuming needs no state."""

import math

from lrv_lightning.settings import Schedule

_WARMUP = 20


def rate_factor(schedule: Schedule, step: int, steps: int) -> float:
    """Returns what multiplies the optimizer's rate at `step`, counted from 0."""
    done = step / steps
    # Half a step of slack, since a milestone such as 5/6 is typed rounded.
    passed = sum(done + 0.5 / steps >= milestone for milestone in schedule.milestones)
    decay = {
        "quadratic": (1 - done) ** 2,
        "cosine": (1 + math.cos(math.pi * done)) / 2,
        "constant": 1.0,
        "piecewise": schedule.factor**passed,
    }[schedule.name]
    warmup = min(_WARMUP, steps // 4) if schedule.warmup is None else schedule.warmup
    return decay * min((step + 1) / max(warmup, 1), 1)
