"""A worst-of phoenix note on three assets, at any day of its life."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters, Whole
from lrv_lightning.domain.correlation import correlation_names
from lrv_lightning.domain.parameters import POSITIVE, RATE, USUAL_MEANINGS, YEARS, numbered
from lrv_lightning.features import (
    AT_MATURITY,
    AUTOCALL,
    BARRIER,
    CALL,
    DIGITAL,
    KNOCK_IN,
    KNOCK_OUT,
    MEMORY,
    PUT,
    UP,
)
from lrv_lightning.models.black_scholes import log_steps
from lrv_lightning.products.base import Product

_QUARTER = 0.25


class Phoenix(Product):
    """The note is on 100, with quarterly dates. Levels are in percent of the initial fixing.

    With the worst asset at or above `coupon_barrier`, a date pays its coupon and those missed. At
    or above `autocall`, the note also repays 100 and ends. On the last date it repays 100, or the
    worst asset's level if that is below `barrier`.
    """

    option = "phoenix"
    features = (AT_MATURITY, AUTOCALL, BARRIER, CALL, DIGITAL, KNOCK_IN, KNOCK_OUT, MEMORY, PUT, UP)
    box = {
        **numbered("spot", 3, (50, 130)),
        "next_date": (0.002, _QUARTER),
        "dates_left": Whole(1, 8),
        "missed": Whole(0, 4),
        "rate": (0, 0.06),
        **numbered("dividend", 3, (0, 0.05)),
        **numbered("vol", 3, (0.15, 0.5)),
        **dict.fromkeys(correlation_names(3), (0.2, 0.9)),
        "autocall": (95, 105),
        "coupon": (0.04, 0.14),
        "coupon_barrier": (60, 80),
        "barrier": (50, 70),
    }
    noise_shape = (8, 3)
    percent_levels = ("spot", "autocall", "coupon_barrier", "barrier", "strike")
    meanings = USUAL_MEANINGS | {
        **dict.fromkeys(("autocall", "coupon_barrier"), POSITIVE),
        "next_date": YEARS,
        "coupon": RATE,
    }

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        is_due = torch.arange(len(w)) < p.dates_left
        levels = p.spot.log()
        worsts = []
        for date, noise in enumerate(w):  # time stands still after the last date
            levels = log_steps(p, noise, _QUARTER * is_due[date] if date else p.next_date, levels)
            worsts.append(levels.amin())

        # Backwards, the worth on each date of the note, and of one unit that is owed.
        note = torch.where(worsts[-1] >= p.barrier.log(), 100, worsts[-1].exp())
        coupon, owed = 100 * _QUARTER * p.coupon, w.new_zeros(())
        for date in reversed(range(len(w))):
            discount = torch.exp(-p.rate * (_QUARTER if date else p.next_date))
            paid = torch.where(worsts[date] >= p.coupon_barrier.log(), 1, owed)
            held = torch.where(worsts[date] >= p.autocall.log(), 100, note) + coupon * paid
            note = torch.where(is_due[date], discount * held, note)
            owed = torch.where(is_due[date], discount * paid, owed)
        return note + p.missed * coupon * owed

    def constraints(self, p: Parameters) -> dict[str, Tensor]:
        highest = p.barrier.maximum(p.coupon_barrier)
        return super().constraints(p) | {"no barrier may be above autocall": highest <= p.autocall}

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        return {
            "period": torch.full_like(p.next_date, _QUARTER),
            "maturity": p.next_date + _QUARTER * (p.dates_left - 1),
            "strike": torch.full_like(p.next_date, 100),
        }
