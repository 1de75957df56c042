"""Correlated Black-Scholes assets: their part of a box, and their steps."""

from collections.abc import Sequence

from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.domain.correlation import correlation_factor, correlation_names
from lrv_lightning.domain.parameters import numbered
from lrv_lightning.maths.functions import root


def basket_box(assets: int, maturity: Sequence[float]) -> dict[str, Sequence[float]]:
    """The paper's ranges for an option on several assets."""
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
    """`start` plus exact steps of the log prices over `duration`, from normals (..., assets).

    All that the contract fixes is gathered first, leaving one multiply-add for each loading.
    """
    moved = start + (p.rate - p.dividend - p.vol**2 / 2) * duration
    loadings = (p.vol * root(duration))[:, None] * correlation_factor(p)
    for noise, loading in zip(w.unbind(-1), loadings.T, strict=True):
        moved = moved + noise[..., None] * loading
    return moved
