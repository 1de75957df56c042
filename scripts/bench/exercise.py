"""Bermudans against QuantLib's engines, at equal error."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lrv_lightning.domain import seeds
from scripts.bench.shared import Run, race, run, seconds
from scripts.shared import markdown, quantlib_trades

PUT = ["kind=put", "spot=[80,120]", "rate=[0,0.08]", "vol=[0.1,0.45]"]
MAX_CALL = ["kind=call", "maturity=[1,3]", "rate=[0.02,0.06]", "dividend=[0.05,0.12]"]
MAX_CALL += ["vol=[0.15,0.3]", "rho=0"]
_CONTRACTS = 32
_SIZES = (12, 24, 36, 48, 72, 96, 144, 192, 288, 384)
_PATHS = 8192
_HEADERS = ["", "L2 error", "as reported", "mean gap", "µs a price", "QuantLib's engine"]
_HEADERS += ["its time / ours", "run, s", "peak GB"]


def report() -> str:
    put = run("bermudan_option", *domain_overrides(PUT))
    two = "model=black_scholes", "model.assets=2", "problem.exercise_dates=9"
    max_call = run("bermudan_option", *two, *domain_overrides(MAX_CALL))
    rows = [
        ["put, 12 dates", *_row(put, quantlib_trades.bermudan_put, 1536, _refined, "grid")],
        [
            "max-call on 2 assets, 9 dates",
            *_row(max_call, quantlib_trades.max_call, 96, _simulated, ""),
        ],
        [
            "swaption, 5 dates",
            *_row(
                run("bermudan_swaption"), quantlib_trades.bermudan_swaption, None, _refined, "tree"
            ),
        ],
    ]
    return (
        f"Errors are over {_CONTRACTS} contracts against QuantLib's grid or integral, so with "
        "the rule's loss. Its grid and its tree are refined until they are as accurate. Its "
        f"least-squares Monte Carlo is scaled from the standard error of {_PATHS:,} paths, so its "
        "own rule's loss is not counted.\n\n" + markdown.table(_HEADERS, rows)
    )


def domain_overrides(ranges: list[str]) -> list[str]:
    return [f"problem.domain.{x}" for x in ranges]


def _row(found: Run, engine: Callable, finest: int | None, rival: Callable, kind: str) -> list[str]:
    pricer, metrics = found.pricer, found.pricer.metrics
    book = pricer._engine.draws(_CONTRACTS, seeds.generator("bench")).numpy()
    contracts = [dict(zip(pricer.parameter_names, row, strict=True)) for row in book.tolist()]

    def prices(size: int | None) -> np.ndarray:
        return np.array([engine(size, **contract) for contract in contracts])

    true = prices(finest)
    error = _distance(pricer(book), true)
    (ours,) = (x / (16 * _CONTRACTS) for x in race([partial(pricer, np.tile(book, (16, 1)))], 3))
    words, theirs = rival(prices, true, error, contracts)
    errors = map(markdown.error, (error, metrics.errors.l2, metrics.exercise_gap.mean))
    times = map(markdown.figure, (theirs / ours, found.seconds))
    return [
        *errors,
        markdown.figure(1e6 * ours),
        f"{words} {kind}".strip(),
        *times,
        f"{found.peak:.1f}",
    ]


def _refined(prices: Callable, true: np.ndarray, goal: float, _: list) -> tuple[str, float]:
    size = next((x for x in _SIZES if _distance(prices(x), true) <= goal), _SIZES[-1])
    words = f"{size}-step" if size < _SIZES[-1] else f"{size}-step or finer"
    return words, seconds(partial(prices, size)) / len(true)


def _simulated(_: Callable, __: np.ndarray, goal: float, contracts: list) -> tuple[str, float]:
    some, errors = contracts[:4], []
    time = seconds(lambda: errors.extend(quantlib_trades.max_call_noise(_PATHS, **x) for x in some))
    ratio = np.mean(np.square(errors)) / goal**2
    return f"least squares, {ratio * _PATHS:.0e} paths", ratio * time / len(some)


def _distance(values: np.ndarray, true: np.ndarray) -> float:
    return float(np.sqrt(np.mean((values - true) ** 2)))
