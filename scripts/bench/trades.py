"""The trades of the benchmarks of models."""

import torch

from lrv_lightning import PathProblem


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
