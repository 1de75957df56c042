"""Two worst-of notes on three assets under Black-Scholes: an autocallable, and a phoenix."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters, Whole
from lrv_lightning.domain.correlation import correlation_names
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import POSITIVE, RATE, USUAL_MEANINGS, YEARS, numbered
from lrv_lightning.models.black_scholes import log_steps
from lrv_lightning.products.base import Product
from lrv_lightning.products.features import (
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
from lrv_lightning.products.recipe import Recipe, gauss_newton

_TIE = 1e-10  # with no time or no vol left, an asset right on a level is above it, not half way

_QUARTER = 0.25


class Autocallable(Product):
    """The note is on 100, and is observed on four equally spaced dates.

    Levels are in percent of the fixing.

    On the first date with the worst asset at or above `autocall`, it repays 100 and the `coupon`
    of each year so far. If there is none it repays 100 at maturity, less a put struck at 100 on
    the worst asset when that ends below `barrier`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> Autocallable().noise_shape
    (4, 3)
    """

    option = "autocallable"
    features = (AT_MATURITY, AUTOCALL, BARRIER, CALL, DIGITAL, KNOCK_IN, KNOCK_OUT, PUT, UP)
    box = {
        **numbered("spot", 3, (90, 110)),
        "maturity": (1, 3),
        "rate": (0, 0.05),
        **numbered("dividend", 3, (0, 0.04)),
        **numbered("vol", 3, (0.15, 0.4)),
        **dict.fromkeys(correlation_names(3), (0.3, 0.8)),
        "autocall": (95, 105),
        "coupon": (0.04, 0.12),
        "barrier": (55, 75),
    }
    noise_shape = (4, 3)
    percent_levels = ("spot", "autocall", "barrier", "strike")
    meanings = USUAL_MEANINGS | {"autocall": POSITIVE, "coupon": RATE}
    smoothing = 0.3  # standard deviations of one period
    recipe = Recipe(target_ratio=16)

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        period = p.maturity / len(w)
        worst = (p.spot.log() + log_steps(p, w, period).cumsum(0)).amin(1)
        deviation = root(p.vol.square().mean() * period)
        called = self.step((worst - p.autocall.log() + _TIE) / deviation)
        protected = self.step((worst[-1] - p.barrier.log() + _TIE) / deviation)
        value = 100 - (1 - protected) * torch.relu(100 - worst[-1].exp())
        for date in range(len(w), 0, -1):
            repaid = 100 * (1 + p.coupon * period * date)
            value = torch.exp(-p.rate * period) * (value + called[date - 1] * (repaid - value))
        return value

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        period = p.maturity / self.noise_shape[0]
        return {"period": period, "strike": torch.full_like(period, 100)}

    def smooth_range(self, p: Parameters, spot: str) -> Tensor:
        """The first date, a quarter of the way, sets the curvature."""
        return super().smooth_range(p, spot) / 2


class Phoenix(Product):
    """The note is on 100, with quarterly dates. Levels are in percent of the initial fixing.

    With the worst asset at or above `coupon_barrier`, a date pays its coupon and those missed. At
    or above `autocall`, the note also repays 100 and ends. On the last date it repays 100, or the
    worst asset's level if that is below `barrier`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> Phoenix().noise_shape
    (8, 3)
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
    recipe = Recipe(
        proposal="cloud",
        steps=1800,
        edge_share=0.125,
        target_ratio=16,
        tuning=gauss_newton(0.1, 1, 0.99),  # its targets are noisy
    )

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
