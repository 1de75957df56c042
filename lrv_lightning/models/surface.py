"""A local vol with a shape for each tenor, flexible enough to fit a real market's quotes."""

import math
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.domain.correlation import correlate
from lrv_lightning.domain.functions import interpolate
from lrv_lightning.domain.parameters import RATE, VOLATILITY
from lrv_lightning.models.local_vol import Dupire, platens_step

TENORS = {"1m": 0.1, "3m": 0.25, "6m": 0.5, "1y": 1, "2y": 2, "3y": 3, "5y": 5, "10y": 10}
RATE_TENORS = (0.1, 0.25, 0.5, 1, 2, 3, 4, 5, 7, 10)
SHAPE = "least", "centre", "left", "right"
# Their ranges by tenor. They hold indices and single shares, whose short end rises in a crash.
SHAPE_BOX = {
    "least": [(0.05, high) for high in (1, 0.8, 0.7, 0.6, 0.6, 0.6, 0.6, 0.6)],
    "centre": [(-0.1, 0.3)] * len(TENORS),
    "left": [(-0.05, high) for high in (1, 1, 0.9, 0.8, 0.7, 0.7, 0.7, 0.7)],
    "right": [(-0.05, high) for high in (0.6, 0.6, 0.55, 0.5, 0.4, 0.4, 0.4, 0.4)],
}
_CALM = {"least": (0.08, 0.3), "centre": (0.05, 0.25), "left": (0.2, 0.8), "right": (0, 0.5)}
_SOFTNESS, _SHORT_END = 0.12, 0.02
# The wings end so far above the least vol, which is beyond any quote. With no end, a rising wing
# would let the forward leak away.
_LOWEST_VOL, _WINGS_END = 0.02, 0.9
_GAUSS_POINTS = 0.5 - 12**-0.5, 0.5 + 12**-0.5  # of a step, whose shape is their mean
_FOR_EVER = 1000  # years


def local_vol(shape: Any, k: Any, time: Any) -> Any:
    """Returns it for a `shape` (4, ...) at `k = log(spot / forward)`, in NumPy or in PyTorch."""
    least, centre, left, right = shape
    z = k * (time + _SHORT_END) ** -0.5 - centre
    wings = (right + left) / 2
    rise = (right - left) / 2 * z - wings * _SOFTNESS + wings * (z * z + _SOFTNESS**2) ** 0.5
    return (least + rise.clip(max=_WINGS_END)).clip(min=_LOWEST_VOL)


def between_tenors(time: Tensor, values: Tensor) -> Tensor:
    """Interpolates `values` (tenors, ...) in the root of the time."""
    return interpolate((time + 1e-12).sqrt(), [math.sqrt(x) for x in TENORS.values()], values)


def integrated_yield(time: Tensor, yields: Tensor) -> Tensor:
    """Returns the time times the yield, which is linear between `yields` (tenors, ...)."""
    times = [0, *TENORS.values(), _FOR_EVER]
    pairs = zip(times, [yields[0], *yields, yields[-1]], strict=True)
    return interpolate(time, times, torch.stack([years * x for years, x in pairs]))


class Surface(Dupire):
    """At each of the tenors 1m, 3m, 6m, 1y, 2y, 3y, 5y and 10y, the local vol is a hyperbola:

        z      = (log(S / forward) + shift) / sqrt(t + 0.02) - centre
        vol    = least + (right - left) / 2 z + (right + left) / 2 (sqrt(z² + 0.12²) - 0.12)
        dS / S = dforward / forward - quanto vol dt + vol dW

    `load_market` fits all parameters to quotes: `least_1y`, ..., the yields `dividend_1y`, ... that
    give the forwards, the zero rates `zero1`, ..., and `quanto`, which is the exchange rate's vol
    times its correlation with the asset. `shift` is 0, and serves Greeks at a sticky local vol.
    With several `assets`, each name ends in a number.

    >>> [name for name in Surface().box if "1y" in name]
    ['dividend_1y', 'least_1y', 'centre_1y', 'left_1y', 'right_1y']
    """

    option = "surface"
    rates, correlations = (-0.01, 0.1), (0, 0.95)
    # One dividend, or a spot that is a little off, is a large yield over a short time.
    dividends = {f"dividend_{x}": (-0.05 - 0.01 / t, 0.09 + 0.03 / t) for x, t in TENORS.items()}
    of_an_asset = {
        f"{name}_{tenor}": ends
        for name, ranges in SHAPE_BOX.items()
        for tenor, ends in zip(TENORS, ranges, strict=True)
    } | {"quanto": (-0.1, 0.1), "shift": (0, 0)}
    calm = {f"{name}_{tenor}": ends for name, ends in _CALM.items() for tenor in TENORS}
    calm |= dict.fromkeys(dividends, (0, 0.04))
    meanings = {**Dupire.meanings, **dict.fromkeys(dividends, RATE)}
    meanings |= {f"least_{tenor}": VOLATILITY for tenor in TENORS}

    def __init__(self, assets: int = 1) -> None:
        super().__init__(assets, RATE_TENORS)
        numbers = range(1, self.assets + 1) if self.assets > 1 else [""]
        curves = [[f"{x}_{t}{n}" for t in TENORS] for x in ("dividend", *SHAPE) for n in numbers]
        self.curves = [[name for name in self.box if name.startswith("zero")], *curves]

    def step(self, p: Parameters, state: Tensor, time: Tensor, dt: Tensor, w: Tensor) -> Tensor:
        early, late = (self._shape(p, time + share * dt) for share in _GAUSS_POINTS)

        def at(k: Tensor) -> tuple[Tensor, Tensor]:
            vol = local_vol((early + late) / 2, k + p.shift, time + dt / 2)
            return vol * (vol + 2 * p.quanto), vol

        return platens_step(at, state, dt, correlate(p, w), with_kurtosis=True)

    def volatility(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        return local_vol(self._shape(p, time), state + p.shift, time)

    def integrated_dividend(self, p: Parameters, time: Tensor) -> Tensor:
        return integrated_yield(time, torch.stack([p[name] for name in self.dividends]))

    def _shape(self, p: Parameters, time: Tensor) -> Tensor:
        rows = [torch.stack([p[f"{name}_{tenor}"] for name in SHAPE]) for tenor in TENORS]
        return between_tenors(time, torch.stack(rows))
