"""A worst-of autocallable note on three assets."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.domain.correlation import correlation_names
from lrv_lightning.domain.parameters import POSITIVE, RATE, USUAL_MEANINGS, numbered
from lrv_lightning.features import (
    AT_MATURITY,
    AUTOCALL,
    BARRIER,
    CALL,
    DIGITAL,
    KNOCK_IN,
    KNOCK_OUT,
    PUT,
    UP,
)
from lrv_lightning.maths.functions import root
from lrv_lightning.models.black_scholes import log_steps
from lrv_lightning.products.base import Product

_TIE = 1e-10  # with no time or no vol left, an asset right on a level is above it, not half way


class Autocallable(Product):
    """The note is on 100, and is observed on four equally spaced dates.

    Levels are in percent of the fixing.

    On the first date with the worst asset at or above `autocall`, it repays 100 and the `coupon`
    of each year so far. If there is none it repays 100 at maturity, less a put struck at 100 on
    the worst asset when that ends below `barrier`.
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
