"""Hull and White's short rate (Review of Financial Studies 3, 1990), fitted to a zero curve."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import NON_NEGATIVE, RATE, numbered
from lrv_lightning.models.base import Model
from lrv_lightning.models.curves import checked_tenors, decayed_time, integrated_rate


class HullWhite(Model):
    """The short rate is today's forward rate plus the state `x`, with `a = mean_reversion`:

        dx = (y(t) - a x) dt + vol dW,    y(t) = vol² (1 - exp(-2 a t)) / (2 a)
        P(t, T) = P(0, T) / P(0, t) exp(-B x - B² y(t) / 2),    B = (1 - exp(-a (T - t))) / a

    The numeraire is rolled over in the bond to the next date, so one normal a date is exact. Zero
    rates are continuous, linear between `tenors` and flat beyond.

    >>> list(HullWhite(tenors=(1, 5)).box)
    ['zero1', 'zero2', 'mean_reversion', 'vol']
    """

    option = "hull_white"
    meanings = {"zero": RATE, "mean_reversion": NON_NEGATIVE}
    is_exact = True

    def __init__(self, tenors: Sequence[float] = (0.5, 1, 2, 3, 5, 7, 10, 15)) -> None:
        self.tenors = checked_tenors(tenors)
        zeros = numbered("zero", len(self.tenors), (0.02, 0.04))
        self.box = {**zeros, "mean_reversion": (0.01, 0.1), "vol": (0.005, 0.015)}

    def start(self, p: Parameters) -> Tensor:
        return torch.zeros_like(p.vol)[None]

    def step(self, p: Parameters, state: Tensor, time: Tensor, dt: Tensor, w: Tensor) -> Tensor:
        decay = torch.exp(-p.mean_reversion * dt)
        loading = decayed_time(p.mean_reversion, dt)
        deviation = p.vol * root(decayed_time(2 * p.mean_reversion, dt))
        return decay * state + decay * loading * _variance(p, time) + deviation * w

    def discount_today(self, p: Parameters, maturities: Tensor) -> Tensor:
        return torch.exp(-integrated_rate(p, self.tenors, maturities))

    def discount(self, p: Parameters, states: Tensor, dates: Tensor) -> Tensor:
        earlier, x = (torch.cat([y.new_zeros(1), y[:-1]]) for y in (dates, states[:, 0]))
        return self.discount_today(p, dates) * _log_ratio(p, x, earlier, dates).cumsum(0).exp()

    def bond(self, p: Parameters, state: Tensor, time: Tensor, maturities: Tensor) -> Tensor:
        forward = super().bond(p, state, time, maturities)
        return forward * _log_ratio(p, state[0], time, maturities).exp()


def _variance(p: Parameters, time: Tensor) -> Tensor:
    return p.vol**2 * decayed_time(2 * p.mean_reversion, time)


def _log_ratio(p: Parameters, x: Tensor, time: Tensor, maturities: Tensor) -> Tensor:
    """Returns the logarithm of a bond's price over its forward price."""
    loading = decayed_time(p.mean_reversion, maturities - time)
    return -loading * x - loading**2 * _variance(p, time) / 2
