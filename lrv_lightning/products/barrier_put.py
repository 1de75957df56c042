"""The average put with a knock-in barrier (section `simul:BSaverageBarrier` of the paper)."""

import torch
from torch import Tensor

from lrv_lightning.domain import Parameters
from lrv_lightning.features import AVERAGE, BARRIER, CONTINUOUS, KNOCK_IN, PUT
from lrv_lightning.models.black_scholes import basket_box, log_steps
from lrv_lightning.products.base import Product


class BarrierPut(Product):
    """The put pays `(strike - mean S_T)+` if any asset has been below the barrier.

    Between two dates, each asset's chance of touching is a Brownian bridge's. The chance that none
    does is only bounded, and the paper takes the middle of the bounds (`BSaverageBarrier:eq5.3`).
    """

    option = "barrier_put"
    features = (AVERAGE, BARRIER, CONTINUOUS, KNOCK_IN, PUT)
    box = basket_box(3, maturity=(0.5, 1)) | {"barrier": (70, 80)}
    noise_shape = (10, 3)
    scales_with = ("strike", "spot", "barrier")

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
