"""The trades of the benchmarks of models and of early exercise."""

import math

import torch

from lrv_lightning import Exercise, PathProblem, Problem, correlate


class Autocallable(PathProblem):
    """It has eight quarters on one asset, and pays its coupons when it is called."""

    box = {"coupon": (0.04, 0.12), "autocall": (95, 105), "barrier": (55, 75)}

    def dates(self, p):
        return torch.arange(1, 9) / 4

    def value(self, p, path):
        value = path.discount[-1] * torch.where(path.spot[-1] >= p.barrier, 100, path.spot[-1])
        for date in reversed(range(8)):
            repaid = 100 * path.discount[date] * (1 + p.coupon * (date + 1) / 4)
            value = torch.where(path.spot[date] >= p.autocall, repaid, value)
        return value


class Call(PathProblem):
    box = {"maturity": (0.25, 2), "strike": (75, 110)}

    def dates(self, p):
        return p.maturity[None]

    def value(self, p, path):
        return path.discount[-1] * torch.relu(path.spot[-1] - p.strike)


class Swaption(PathProblem):
    """A payer's, in three years into a swap of three, on 100."""

    box = {"strike": (0.02, 0.04)}

    def dates(self, p):
        return [3]

    def value(self, p, path):
        bonds = path.bond([4, 5, 6])
        return 100 * path.discount[0] * torch.relu(1 - bonds[-1] - p.strike * bonds.sum())


class CallableOnTwo(Problem):
    """It is the reverse convertible of arXiv 1804.05394, which its issuer may repay monthly.

    The barrier of 70 is watched on 252 closes, and each asset drops by 5% after half a year.
    """

    box = {"spot1": (90, 110), "spot2": (90, 110), "vol": (0.15, 0.25), "rho12": (0.5, 0.7)}
    noise_shape = (252, 2)

    def payoff(self, p, w):
        steps = p.vol * 252**-0.5 * correlate(p, w) - p.vol**2 / 504
        drop = math.log(0.95) * (torch.arange(1, 253) >= 126)
        log_spots = p.spot.log() + steps.cumsum(0) + drop[:, None]
        worst, months = log_spots.amin(1), slice(20, None, 21)
        is_knocked_in = worst.cummin(0).values[months] <= math.log(70)
        last = torch.where(is_knocked_in[-1], worst[-1].exp().clamp(max=100), 100)
        repaid = torch.cat([torch.full((11,), 100.0), last[None]])
        state = torch.column_stack([log_spots[months].exp(), worst[months].exp(), is_knocked_in])
        return Exercise(repaid + 7 / 12 * torch.arange(1, 13), state, by="issuer")


class CallableOnThree(CallableOnTwo):
    box = CallableOnTwo.box | {"spot3": (90, 110), "rho13": (0.5, 0.7), "rho23": (0.5, 0.7)}
    noise_shape = (252, 3)
