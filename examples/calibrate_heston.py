"""Fits Heston's five parameters to quoted calls, through the differentiable pricer.

    python -m lrv_lightning problem=heston_call hydra.run.dir=outputs/heston
    python examples/calibrate_heston.py outputs/heston examples/heston_quotes.csv

The quotes are a CSV file with the columns spot, maturity, rate, strike and price.
"""

import argparse
import csv
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares

import lrv_lightning

MODEL = ("v0", "kappa", "theta", "vol_of_vol", "rho")
COLUMNS = ("spot", "maturity", "rate", "strike", "price")
AT_BOUND = 1e-3  # of a range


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


def bounds_reached(pricer: lrv_lightning.Pricer, model: Mapping[str, float]) -> list[str]:
    """The parameters that the box kept from moving further."""
    ends = {name: pricer.box[name] for name in model}
    return [
        f"{name} (trained on {low:g}..{high:g})"
        for name, (low, high) in ends.items()
        if min(model[name] - low, high - model[name]) < AT_BOUND * (high - low)
    ]


def read_quotes(path: str) -> dict[str, np.ndarray]:
    with open(path, encoding="utf-8-sig", newline="") as file:
        reader = csv.DictReader(file, skipinitialspace=True)
        if missing := [name for name in COLUMNS if name not in (reader.fieldnames or ())]:
            raise ValueError(f"{path} has no column {missing[0]!r}. Needed: {', '.join(COLUMNS)}.")
        rows = [[_number(row, name, reader.line_num) for name in COLUMNS] for row in reader]
    if not rows:
        raise ValueError(f"{path} holds no quote.")
    return dict(zip(COLUMNS, np.array(rows).T, strict=True))


def _number(row: Mapping[str, str | None], name: str, line: int) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(row[name] or "")):
            return value
    fault = f"{row[name]!r}, not a number" if row[name] else "blank"
    raise ValueError(f"the {name} in row {line} of the file is {fault}: correct or remove it.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", help="a run of problem=heston_call")
    parser.add_argument("quotes", help="a CSV file: spot, maturity, rate, strike, price")
    options = parser.parse_args()
    try:
        pricer = lrv_lightning.load(options.run)
        if pricer.metrics.problem != "heston_call":
            parser.error(f"{options.run} is a run of {pricer.metrics.problem}, not of heston_call")
        contracts = read_quotes(options.quotes)
        prices = contracts.pop("price")
        calibrate(pricer, contracts, prices)  # compiles the gradient
        start = time.perf_counter()
        model = calibrate(pricer, contracts, prices)
        seconds = time.perf_counter() - start
    except (OSError, ValueError) as error:
        parser.error(str(error))
    misses = pricer(contracts | model) - prices
    print(", ".join(f"{name} {value:.4f}" for name, value in model.items()))
    print(f"{len(prices)} quotes in {1e3 * seconds:.0f} ms; largest miss {abs(misses).max():.4f}")
    if stopped := bounds_reached(pricer, model):
        print(
            f"The box stopped the fit at a bound of {' and '.join(stopped)}, so a better model "
            "may lie outside it. Train on a wider one, with problem.domain.NAME=[a,b]."
        )


if __name__ == "__main__":
    main()
