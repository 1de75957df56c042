"""Revalues 1,000 phoenix notes under 250 scenarios in one call, and draws the profit and loss.

python -m lrv_lightning problem=phoenix hydra.run.dir=outputs/phoenix
python examples/phoenix_risk.py outputs/phoenix
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import lrv_lightning
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.trials import candidates, trial_error
from lrv_lightning.kernels import Backend
from lrv_lightning.products import Phoenix

Book = dict[str, np.ndarray]
CHECKED = 256  # revaluations that get a second opinion
SPOTS, VOLS = (70, 112), (0.2, 0.4)  # which leave the scenarios room in the box


def make_notes(box: dict[str, tuple[float, float]], count: int, rng: np.random.Generator) -> Book:
    """Each parameter as (notes, 1)."""
    ranges = {"spot": SPOTS, "vol": VOLS, "rho": (0.4, 0.8)}
    notes = {x: rng.uniform(*ranges.get(x.rstrip("123"), box[x]), (count, 1)) for x in box}
    return notes | {
        x: rng.integers(*box[x], (count, 1), endpoint=True) for x in ("dates_left", "missed")
    }


def under_scenarios(notes: Book, count: int, rng: np.random.Generator) -> Book:
    """Shocks as (scenarios,), of which the first is none. Vols rise when the market falls."""
    shocked, market = dict(notes), rng.normal(0, 0.04, count)
    is_shock = np.arange(count) > 0
    for asset in "123":
        move = is_shock * np.clip(market + rng.normal(0, 0.02, count), -0.15, 0.15)
        shocked[f"spot{asset}"] = notes[f"spot{asset}"] * (1 + move)
        shocked[f"vol{asset}"] = notes[f"vol{asset}"] - 0.3 * move
    return shocked


def untrained_sobol(M: int, params: np.ndarray, truth: np.ndarray) -> Callable[..., np.ndarray]:
    """The best design of so many points, on the same compiled payoff. This uses internal names."""
    plain, trial = (
        Mean(Phoenix(), M, Backend()),
        (torch.tensor(params), torch.tensor(truth)[:, None]),
    )
    design = min(candidates(plain), key=lambda design: trial_error(plain, design, *trial, "trial"))
    values = plain.compiled.bind(Sampler(plain, design, "rival").samples())
    return lambda rows: values(torch.from_numpy(rows))[:, 0].numpy()


def timed(price: Callable[..., np.ndarray], given: object) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return price(given), time.perf_counter() - start


def draw(profits: np.ndarray, notes: int, path: Path) -> None:
    figure = Figure(figsize=(8, 3.4), dpi=130, layout="constrained")
    axes, at_risk = figure.subplots(), np.percentile(profits, 1)
    axes.hist(profits, 40, color="#1d5fbf")
    axes.axvline(at_risk, color="#d9730d", label=f"99% value at risk: {-at_risk:,.0f}")
    axes.set(xlabel=f"profit and loss of {notes:,} notes on 100", ylabel="scenarios")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", help="a run of problem=phoenix")
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/phoenix_risk.png"))
    parser.add_argument("--notes", type=int, default=1000)
    parser.add_argument("--scenarios", type=int, default=250)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    try:
        pricer = lrv_lightning.load(options.run)
    except lrv_lightning.LrvError as error:
        parser.error(str(error))
    if pricer.metrics.problem != "phoenix":
        parser.error(f"{options.run} is a run of {pricer.metrics.problem}, not of phoenix")

    book = under_scenarios(make_notes(pricer.box, options.notes, rng), 1 + options.scenarios, rng)
    prices, seconds = timed(pricer, book)  # (notes, scenarios)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw((prices[:, 1:] - prices[:, :1]).sum(0), options.notes, options.output)

    rows = np.stack(np.broadcast_arrays(*book.values()), -1).reshape(prices.size, -1)
    checked = rng.permutation(len(rows))[:CHECKED]
    truth = pricer.check(rows[checked]).reference
    results = {f"{pricer.metrics.M:,} learned {pricer.metrics.meaning_of_m}": (prices, seconds)}
    for M in (pricer.metrics.evaluations, 8 * pricer.metrics.evaluations):
        results[f"{M:,} untrained Sobol points"] = timed(
            untrained_sobol(M, rows[checked], truth), rows
        )
    print(f"{prices.size:,} revaluations; errors over {len(checked)} of them, in points of 100")
    for method, (values, seconds) in results.items():
        error = np.sqrt(np.nanmean((values.ravel()[checked] - truth) ** 2))
        print(f"{method:32}{seconds:7.1f} s   L2 error {error:.3f}")
    print(f"Profit and loss: {options.output}")


if __name__ == "__main__":
    main()
