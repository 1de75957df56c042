"""A book of generated notes under scenarios: its training, its errors, and Sobol points beside it.

`python -m scripts.bench.book SCENARIOS` takes other scenarios, and keeps any earlier run.
"""

import copy
import datetime
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from pyarrow import csv

import lrv_lightning
from lrv_lightning.books.schema import BookOptions
from lrv_lightning.compiler.backends import threads
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.markets.scenarios import read_scenarios
from lrv_lightning.markets.trades import Supply
from lrv_lightning.pricing.portfolio import Portfolio
from lrv_lightning.pricing.risk import Revaluation, tail_figures
from scripts.bench import shared
from scripts.bench.clouds import size_for
from scripts.bench.shared import FOLDER, run

EXAMPLES = Path(__file__).parents[2] / "examples"
NOTES, TODAY = 200, datetime.date(2027, 2, 1)
ASSETS = {"INDEX": 5200, "BANK": 61.2, "PHARMA": 184.5}
CHECKED_ROWS, TRUE_POINTS, TRUE_SETS = 12, 16_384, 4  # the rows are scenarios, of every note
SOBOL_SIZES = 4096, 16_384  # the size at equal error is read off the power law through these


def generate(folder: Path) -> dict[str, list]:
    """Writes sheets of 2 to 12 dates, a month to half a year apart, and returns a trade in each."""
    random = np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(NOTES):
        days, count = int(random.choice([30, 91, 91, 182])), int(random.integers(2, 13))
        count = min(count, 1095 // days)
        first = TODAY + datetime.timedelta(int(random.integers(-days * (count // 2), days)))
        terms = {
            "dates": [str(first + datetime.timedelta(days * i)) for i in range(count)],
            "coupon": f"{random.uniform(5, 12) * days / 365:.2f}%",
            "coupon_barrier": random.choice([60, 70, 75, 80]),
            "memory": random.random() < 0.6,
            "trigger": random.choice([95, 100, 105]),
            "step_down": f"{random.choice([0, 1, 2])}%",
            "barrier": random.choice([50, 60, 65, 70]),
        }
        (folder / f"n{number:03}.yaml").write_text("".join(f"{x}: {y}\n" for x, y in terms.items()))
    trades = {"note": [f"n{x:03}" for x in range(NOTES)], "missed": [0] * NOTES}
    for i, (name, spot) in enumerate(ASSETS.items(), 1):
        trades |= {
            f"asset{i}": [name] * NOTES,
            f"fixing{i}": list(spot / random.uniform(0.8, 1.1, NOTES)),
        }
    return trades


def pnl(price, contracts: np.ndarray) -> np.ndarray:
    """Returns (scenarios, trades), from contracts whose first scenario is today."""
    prices = price(torch.from_numpy(contracts).flatten(0, 1)).reshape(contracts.shape[:2]).numpy()
    return prices[1:] - prices[0]


def rms(values: np.ndarray) -> float:
    return math.sqrt((values**2).mean())


@threads.limited()
def report(scenarios: Path = EXAMPLES / "scenarios.csv") -> str:
    return "".join(f"- {line}\n" for line in _findings(scenarios))


def _findings(scenarios: Path) -> Iterator[str]:
    trades = generate(FOLDER / "sheets")
    found = run("note", f"problem.terms={FOLDER / 'sheets'}", "model=surface", "model.assets=3")
    pricer, training = found.pricer, found.seconds
    yield f"{NOTES} notes train in {training:.0f} s and {found.peak:.1f} GB."
    notes = pricer.metrics.errors_by_value["note"].values()
    overall, worst_note = pricer.metrics.errors.l2, max(x.l2 for x in notes)
    yield f"L2 error {overall:.3f}; of the worst note {worst_note:.3f}."

    engine, began = pricer._engine, time.perf_counter()
    market = lrv_lightning.load_market(EXAMPLES / "market.yaml")
    options = BookOptions(market=Supply(market, engine.product), is_command_line=False)
    revalue = Revaluation(engine, Portfolio.read(engine.product, trades, options))
    moves = read_scenarios(engine.product, scenarios, market)
    moves.refit(revalue.portfolio.trades)
    fitting = time.perf_counter() - began
    learned = np.concatenate([x.prices for x in revalue.blocks(moves)]) - revalue.today().prices
    seconds = time.perf_counter() - began
    yield (
        f"{learned.size:,} revaluations took {seconds:.1f} s, of which the fits took {fitting:.1f}."
    )

    order = learned.sum(1).argsort()
    tail = order[: math.ceil(0.04 * len(order))]
    checked = order[np.linspace(0, len(order) - 1, 2 * CHECKED_ROWS + 1)[1::2].astype(int)]
    contracts = np.concatenate([revalue.portfolio.params[None], revalue.contracts(moves[checked])])
    (group,) = engine.groups

    def on_sobol(product, points: int, key: int):
        estimator = Mean(product, points, engine.backend)
        samples = Sampler(estimator, Design("sobol", "components"), "bench", key).samples()
        bound = estimator.compiled.bind(samples)
        return lambda params: engine.each(lambda _, own: bound(own), params)

    fine = group.product.true_product()
    true = np.mean([pnl(on_sobol(fine, TRUE_POINTS, i), contracts) for i in range(TRUE_SETS)], 0)
    error = rms(learned[checked] - true)
    yield f"A note's P&L errs by {error:.3f} (L2)."
    worst = np.concatenate([revalue.portfolio.params[None], revalue.contracts(moves[tail])])
    totals = learned.sum(1)
    totals[tail] = np.mean(
        [pnl(on_sobol(fine, TRUE_POINTS // 4, i), worst).sum(1) for i in range(TRUE_SETS)], 0
    )
    misses = tail_figures(learned.sum(1), [0.99, 0.975]) / tail_figures(totals, [0.99, 0.975]) - 1
    yield f"VaR and shortfall, at 99% and 97.5%, are off by {(100 * misses).round(2).tolist()} %."

    plain = copy.copy(group.product)
    plain.grid = replace(plain.grid, near_steps=())
    grids = {"one step a date": plain.with_time_steps(1), "ours": group.product, "fine": fine}
    best = math.inf
    for name, product in grids.items():
        errors = {}
        for points in SOBOL_SIZES:
            first = pnl(on_sobol(product, points, TRUE_SETS), contracts)
            price, began = on_sobol(product, points, TRUE_SETS + 1), time.perf_counter()
            errors[points] = rms(np.stack([first, pnl(price, contracts)]) - true)
            a_path = (time.perf_counter() - began) / contracts[..., 0].size / points
        size = size_for(error, errors)
        taken = fitting + a_path * size * learned.size
        yield f"Sobol points on the grid '{name}' need {size:,} points, and {taken:.0f} s."
        best = min(best, taken)
    repaid = f"after {training / (best - seconds):.0f} days" if best > seconds else "never"
    yield f"The learned points are {best / seconds:.1f} times as fast, and are repaid {repaid}."
    yield from _scaling(found.folder, trades, scenarios)


def _scaling(run_folder: Path, trades: dict[str, list], scenarios: Path) -> Iterator[str]:
    """Times the whole command, with its start, its fits and its second opinion."""
    book, moves = pa.table(trades).slice(0, NOTES // 5), csv.read_csv(scenarios)
    for more_trades, more_moves in (1, 1), (10, 1), (1, 10):
        tables = [book] * more_trades, [moves] * more_moves
        for name, parts in zip(("trades", "moves"), tables, strict=True):
            csv.write_csv(pa.concat_tables(parts), FOLDER / f"{name}.csv")
        flags = ["--market", EXAMPLES / "market.yaml", "--scenarios", FOLDER / "moves.csv"]
        taken, peak = shared.command("risk", run_folder, FOLDER / "trades.csv", *flags)
        sizes = f"{more_trades * len(book):,} trades and {more_moves * len(moves):,} scenarios"
        yield f"`lrv risk` on {sizes} takes {taken:.0f} s and {peak:.2f} GB."


if __name__ == "__main__":
    shared.keeps_runs = True
    print(report(*map(Path, sys.argv[1:])))
