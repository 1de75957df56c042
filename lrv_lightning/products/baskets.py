"""The paper's puts on several assets (sections `simul:BSworstPut` and `simul:BSaverageBarrier`)."""

import torch
from torch import Tensor

from lrv_lightning.core.errors import whole_number
from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.trivariate import trivariate_cdf
from lrv_lightning.models.black_scholes import basket_box, log_steps
from lrv_lightning.products.base import Product
from lrv_lightning.products.features import AVERAGE, BARRIER, CONTINUOUS, KNOCK_IN, PUT
from lrv_lightning.products.recipe import Recipe, gauss_newton

# A trace of independent noise in each asset settles ties, at zero vol or correlation 1.
_JITTER = 1e-14


class WorstOfPut(Product):
    """The put pays `(strike - min S_T)+`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> WorstOfPut(assets=2).noise_shape
    (2,)
    """

    option = "worst_of_put"
    features = (PUT,)
    scales_with = ("strike", "spot")
    recipe = Recipe(
        M=4096,
        steps=lambda M: 5000 if M < 4096 else 3000,  # many points start close, and a step is dear
        edge_share=0,
        use_formula=False,
        tuning=gauss_newton(0.3, 1, 0.99, block=lambda M: 128 if M < 4096 else 64),
    )

    def __init__(self, assets: int = 3, domain: Ranges | None = None) -> None:
        self.assets = whole_number("problem.assets", assets, 2, 10)
        self.box = basket_box(self.assets, maturity=(0.01, 1))
        self.noise_shape = (self.assets,)
        super().__init__(domain)

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        worst = log_steps(p, w, p.maturity, start=torch.log(p.spot / p.strike)).amin()
        return p.strike * torch.exp(-p.rate * p.maturity) * torch.relu(1 - worst.exp())

    @property
    def has_formula(self) -> bool:
        return self.assets <= 3

    def exact(self, p: Parameters) -> Tensor:
        """Returns Johnson's formula (JFQA 22, 1987), in the log prices over the strike, X.

        The strike is received unless all X > 0. Asset i is delivered if X_i < 0 and X_i < X_j,
        an event weighed under the measure that has asset i as its unit.
        """
        maturity = p.maturity[:, None]
        identity = torch.eye(self.assets).to(p.spot)
        correlation = identity.repeat(len(maturity), 1, 1)
        i, j = torch.triu_indices(self.assets, self.assets, 1, device=identity.device)
        correlation[:, i, j] = correlation[:, j, i] = p.rho
        deviation = p.vol * maturity.sqrt()
        covariance = correlation * deviation[:, :, None] * deviation[:, None] + _JITTER * identity
        carry = (p.rate[:, None] - p.dividend - p.vol**2 / 2) * maturity
        mean = torch.log(p.spot / p.strike[:, None]) + carry

        # Each event is that a normal vector is negative throughout.
        means, covariances = [-mean], [covariance]
        for asset, unit in enumerate(identity):
            contrast = unit - identity * (1 - unit)
            means.append((mean + covariance[:, asset]) @ contrast.T)
            covariances.append(contrast @ covariance @ contrast.T)
        chances = _all_negative(torch.stack(means, 1), torch.stack(covariances, 1))
        expires, is_delivered = chances[:, 0], chances[:, 1:]

        received = p.strike * torch.exp(-p.rate * p.maturity) * (1 - expires)
        return received - (p.spot * torch.exp(-p.dividend * maturity) * is_delivered).sum(1)


def _all_negative(mean: Tensor, covariance: Tensor) -> Tensor:
    """Returns `P(X < 0)` for normal vectors (..., n) of up to three coordinates."""
    missing = 3 - mean.shape[-1]
    deviation = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=_JITTER).sqrt()
    correlation = covariance / (deviation[..., :, None] * deviation[..., None, :])
    pad = torch.nn.functional.pad
    upper = pad(-mean / deviation, (0, missing), value=torch.inf)
    return trivariate_cdf(upper, pad(correlation, (0, missing) * 2))


class BarrierPut(Product):
    """The put pays `(strike - mean S_T)+` if any asset has been below the barrier.

    Between two dates, each asset's chance of touching is a Brownian bridge's. The chance that none
    does is only bounded, and the paper takes the middle of the bounds (`BSaverageBarrier:eq5.3`).

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> BarrierPut().noise_shape
    (10, 3)
    """

    option = "barrier_put"
    features = (AVERAGE, BARRIER, CONTINUOUS, KNOCK_IN, PUT)
    box = basket_box(3, maturity=(0.5, 1)) | {"barrier": (70, 80)}
    noise_shape = (10, 3)
    scales_with = ("strike", "spot", "barrier")
    recipe = Recipe(
        steps=8000,
        edge_share=0,
        optimizer="adam",
        # Fewer points have further to move.
        tuning={"adam": {"lr": lambda M: 0.007 * max(4096 / M, 1) ** 0.4}},
        target_ratio=2,
        least_target=4096,
    )

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        step = p.maturity / len(w)
        start = torch.log(p.spot / p.barrier)
        path = torch.cat([start[None], log_steps(p, w, step)]).cumsum(0)
        room = path.relu()
        touch = torch.exp(room[:-1] * room[1:] * (-2 / (p.vol**2 * step).clamp(min=1e-16)))
        survival = (1 - touch.amax(1)).prod() + (1 - touch.sum(1)).relu().prod()
        put = torch.relu(p.strike - p.barrier * path[-1].exp().mean())
        return torch.exp(-p.rate * p.maturity) * (1 - survival / 2) * put

    def smooth_range(self, p: Parameters, spot: str) -> Tensor:
        """The curvature changes quickly near the barrier."""
        usual = super().smooth_range(p, spot)
        return (p[spot] - p.barrier).abs().clamp(usual / 10, usual)

    def settled(self, p: Parameters) -> dict[str, Tensor]:
        """Once a spot is through the barrier this is the plain put, as under any higher one."""
        is_through = p.spot.amin(-1) <= p.barrier
        return {"barrier": torch.where(is_through, 4 * p.spot.amax(-1), p.barrier)}
