"""An up-and-out call on twelve dates, from its payoff to a pricer and a C file."""

import torch

import lrv_lightning


class UpAndOut(lrv_lightning.Problem):
    box = {"spot": (90, 110), "maturity": (0.25, 1), "rate": (0, 0.05), "vol": (0.1, 0.4)}
    box |= {"strike": (90, 110), "barrier": (115, 140)}
    noise_shape = (12,)  # a standard normal for each date

    def payoff(self, p, w):
        step = p.maturity / len(w)
        path = p.spot * ((p.rate - p.vol**2 / 2) * step + p.vol * step.sqrt() * w).cumsum(0).exp()
        is_alive = path.amax() < p.barrier
        return torch.exp(-p.rate * p.maturity) * torch.relu(path[-1] - p.strike) * is_alive


if __name__ == "__main__":
    pricer = lrv_lightning.fit(UpAndOut(), M=256)
    print(pricer)
    trade = {"spot": 100, "maturity": 1, "rate": 0.03, "vol": 0.2, "strike": 100, "barrier": 130}
    print(pricer(trade), pricer.greeks(trade))
    print(*pricer.export("outputs/exported", name="up_and_out"))  # one C file and its header
