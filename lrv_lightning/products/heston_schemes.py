"""The schemes of `HestonCall` for the variance `dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW`.

Each turns normals (steps,) into the integrals of `v dt` and of `sqrt(v) dW` up to maturity.
"""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.maths.functions import root
from lrv_lightning.models.heston import andersens_innovation


def quadratic_exponential(p: Parameters, w: Tensor) -> tuple[Tensor, Tensor]:
    """Takes Andersen's steps, which are sound near zero."""
    step, xi = p.maturity / len(w), p.vol_of_vol.clamp(min=1e-6)
    kappa = p.kappa.clamp(min=1e-6)
    reverted = -torch.expm1(-kappa * step)
    span = reverted / kappa
    inflow = (p.theta * reverted).clamp(min=1e-12)
    noise_size = xi**2 * span
    variance = p.v0
    starts = torch.zeros_like(p.v0)
    innovations = torch.zeros_like(p.v0)
    for noise in w:
        mean = inflow + (1 - reverted) * variance
        innovation = andersens_innovation(mean, inflow, noise_size, noise)
        starts, innovations = starts + variance, innovations + innovation
        variance = (mean + innovation).relu()
    total = p.theta * (p.maturity - len(w) * span) + span * starts + step / 2 * innovations
    return total, (1 + kappa * step / 2) / xi * innovations


def milstein(p: Parameters, w: Tensor) -> tuple[Tensor, Tensor]:
    """Returns a Milstein shock between two half steps of exact mean reversion.

    The root gives up the variance that the shock's second term adds, which makes the scheme of
    weak order 2 while the variance keeps clear of zero. Where it does not, the bias is large.
    """
    step = p.maturity / len(w)
    decay = torch.exp(-p.kappa * step / 2)
    kick = p.vol_of_vol * root(step)
    variance = p.v0
    total = torch.zeros_like(p.v0)
    driven = torch.zeros_like(p.v0)
    for noise in w:
        before = p.theta * (1 - decay) + decay * variance
        shock = root(before - kick**2 / 8) * noise + kick / 4 * (noise * noise - 1)
        after = before + kick * shock
        total, driven = total + (before + after), driven + shock
        variance = p.theta * (1 - decay) + decay * after
    return total * (step / 2), driven * root(step)


SCHEMES = {scheme.__name__: scheme for scheme in (quadratic_exponential, milstein)}
