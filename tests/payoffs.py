"""Problems of a user's own, each with a trap. `fixtures/before_edges` holds pricers of some."""

import torch

from lrv_lightning import Problem


class OneAsset(Problem):
    box = {
        "spot": (90, 110),
        "maturity": (0.1, 1),
        "rate": (0, 0.05),
        "vol": (0.1, 0.4),
        "strike": (90, 110),
    }
    noise_shape = (1,)

    def payoff(self, p, w):
        period = p.maturity / len(w)
        returns = (p.rate - p.vol**2 / 2) * period + p.vol * period.sqrt() * w
        return self.pays(p, p.spot * returns.cumsum(0).exp()) * torch.exp(-p.rate * p.maturity)

    def pays(self, p, fixings):
        return (fixings[-1] - p.strike).relu()


class HalvedByADip(OneAsset):
    """61 * (1 / 61) is less than 1."""

    noise_shape = (61,)

    def pays(self, p, fixings):
        never_dipped = (fixings > 80).float().mean() >= 1
        return super().pays(p, fixings) * torch.where(never_dipped, 1.0, 0.5)


class MonthlyStrip(OneAsset):
    """4 / 12 is larger in float32 than in float64."""

    noise_shape = (12,)

    def payoff(self, p, w):
        calls = (p.spot * torch.exp(p.vol / 12**0.5 * w.cumsum(0)) - p.strike).relu()
        return calls @ (torch.arange(1, 13) / 12 <= p.maturity).to(w.dtype)


class HalvesItsSample(OneAsset):
    def payoff(self, p, w):
        return (p.spot * torch.exp(p.vol * w.div_(2)[0]) - p.strike).relu()


class AssetOrNothing(OneAsset):
    """It scales, but its ramp is an amount of money."""

    scales_with, smoothing = ("strike", "spot"), 3.0

    def pays(self, p, fixings):
        return fixings[-1] * self.step(fixings[-1] - p.strike)


class Switchable(OneAsset):
    """A call on one face of its box, and a put everywhere else."""

    box = OneAsset.box | {"is_call": (0, 1)}

    def pays(self, p, fixings):
        return (torch.where(p.is_call == 1, 1, -1) * (fixings[-1] - p.strike)).relu()


class KnockOut(OneAsset):
    box = OneAsset.box | {"maturity": (0.25, 1), "barrier": (115, 140)}
    noise_shape = (12,)

    def pays(self, p, fixings):
        return super().pays(p, fixings) * (fixings.amax() < p.barrier)
