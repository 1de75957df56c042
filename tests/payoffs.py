"""Problems of a user's own, each with a trap. `fixtures/before_edges` holds pricers of some."""

import torch

from lrv_lightning import Problem, correlate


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


class CashOrNothing(OneAsset):
    box = OneAsset.box | {"spot": (80, 120), "maturity": (0.02, 2)}

    def pays(self, p, fixings):
        return 100 * (fixings[-1] > p.strike)

    def exact(self, p):
        deviation = p.vol * p.maturity.sqrt()
        drift = p.rate * p.maturity - deviation**2 / 2
        chance = torch.special.ndtr((torch.log(p.spot / p.strike) + drift) / deviation)
        return 100 * torch.exp(-p.rate * p.maturity) * chance


class Corridor(OneAsset):
    """A call that dies on either side."""

    noise_shape = (12,)

    def pays(self, p, fixings):
        return super().pays(p, fixings) * ((fixings > 75) & (fixings < 135)).all()


class RangeAccrual(OneAsset):
    noise_shape = (12,)

    def pays(self, p, fixings):
        return 10 * ((fixings >= 0.9 * p.strike) & (fixings <= 1.1 * p.strike)).float().mean()


class TargetRedemption(OneAsset):
    """Gains end at a target of 20, and so do the losses."""

    noise_shape = (8,)

    def pays(self, p, fixings):
        paid = total = torch.zeros(())
        for fixing in fixings:
            alive = paid < 20
            gain = alive * torch.minimum((fixing - p.strike).relu(), 20 - paid)
            paid, total = paid + gain, total + gain - alive * (p.strike - fixing).relu() / 4
        return total


class DailyBarrier(OneAsset):
    box = OneAsset.box | {"barrier": (70, 85)}
    noise_shape = (252,)

    def pays(self, p, fixings):
        return (p.strike - fixings[-1]).relu() * (fixings.amin() > p.barrier)


class Swap(Problem):
    """The right to give the second asset for the first (Margrabe, 1978)."""

    box = {
        **dict.fromkeys(("spot1", "spot2"), (90, 110)),
        **dict.fromkeys(("vol1", "vol2"), (0.15, 0.5)),
        "rho12": (0.3, 0.99),
        "maturity": (0.1, 2),
    }
    noise_shape = (2,)

    def payoff(self, p, w):
        deviation = p.vol * p.maturity.sqrt()
        first, second = p.spot * torch.exp(deviation * (correlate(p, w) - deviation / 2))
        return (first - second).relu()

    def exact(self, p):
        deviation = (p.maturity * (p.vol1**2 + p.vol2**2 - 2 * p.rho12 * p.vol1 * p.vol2)).sqrt()
        middle = torch.log(p.spot1 / p.spot2) / deviation
        chances = (torch.special.ndtr(middle + x) for x in (deviation / 2, -deviation / 2))
        return p.spot1 * next(chances) - p.spot2 * next(chances)
