"""Dupire's local volatility for an SSVI surface (Gatheral and Jacquier, 2014)."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Parameters
from lrv_lightning.domain.correlation import correlate
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import CORRELATION, NON_NEGATIVE, VOLATILITY
from lrv_lightning.models.equity import Equity

_SHORT_END = 0.004  # keeps the smile's curvature finite as the maturity tends to 0
_EARLY = 0.05  # years: steps are equal in the root of the time plus this
# In deviations at the money: where the cubic meets the local vol, and beyond where it is flat.
_NODES, _ENDS = (-3.0, -1.0, 0.3, 1.4), (-4.0, 1.8)
_COEFFICIENTS = np.linalg.inv(np.vander(_NODES)).tolist()  # from its values, highest power first


class Dupire(Equity):
    """The volatility is a function of the time and of the spot over its forward."""

    order, steps_per_year = 2, 24

    def knot(self, begin: Tensor, end: Tensor, share: Tensor) -> Tensor:
        """Early steps are shorter, since the smile is steepest and changes fastest there."""
        first, last = (begin + _EARLY).sqrt(), (end + _EARLY).sqrt()
        middle = first + share * (last - first)
        return begin + (end - begin) * share * (first + middle) / (first + last)


def platens_step(
    at: Callable[[Tensor], tuple[Tensor, Tensor]],
    state: Tensor,
    dt: Tensor,
    z: Tensor,
    with_kurtosis: bool = False,
) -> Tensor:
    """Takes the explicit step of weak order 2 (Kloeden and Platen, 1992), on correlated normals.

    `at` gives for a state minus twice its drift, which is usually the variance, and its vol.
    `with_kurtosis` adds the term of third order in `z`, which halves the bias under steep wings.
    """
    root_dt = root(dt)
    variance, vol = at(state)
    centre = state - dt / 2 * variance
    variance_up, up = at(centre + vol * root_dt)
    variance_down, down = at(centre - vol * root_dt)
    drift = -dt / 8 * (2 * variance + variance_up + variance_down)
    slope = root_dt / 4 * (2 * vol + up + down) - dt / 8 * (variance_up - variance_down)
    moved = state + drift + slope * z + root_dt / 4 * (up - down) * (z * z - 1)
    if not with_kurtosis:
        return moved
    return moved + root_dt / 6 * ((up - down) ** 2 / (4 * vol) + up + down - 2 * vol) * z * (
        z * z - 3
    )


class LocalVol(Dupire):
    """Each asset's options are worth Black's formula at this total variance `w`:

        theta = long_vol² t + (vol² - long_vol²) (1 - exp(-2 t)) / 2
        phi   = eta / sqrt(theta (1 + theta) + 0.004)
        w     = theta / 2 (1 + skew phi k + sqrt((phi k + skew)² + 1 - skew²))

    Here `k = log(strike / forward)`, so the smile moves with the spot. `assets` and `tenors` are
    as for `BlackScholes`. With `cubic`, priced steps take the local vol from a cubic in `k`, at
    under half the cost, which suits a box of mild smiles. The fine grid never does.

    >>> list(LocalVol().box)
    ['spot', 'rate', 'dividend', 'vol', 'long_vol', 'skew', 'eta']
    """

    option = "local_vol"
    of_an_asset = {
        "vol": (0.15, 0.4),
        "long_vol": (0.15, 0.4),
        "skew": (-0.8, -0.2),
        "eta": (0.3, 1.1),
    }
    meanings = {**Equity.meanings, "long_vol": VOLATILITY, "skew": CORRELATION, "eta": NON_NEGATIVE}

    def __init__(
        self, assets: int = 1, tenors: Sequence[float] | None = None, cubic: bool | None = None
    ) -> None:
        if not isinstance(cubic, bool | None):
            raise LrvError(f"model.cubic={cubic} is not allowed: use true, false or null.")
        self.cubic = cubic
        super().__init__(assets, tenors)

    def refined(self) -> Self:
        if not self.cubic:
            return self
        exact = copy.copy(self)
        exact.cubic = False
        return exact

    def step(self, p: Parameters, state: Tensor, time: Tensor, dt: Tensor, w: Tensor) -> Tensor:
        """All three volatilities are those of the step's middle, and give the drift as well."""
        smile = _Smile.at(p, time + dt / 2)
        at = smile.cubic_approximation() if self.cubic else smile.variance_and_vol
        return platens_step(at, state, dt, correlate(p, w))

    def daily_step(
        self, p: Parameters, state: Tensor, time: Tensor, dt: Tensor, w: Tensor
    ) -> Tensor:
        """Takes Milstein's step, with the local vol's slope at the money: all paths share that."""
        smile, z = _Smile.at(p, time + dt / 2), correlate(p, w)
        variance = smile.local_variance(state)
        move = root(smile.local_variance(torch.zeros_like(p.vol)) * dt)
        up, down = (root(smile.local_variance(x)) for x in (move, -move))
        bend = root(dt) / 4 * (up - down)
        return state - dt / 2 * variance + root(variance) * (root(dt) * z) + bend * (z * z - 1)

    def volatility(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        return root(_Smile.at(p, time).local_variance(state))

    def faults(self, p: Parameters, horizons: Tensor) -> dict[str, Tensor]:
        """Seeks a negative density, on a grid of times and of `phi k`."""
        horizons = horizons if self.assets == 1 else horizons[:, None]
        axes = [1] * p.vol.ndim
        times = torch.linspace(0, 1, 17).to(horizons).reshape(-1, 1, *axes) ** 2 * horizons
        x = torch.linspace(-4.5, 4.5, 121).to(horizons).sinh().reshape(-1, *axes)
        _, density = _Smile.at(p, times).dupire_terms(x)
        reason = (
            "the surface has butterfly arbitrage, so its local variance is negative: keep "
            "eta * (1 + |skew|) at 2 or below"
        )
        return {reason: (density <= 0).flatten(0, 1).any(0).reshape(len(horizons), -1).any(1)}


class _Smile(NamedTuple):
    """The surface at one time is a smile."""

    skew: Tensor
    theta: Tensor
    theta_rate: Tensor  # its derivative in time
    phi: Tensor
    elasticity: Tensor  # of phi in theta

    @classmethod
    def at(cls, p: Parameters, time: Tensor) -> "_Smile":
        excess = p.vol**2 - p.long_vol**2
        decayed = -torch.expm1(-2 * time)
        theta = p.long_vol**2 * time + excess * decayed / 2
        square = theta * (1 + theta) + _SHORT_END
        elasticity = -theta * (1 + 2 * theta) / (2 * square)
        return cls(p.skew, theta, p.vol**2 - excess * decayed, p.eta / square.sqrt(), elasticity)

    def local_variance(self, k: Tensor) -> Tensor:
        calendar, density = self.dupire_terms(self.phi * k)
        return calendar / density

    def variance_and_vol(self, k: Tensor) -> tuple[Tensor, Tensor]:
        variance = self.local_variance(k)
        return variance, root(variance)

    def cubic_approximation(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Returns a stand-in for `variance_and_vol`, which costs a sample no root or quotient."""
        deviation = root(self.theta)
        vols = [root(self.local_variance(node * deviation)) for node in _NODES]
        coefficients = [sum(map(torch.mul, vols, row)) for row in _COEFFICIENTS]

        def variance_and_vol(k: Tensor) -> tuple[Tensor, Tensor]:
            x = (k * (1 / deviation)).clamp(*_ENDS)
            vol = coefficients[0] * x + coefficients[1]
            for coefficient in coefficients[2:]:
                vol = vol * x + coefficient
            return vol * vol, vol

        return variance_and_vol

    def dupire_terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `dw/dt` and Gatheral's `g` at `x = phi k`, both times `4 r³`.

        With `w = theta f` and `r` the root in it, `x f' = f (1 - 1 / r)` and
        `f'² = f (f - c) / r²` for `c = 1 - skew²`. So one root serves for all the derivatives.
        """
        c = (1 - self.skew**2).clamp(min=1e-12)
        curvature = self.theta * self.phi**2
        shifted = x + self.skew
        square = shifted * shifted + c
        r = square.sqrt()
        f = r / 2 + (self.skew / 2 * x + 0.5)
        rate = 4 * self.theta_rate
        calendar = f * square * (rate * (1 + self.elasticity) * r - rate * self.elasticity)
        wings = (f - c) * (curvature * self.theta / 4 * f + curvature)
        return calendar, r * ((r + 1) ** 2 - wings) + curvature * c
