"""The put on the worst of several assets (section `simul:BSworstPut` of the paper)."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.errors import whole_number
from lrv_lightning.features import PUT
from lrv_lightning.maths.trivariate import trivariate_cdf
from lrv_lightning.models.black_scholes import basket_box, log_steps
from lrv_lightning.products.base import Product

# A trace of independent noise in each asset settles ties, at zero vol or correlation 1.
_JITTER = 1e-14


class WorstOfPut(Product):
    """The put pays `(strike - min S_T)+`."""

    option = "worst_of_put"
    features = (PUT,)
    scales_with = ("strike", "spot")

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
