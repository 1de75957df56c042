"""Fits Heston's five parameters to quoted calls, through the differentiable pricer.

    python -m lrv_lightning problem=heston_call hydra.run.dir=outputs/heston
    python scripts/calibrate_heston.py outputs/heston examples/heston_quotes.csv

The quotes are a CSV file with the columns spot, maturity, rate, strike and price.
"""

import argparse
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares

import lrv_lightning

MODEL = ("v0", "kappa", "theta", "vol_of_vol", "rho")


def calibrate(
    pricer: lrv_lightning.Pricer, contracts: Mapping[str, Any], prices: Sequence[float]
) -> dict[str, float]:
    """The least-squares model within the trained box, where the pricer's errors are known."""
    low, high = np.array([pricer.box[name] for name in MODEL]).T

    def residuals(model: np.ndarray) -> np.ndarray:
        return pricer({**contracts, **dict(zip(MODEL, model, strict=True))}) - np.array(prices)

    def jacobian(model: np.ndarray) -> np.ndarray:
        # Each quote gets its own copy of the model, so one backward pass gives every row.
        copies = torch.tensor(model).repeat(len(prices), 1).requires_grad_()
        pricer({**contracts, **dict(zip(MODEL, copies.T, strict=True))}).sum().backward()
        return copies.grad.numpy()

    fit = least_squares(residuals, (low + high) / 2, jacobian, (low, high), x_scale=high - low)
    return dict(zip(MODEL, fit.x.tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", help="a run of problem=heston_call")
    parser.add_argument("quotes", help="a CSV file: spot, maturity, rate, strike, price")
    options = parser.parse_args()
    try:
        pricer = lrv_lightning.load(options.run)
        if pricer.metrics.problem != "heston_call":
            parser.error(f"{options.run} is a run of {pricer.metrics.problem}, not of heston_call")
        table = np.genfromtxt(
            options.quotes, delimiter=",", names=True, encoding="utf-8-sig", ndmin=1
        )
        contracts = {name: table[name] for name in ("spot", "maturity", "rate", "strike")}
        calibrate(pricer, contracts, table["price"])  # compiles the gradient
        start = time.perf_counter()
        model = calibrate(pricer, contracts, table["price"])
        seconds = time.perf_counter() - start
    except (OSError, ValueError) as error:
        parser.error(str(error))
    misses = pricer(contracts | model) - table["price"]
    print(", ".join(f"{name} {value:.4f}" for name, value in model.items()))
    print(f"{len(table)} quotes in {1e3 * seconds:.0f} ms; largest miss {abs(misses).max():.4f}")


if __name__ == "__main__":
    main()
