"""The four payoffs in the best plain PyTorch that we could write, as rivals for the fused kernels.

Work on the contract is done once, outside what is timed. The rest is unrolled into elementwise
float32 operations on (contracts, samples), with each coordinate of the samples contiguous.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters

# function(coefficients, w), and the coefficients
Prepared = tuple[Callable[[Tensor, Tensor], Tensor], Tensor]


def _columns(*parts: Tensor) -> Tensor:
    """(coefficients, contracts, 1)."""
    return torch.column_stack(parts).T.float().contiguous()[..., None]


def _loadings(p: Parameters, duration: Tensor) -> tuple[Tensor, Tensor]:
    """The drift of each log price, and the lower triangle of its loadings on the noise."""
    one = torch.ones_like(p.rho12)
    entries = [one, p.rho12, p.rho13, p.rho12, one, p.rho23, p.rho13, p.rho23, one]
    factor = torch.linalg.cholesky(torch.stack(entries, 1).view(-1, 3, 3))
    factor = factor * (p.vol * duration[:, None].sqrt())[..., None]
    drift = (p.rate[:, None] - p.dividend - p.vol**2 / 2) * duration[:, None]
    return drift, factor[:, *torch.tril_indices(3, 3)]


def _moved(x: Tensor, factor: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return (
        x[0] + factor[0] * w[0],
        x[1] + factor[1] * w[0] + factor[2] * w[1],
        x[2] + factor[3] * w[0] + factor[4] * w[1] + factor[5] * w[2],
    )


def european_call(p: Parameters) -> Prepared:
    def price(c: Tensor, w: Tensor) -> Tensor:
        return torch.relu(torch.exp(c[0] + c[1] * w[0]) - c[2]).mean(1)

    deviation = p.vol * p.maturity.sqrt()
    strike = p.strike * torch.exp(-p.rate * p.maturity)
    return price, _columns(p.spot.log() - deviation**2 / 2, deviation, strike)


def worst_of_put(p: Parameters) -> Prepared:
    def price(c: Tensor, w: Tensor) -> Tensor:
        x, y, z = _moved(c[:3], c[3:9], w)
        return c[9, :, 0] * torch.relu(1 - x.minimum(y).minimum(z).exp()).mean(1)

    drift, factor = _loadings(p, p.maturity)
    start = torch.log(p.spot / p.strike[:, None])
    return price, _columns(start + drift, factor, p.strike * torch.exp(-p.rate * p.maturity))


def barrier_put(p: Parameters) -> Prepared:
    def price(c: Tensor, w: Tensor) -> Tensor:
        x, upper, lower = c[:3].unbind(), 1, 1
        for step in w.unflatten(0, (10, 3)):
            y = _moved([x[i] + c[3 + i] for i in range(3)], c[6:12], step)
            a, b, d = (torch.exp(c[12 + i] * x[i].relu() * y[i].relu()) for i in range(3))
            upper = upper * (1 - a.maximum(b).maximum(d))
            lower = lower * (1 - a - b - d).relu()
            x = y
        put = torch.relu(c[15] - c[16] * (x[0].exp() + x[1].exp() + x[2].exp()))
        return ((1 - (upper + lower) / 2) * put).mean(1)

    step, discount = p.maturity / 10, torch.exp(-p.rate * p.maturity)
    start = torch.log(p.spot / p.barrier[:, None])
    sharpness = -2 / (p.vol**2 * step[:, None])
    payout = discount * p.strike, discount * p.barrier / 3
    return price, _columns(start, *_loadings(p, step), sharpness, *payout)


def heston_call(p: Parameters) -> Prepared:
    def price(c: Tensor, w: Tensor) -> Tensor:
        variance, pull, decay, noise_size, base, span, step, drive, rho, moneyness, strike = c
        starts = surprises = 0
        for noise in w:
            mean = pull + decay * variance
            spread = noise_size * (mean - pull / 2) / mean**2
            half, size = (spread / 2).clamp(max=0.9), (1 + spread) / 2
            kept = (1 - half).sqrt()
            moved = half / (1 + kept)
            quadratic = moved * (noise**2 - 1) + 2 * (kept * moved).sqrt() * noise
            log_tail = (torch.erfc(noise * 0.5**0.5) / 2).log()
            exponential = size * (-size.log() - log_tail).relu() - 1
            surprise = mean * quadratic.lerp(exponential, (2 * spread - 2.5).clamp(0, 1))
            starts, surprises = starts + variance, surprises + surprise
            variance = (mean + surprise).relu()
        total = base + span * starts + step / 2 * surprises
        log_forward = moneyness + rho * drive * surprises - rho**2 / 2 * total
        deviation = ((1 - rho**2) * total).clamp(min=1e-24).sqrt()
        upper = log_forward / deviation + deviation / 2
        above, paid = (torch.erfc(x * -(0.5**0.5)) / 2 for x in (upper, upper - deviation))
        return (strike * (log_forward.exp() * above - paid)).mean(1)

    step = p.maturity / 16
    strike = p.strike * torch.exp(-p.rate * p.maturity)
    decay = torch.exp(-p.kappa * step)
    span = (1 - decay) / p.kappa
    drive = (1 + p.kappa * step / 2) / p.vol_of_vol
    model = p.v0, p.theta * (1 - decay), decay, p.vol_of_vol**2 * span
    integrals = p.theta * (p.maturity - 16 * span), span, step, drive
    return price, _columns(*model, *integrals, p.rho, torch.log(p.spot / strike), strike)
