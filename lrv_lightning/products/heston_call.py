"""The European call under Heston's volatility (Review of Financial Studies 6, 1993).

Its schemes turn normals (steps,) into the integrals of `v dt` and `sqrt(v) dW` up to maturity.
"""

import math

import torch
from torch import Tensor

from lrv_lightning.core.errors import choose, whole_number
from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.functions import black_call, quadrature, root
from lrv_lightning.domain.parameters import USUAL_MEANINGS
from lrv_lightning.models.heston import Heston, andersens_innovation
from lrv_lightning.products.base import Product
from lrv_lightning.products.features import CALL
from lrv_lightning.products.recipe import Recipe

_NODES, _PANELS, _TOLERANCE = 128, (1, 8, 64), 5e-6
_IN_CACHE = 128  # contracts times panels


class HestonCall(Product):
    """Only the variance is simulated: given its path, the spot is lognormal (Romano and Touzi).

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> HestonCall(time_steps=8).noise_shape
    (8,)
    """

    option = "heston_call"
    features = (CALL,)
    box = {
        "spot": (90, 110),
        "maturity": (0.1, 1),
        "rate": (0, 0.05),
        "v0": (0.02, 0.12),
        "kappa": (1, 4),
        "theta": (0.02, 0.12),
        "vol_of_vol": (0.1, 0.6),
        "rho": (-0.9, 0),
        "strike": (90, 110),
    }
    scales_with = ("strike", "spot")
    formula = "its Fourier integral"
    meanings = {**USUAL_MEANINGS, **Heston.meanings}
    inherited_settings = ("scheme",)

    def __init__(
        self,
        time_steps: int = 16,
        domain: Ranges | None = None,
        scheme: str = "quadratic_exponential",
    ) -> None:
        self.scheme = choose("problem.scheme", scheme, SCHEMES).__name__
        self.time_steps = whole_number("problem.time_steps", time_steps, 1, 2000)
        self.noise_shape = (self.time_steps,)
        super().__init__(domain)

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        total, driven = SCHEMES[self.scheme](p, w)
        forward = p.spot * torch.exp(p.rho * driven - p.rho**2 / 2 * total)
        strike = p.strike * torch.exp(-p.rate * p.maturity)
        return black_call(forward, strike, root((1 - p.rho**2) * total))

    def exact(self, p: Parameters) -> Tensor:
        """Far outside the box the integrand decays slowly, and takes more panels."""
        params = torch.stack([p[name].reshape(-1) for name in self.domain.names], -1)
        price = torch.empty_like(params[:, 0])
        rows = torch.arange(len(params), device=params.device)
        for panels in _PANELS:
            doubtful = []
            for part in rows.split(max(_IN_CACHE // panels, 1)):
                price[part], doubt = _fourier(self.domain.view(params[part]), panels)
                doubtful.append(part[doubt > _TOLERANCE * p.spot.reshape(-1)[part]])
            if not len(rows := torch.cat(doubtful)):
                break
        return price

    def smooth_range(self, p: Parameters, spot: str) -> Tensor:
        return p.spot * root(_mean_variance(p)) / 2

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        return Recipe() if self.scheme == "milstein" else Recipe(M=128)


def _fourier(p: Parameters, panels: int) -> tuple[Tensor, Tensor]:
    """Returns Lewis's integral, as a correction to the Black-Scholes price of equal mean variance.

    With it comes its alternating sum, which is small only where the nodes resolve the waves.
    """
    strike = p.strike * torch.exp(-p.rate * p.maturity)
    variance = _mean_variance(p)
    node, weight = quadrature(_NODES, strike)
    node = torch.cat([(panel + node) / panels for panel in range(panels)])[:, None]
    weight = weight.repeat(panels)[:, None] / panels
    scale = 3 / root(variance)
    u = scale * node / (1 - node)
    weight = scale * weight / (1 - node) ** 2
    square = u * u + 0.25
    difference = torch.exp(-variance * square / 2) - _characteristic(p, u, square)
    wave = torch.exp(1j * u * torch.log(p.spot / strike))
    terms = wave * difference * (torch.sqrt(p.spot * strike) / math.pi * weight / square)
    price = black_call(p.spot, strike, root(variance)) + terms.real.sum(0)
    return price, (terms[::2] - terms[1::2]).sum(0).abs()


def _mean_variance(p: Parameters) -> Tensor:
    kappa = p.kappa.clamp(min=1e-8)
    return p.theta * p.maturity - (p.v0 - p.theta) * torch.expm1(-kappa * p.maturity) / kappa


def _characteristic(p: Parameters, u: Tensor, square: Tensor) -> Tensor:
    """Returns the characteristic function of the log return at `u - i/2`.

    This form has no branch cut, and allows vol_of_vol 0.
    """
    xi = p.vol_of_vol.clamp(min=1e-8)
    beta = p.kappa - p.rho * xi * (0.5 + 1j * u)
    d = torch.sqrt(beta * beta + xi * xi * square)
    limit = -square / (beta + d)
    g = limit * xi * xi / (beta + d)
    decay = torch.exp(-d * p.maturity)
    level = limit * p.maturity - 2 * torch.log1p(g * (1 - decay) / (1 - g)) / (xi * xi)
    return torch.exp(p.kappa * p.theta * level + p.v0 * limit * (1 - decay) / (1 - g * decay))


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
