"""Correlated assets with constant volatilities (Black and Scholes, 1973)."""

from collections.abc import Sequence

from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.domain.correlation import (
    correlated_assets,
    correlation_factor,
    correlation_names,
)
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import numbered
from lrv_lightning.models.equity import Equity


class BlackScholes(Equity):
    """Each asset follows `dS / S = (rate - dividend) dt + vol dW`, and a step is exact.

    With `assets=n`, the parameters of an asset are numbered, and `rho12`, ... correlate them. With
    `tenors`, the zero rates `zero1`, ... take the place of `rate`.

    >>> list(BlackScholes().box)
    ['spot', 'rate', 'dividend', 'vol']
    """

    option = "black_scholes"
    of_an_asset = {"vol": (0.15, 0.4)}
    is_exact = True

    def step(self, p: Parameters, state: Tensor, time: Tensor, dt: Tensor, w: Tensor) -> Tensor:
        return state + _with_noise(p, w, dt, -(p.vol**2) / 2 * dt)

    def volatility(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        return p.vol.reshape(-1)


def basket_box(assets: int, maturity: Sequence[float]) -> dict[str, Sequence[float]]:
    """Returns the paper's ranges for an option on several assets."""
    return {
        **numbered("spot", assets, (90, 110)),
        "maturity": maturity,
        "rate": (-0.05, 0.05),
        **numbered("dividend", assets, (0, 0.1)),
        **numbered("vol", assets, (0.01, 0.5)),
        **dict.fromkeys(correlation_names(assets), (-0.95, 0.95)),
        "strike": (90, 110),
    }


def log_steps(p: Parameters, w: Tensor, duration: Tensor, start: Tensor | float = 0) -> Tensor:
    """Returns `start` plus exact steps of the log prices, from normals (..., assets)."""
    return _with_noise(p, w, duration, start + (p.rate - p.dividend - p.vol**2 / 2) * duration)


def _with_noise(p: Parameters, w: Tensor, duration: Tensor, moved: Tensor) -> Tensor:
    """All that the contract fixes is gathered first, leaving one multiply-add for each loading."""
    if correlated_assets(p) == 1:
        return moved + p.vol * root(duration) * w
    loadings = (p.vol * root(duration))[:, None] * correlation_factor(p)
    for noise, loading in zip(w.unbind(-1), loadings.T, strict=True):
        moved = moved + noise[..., None] * loading
    return moved
