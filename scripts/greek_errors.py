"""The root mean square errors of a three-asset worst-of run's Greeks, against the closed form."""

import sys

import torch
from torch import Tensor

import lrv_lightning
from lrv_lightning.domain import Draws
from lrv_lightning.products import WorstOfPut
from lrv_lightning.sampling import seeds


def greek_errors(pricer: lrv_lightning.Pricer, count: int = 1024) -> dict[str, float]:
    """The worst of the three assets for each Greek."""
    product = WorstOfPut(domain=pricer.box)
    params = Draws(product.domain)(count, seeds.generator("cpu", "greeks"))
    greeks, errors = pricer.greeks(params), dict.fromkeys(("delta", "vega", "gamma"), 0.0)

    def price(name: str, bump: float) -> Tensor:
        unit = torch.eye(params.shape[1], dtype=params.dtype)[product.domain.names.index(name)]
        return product.exact(product.domain.view(params + bump * unit))

    for asset in (1, 2, 3):
        spot, vol = f"spot{asset}", f"vol{asset}"
        up, middle, down = (price(spot, bump) for bump in (0.01, 0, -0.01))
        misses = {
            "delta": greeks[f"d_{spot}"] - (up - down) / 0.02,
            "vega": greeks[f"d_{vol}"] - (price(vol, 1e-4) - price(vol, -1e-4)) / 2e-4,
            "gamma": greeks[f"d2_{spot}"] - (up + down - 2 * middle) / 1e-4,
        }
        errors = {x: max(errors[x], float(misses[x].square().mean().sqrt())) for x in errors}
    return errors


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python scripts/greek_errors.py RUN")
    print({name: f"{x:.1e}" for name, x in greek_errors(lrv_lightning.load(sys.argv[1])).items()})
