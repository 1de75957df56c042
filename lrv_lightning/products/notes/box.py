"""A note's parameters: its market, its age and state, and its numeric terms."""

from collections.abc import Collection
from typing import Any

from lrv_lightning.products.notes.terms import Terms

# They hold a crash. SSVI has no arbitrage while `eta² (1 + |skew|)` is at most 4.
_MARKETS = {
    "vol": (0.08, 0.8),
    "long_vol": (0.1, 0.6),
    "v0": (0.0064, 0.64),
    "theta": (0.01, 0.36),
    "skew": (-0.9, -0.2),
    "eta": (0.3, 1.4),
}
ORDINARY = {
    "spot": (88, 108),
    **dict.fromkeys(("vol", "long_vol"), (0.15, 0.4)),
    **dict.fromkeys(("v0", "theta"), (0.02, 0.16)),
}
_SPOTS, _BELOW_A_LEVEL, _ABOVE_A_LEVEL, _LEAST_SPOT = (30, 150), 6, 10, 10


def numeric_terms(terms: Terms) -> dict[str, float]:
    """Returns them by the names of their parameters. Those of a list are numbered from 1."""

    def named(name: str, dates: Collection[int]) -> dict[str, float]:
        if not isinstance(value := getattr(terms, name), tuple):
            return {name: value}
        return {f"{name}{i}": terms.listed(name)[n - 1] for i, n in enumerate(dates, 1)}

    every_date = range(1, len(terms.dates) + 1)
    numbers = named("coupon", every_date) | named("coupon_barrier", every_date)
    if terms.call == "trigger":
        numbers |= named("trigger", terms.call_dates) | {"step_down": terms.step_down}
    numbers |= named("premium", every_date)
    numbers |= {x: getattr(terms, x) for x in ("barrier", "strike", "payment_lag", "spread")}
    further = {"final_trigger": 0 if terms.steps_down_to_the_end else terms.triggers[-1]}
    further |= {x: getattr(terms, x) for x in ("buffer", "bonus", "participation", "cap")}
    return numbers | {name: x for name, x in further.items() if x}


def market(terms: Terms, families: Collection[str]) -> dict[str, Any]:
    """Returns the ranges of those of a model's `families` that a note changes."""
    levels = [*terms.triggers, *terms.listed("coupon_barrier"), terms.knock_in_level, terms.cap]
    lowest = min([_SPOTS[0], *(x - _BELOW_A_LEVEL for x in levels if x)])
    spots = max(lowest, _LEAST_SPOT), max(_SPOTS[1], max(levels) + _ABOVE_A_LEVEL)
    return {"spot": spots} | {name: x for name, x in _MARKETS.items() if name in families}


def most_unpaid(terms: Terms) -> float:
    extras = sum(terms.listed("coupon")) + max(terms.premiums) + terms.bonus
    return 200 + extras + terms.participation
