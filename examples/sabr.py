"""A model of your own: SABR (Hagan, Kumar, Lesniewski and Woodward, 2002), under a call."""

import torch

import lrv_lightning
from lrv_lightning.models import Model


class Sabr(Model):
    """`dF = alpha F^beta dW` and `d alpha = nu alpha dZ`. `vol` is `alpha F^(beta - 1)` today."""

    box = {"spot": (90, 110), "rate": (0, 0.05), "vol": (0.15, 0.3)}
    box |= {"beta": (0.5, 1), "nu": (0.2, 0.6), "rho": (-0.7, 0)}
    factors = 2

    def start(self, p):
        return torch.stack([torch.zeros_like(p.vol), p.vol])  # log(F / spot), and the scaled alpha

    def step(self, p, state, time, dt, w):
        x, alpha = state
        deviation = (alpha * torch.exp((p.beta - 1) * x)).clamp(max=5) * dt.sqrt()
        z = p.rho * w[0] + (1 - p.rho**2).sqrt() * w[1]
        alpha = alpha * torch.exp(p.nu * dt.sqrt() * z - p.nu**2 * dt / 2)
        return torch.stack([x + deviation * w[0] - deviation**2 / 2, alpha])

    def spot(self, p, state, time):
        return p.spot * state[0].exp()


class Call(lrv_lightning.PathProblem):
    box = {"maturity": (0.25, 1), "strike": (80, 120)}

    def dates(self, p):
        return p.maturity[None]

    def value(self, p, path):
        return path.discount[-1] * torch.relu(path.spot[-1] - p.strike)


if __name__ == "__main__":
    print(lrv_lightning.fit(Call(model=Sabr()), M=256, steps=500))
