"""Payoffs on paths, and their values by none of the package's code."""

import numpy as np
import torch
from scipy.stats import norm

from lrv_lightning import Exercise, OneOf, PathProblem, Problem


class Vanilla(PathProblem):
    box = {"kind": OneOf(call=1, put=-1), "maturity": (0.25, 2), "strike": (75, 110)}

    def dates(self, p):
        return p.maturity[None]

    def value(self, p, path):
        return path.discount[-1] * torch.relu(p.kind * (path.spot[-1] - p.strike))


class DownAndIn(PathProblem):
    """Its first date may have passed."""

    box = {"maturity": (0.05, 0.25), "strike": (90, 110), "barrier": (75, 85)}

    def dates(self, p):
        return p.maturity - torch.tensor([0.125, 0])

    def value(self, p, path):
        put = torch.relu(p.strike - path.spot[-1].amin())
        return path.discount[-1] * put * (path.low.amin() < p.barrier)


class PlainBermudan(Problem):
    """A put with four dates on twelve rows of noise. A test may change what it offers."""

    box = {"spot": (85, 115), "rate": (0.04, 0.08), "vol": (0.15, 0.3)}
    noise_shape = (12,)

    def payoff(self, p, w):
        spot = p.spot * ((p.rate - p.vol**2 / 2) / 12 + p.vol * w / 12**0.5).cumsum(0).exp()
        pays = torch.exp(-p.rate * torch.arange(1, 5) / 4) * torch.relu(100 - spot[2::3])
        return self.offer(pays, spot)

    def offer(self, pays, spot):
        return Exercise(pays, spot[2::3], pays > 0)


def ssvi_price(kind, spot, maturity, strike, rate, dividend, vol, long_vol, skew, eta):
    forward = spot * np.exp((rate - dividend) * maturity)
    k = np.log(strike / forward)
    theta = long_vol**2 * maturity + (vol**2 - long_vol**2) * (1 - np.exp(-2 * maturity)) / 2
    phi = eta / np.sqrt(theta * (1 + theta) + 0.004)
    w = theta / 2 * (1 + skew * phi * k + np.sqrt((phi * k + skew) ** 2 + 1 - skew**2))
    d = (w / 2 - k) / np.sqrt(w)
    undiscounted = forward * norm.cdf(kind * d) - strike * norm.cdf(kind * (d - np.sqrt(w)))
    return kind * np.exp(-rate * maturity) * undiscounted


def bermudan_on_a_grid(dates, kind, spot, maturity, strike, rate, dividend, vol):
    """Rolls back by convolution, on 1,201 logarithms of the spot."""
    dt, x = maturity / dates, np.linspace(-7, 7, 1201) * vol * np.sqrt(maturity)
    reach = int(7 * vol * np.sqrt(dt) / (x[1] - x[0]))
    moves = np.arange(-reach, reach + 1) * (x[1] - x[0])
    weights = norm.pdf(moves, (rate - dividend - vol**2 / 2) * dt, vol * np.sqrt(dt))
    value = pays = np.maximum(kind * (spot * np.exp(x) - strike), 0)
    for _ in range(dates):
        held = np.correlate(np.pad(value, reach, "edge"), weights / weights.sum(), "valid")
        held *= np.exp(-rate * dt)
        value = np.maximum(pays, held)
    return held[len(x) // 2]


def by_name(product, params):
    return dict(zip(product.domain.names, np.asarray(params).T, strict=True))


def each_row(function, product, params):
    names = product.domain.names
    return np.array([function(**dict(zip(names, row, strict=True))) for row in params.tolist()])
