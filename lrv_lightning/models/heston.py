"""Heston's stochastic volatility (Review of Financial Studies 6, 1993)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.domain.functions import normal_cdf, root
from lrv_lightning.domain.parameters import NON_NEGATIVE, VOLATILITY, Meaning
from lrv_lightning.models.curves import decayed_time
from lrv_lightning.models.equity import Equity

_TINY = 1e-30  # under a root, where it keeps the slope finite
_VARIANCE = Meaning("not be negative", low=0, unit_hint="it is a variance: vol 20% is 0.04")


class Heston(Equity):
    """The variance `v` starts at `v0`, and `W` and `Z` have the correlation `rho`:

        dS / S = (rate - dividend) dt + sqrt(v) dW
        dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dZ

    The variance takes Andersen's step (Journal of Computational Finance 11, 2008), which is sound
    where Feller's condition fails. `path.state` is the spot and the variance. `tenors` are as for
    `BlackScholes`.

    >>> list(Heston().box)
    ['spot', 'rate', 'dividend', 'v0', 'kappa', 'theta', 'vol_of_vol', 'rho']
    """

    option = "heston"
    of_an_asset = {
        "v0": (0.02, 0.12),
        "kappa": (1, 4),
        "theta": (0.02, 0.12),
        "vol_of_vol": (0.1, 0.6),
        "rho": (-0.9, 0),
    }
    meanings = {
        **Equity.meanings,
        "v0": _VARIANCE,
        "theta": _VARIANCE,
        "kappa": NON_NEGATIVE,
        "vol_of_vol": VOLATILITY,
    }
    order, steps_per_year = 2, 16

    def __init__(self, tenors: Sequence[float] | None = None) -> None:
        super().__init__(1, tenors)
        self.factors = 2

    def start(self, p: Parameters) -> Tensor:
        return torch.stack([torch.zeros_like(p.v0), p.v0])

    def step(self, p: Parameters, state: Tensor, time: Tensor, dt: Tensor, w: Tensor) -> Tensor:
        """The integrals of `v dt` and `sqrt(v) dZ` are regressed on the variance's innovation."""
        (log_spot, variance), xi = state, p.vol_of_vol + 1e-6
        span, decay = decayed_time(p.kappa, dt), torch.exp(-p.kappa * dt)
        inflow = p.theta * p.kappa * span + 1e-12
        mean = inflow + decay * variance
        innovation = andersens_innovation(mean, inflow, xi**2 * span, w[1])

        loading = 2 / (1 + decay)
        explained = loading * decayed_time(p.kappa * dt, torch.ones_like(dt))
        integral = p.theta * (dt - span) + span * variance + span * loading / 2 * innovation
        correlated = p.rho * loading / xi * innovation
        independent = root((1 - p.rho**2 * explained) * integral) * w[0]
        log_spot = log_spot - integral / 2 + correlated + independent
        return torch.stack([log_spot, (mean + innovation).relu()])

    def volatility(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        return root(state[1:])


def andersens_innovation(mean: Tensor, inflow: Tensor, noise_size: Tensor, noise: Tensor) -> Tensor:
    """Returns the next variance less its `mean`, of which `inflow` is there even from 0.

    It is Andersen's squared normal `a (b + Z)²`, or for a large `psi` his exponential with a
    mass at zero. He switches at 1.5. Both hold from 1 to 2, and a blend keeps the price
    continuous. `noise_size` is `vol_of_vol²` times the step's decayed length.
    """
    # His s² is the variance of the next variance, and psi is s² / mean². The squared normal has
    # the mean a + a b² and the variance 2 a² + 4 a² b², so (a b²)² is mean² - s² / 2.
    half_s2 = noise_size / 2 * mean - noise_size * inflow / 4
    capped = half_s2.minimum(0.9 * mean**2)
    ab2 = (mean**2 - capped).sqrt()
    a = capped / (mean + ab2)
    quadratic = a * (noise * noise - 1) + 2 * (ab2 * a).clamp(min=_TINY).sqrt() * noise

    psi = 2 * half_s2 / mean**2
    scale = (1 + psi) / 2  # his 1 / (1 - p)
    exponential = scale * (-torch.log(scale * normal_cdf(-noise).clamp(min=1e-30))).relu() - 1
    blend = (2 * psi - 2.5).clamp(0, 1)
    # `psi` is largest at a variance of 0. Most contracts never blend, and their kernel skips it.
    may_blend = noise_size > 2.5 * inflow
    return torch.where(may_blend, quadratic + blend * (mean * exponential - quadratic), quadratic)
