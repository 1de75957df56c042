"""The time per price of each alternative, at the error of the learned pricer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.core.settings import NetworkSettings, Settings
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import Truth, by_formula, find_truth, measure
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.problems import PROBLEMS, Problem
from lrv_lightning.problems.base import Stream, make_targets
from lrv_lightning.training.baselines import train_network
from lrv_lightning.training.plan import make_plan
from scripts.bench.shared import NAMES, contracts, default_pricer, race, untrained_error
from scripts.shared import markdown, quantlib

_TESTS, _BOOK, _MOST_NUMBERS = 512, 4096, 1 << 23
_QUANTLIB_TESTS, _QUANTLIB_BOOK = 128, 16
# Untrained points keep a grid's bias, which learned ones absorb, so they get a finer grid.
_FINER = {"heston_call": {"time_steps": 128}}


@dataclass(frozen=True)
class Entrant:
    method: str
    error: float | None  # a formula has none
    work: Callable[[], object]
    prices: float = _BOOK  # that the work is worth


def report() -> str:
    rows, paybacks = [], []
    for name in NAMES:
        entrants = _entrants(name)
        times = race([entrant.work for entrant in entrants])
        costs = [time / entrant.prices for time, entrant in zip(times, entrants, strict=True)]
        for entrant, cost in zip(entrants, costs, strict=True):
            figures = map(markdown.figure, (cost / costs[0], 1e6 * cost))
            error = "a formula" if entrant.error is None else markdown.error(entrant.error)
            rows.append([name * (entrant is entrants[0]), entrant.method, *figures, error])
        training = default_pricer(name).metrics.train_seconds
        paybacks.append(
            [name, markdown.figure(training / (costs[1] - costs[0])), f"{training:.0f}"]
        )
    return "\n".join(
        [
            f"Books of {_BOOK:,} contracts; errors over {_TESTS} ({_QUANTLIB_TESTS} for QuantLib). "
            "Sobol sizes are interpolated to the learned error. A row that stays above it is the "
            "largest set tried. Monte Carlo's time is scaled from Sobol's, so it pays nothing for "
            "drawing, and its size ignores a grid's bias.\n",
            markdown.table(["", "method", "time / learned", "µs a price", "L2 error"], rows),
            markdown.table(
                ["", "prices that repay the training, against Sobol", "training, s"], paybacks
            ),
        ]
    )


def _entrants(name: str) -> list[Entrant]:
    """The learned pricer first, then untrained Sobol, then the others."""
    pricer = default_pricer(name)
    problem = PROBLEMS[name]()
    book = contracts(name, _BOOK)
    run = pricer.metrics
    estimator = Mean(problem, run.M, Backend())
    truth = find_truth(estimator, book[:_TESTS], problem.has_formula, None, 256, "bench")
    goal = measure(pricer(truth.params)[:, None], truth.values).l2
    rival = estimator.like(product=type(problem)(**_FINER.get(name, {})))
    sobol, reached = _sobol_for(goal, rival, truth)
    on_points = partial(
        sobol.compiled.bind(Sampler(sobol, Design("sobol"), "bench").samples()), book
    )
    grid = f" of {sobol.layout.shape[1]} steps" if name in _FINER else ""
    draws = run.M * (run.baselines["mc"].l2 / goal) ** 2
    entrants = [
        Entrant(f"learned, {run.M:,} points", goal, partial(pricer, book)),
        Entrant(f"best untrained Sobol, {sobol.M:,} points{grid}", reached, on_points),
        Entrant(f"plain Monte Carlo, {draws:.0e} draws", goal, on_points, _BOOK * sobol.M / draws),
        _network(problem, truth, book),
    ]
    if problem.has_formula:
        entrants.append(Entrant("our closed form", None, partial(by_formula, problem, book)))
    if analytic := getattr(quantlib, name, None):
        few = book[:_QUANTLIB_BOOK].tolist()
        method = "QuantLib's closed form, from Python"
        entrants.append(Entrant(method, None, lambda: [analytic(*x) for x in few], len(few)))
    if name == "worst_of_put":
        entrants.append(_quantlib_sobol(problem, book, goal))
    return entrants


def _size_for(
    goal: float, first: int, most: int, error_at: Callable[[int], float]
) -> tuple[int, float]:
    """The number of points that reaches `goal`, or else the `most`; and their error."""
    sizes, errors = [first], [error_at(first)]
    while errors[-1] > goal and sizes[-1] < most:
        sizes.append(min(4 * sizes[-1], most))
        errors.append(error_at(sizes[-1]))
    log_size = np.interp(-math.log(goal), -np.log(errors[-2:]), np.log(sizes[-2:]))
    return round(math.exp(log_size)), max(goal, errors[-1])


def _sobol_for(goal: float, rival: Mean, truth: Truth) -> tuple[Mean, float]:
    def error_at(M: int) -> float:
        return untrained_error(rival.like(M=M), truth)

    size, error = _size_for(
        goal, rival.M, _MOST_NUMBERS * rival.M // rival.layout.numbers, error_at
    )
    return rival.like(M=size), error


def _network(problem: Problem, truth: Truth, book: Tensor) -> Entrant:
    plan = make_plan(problem, Settings(device="cpu"))
    settings = plan.settings
    targets = make_targets(plan.estimator, settings.reference, book[:64], 0)
    steps, device = range(settings.steps), torch.device("cpu")
    stream = Stream(plan.draws, targets, settings.batch_size, 0, steps, device)
    network = train_network(problem.domain, stream, NetworkSettings())
    error = measure(network(truth.params), truth.values).l2
    return Entrant("GELU network, on the same stream", error, partial(network, book))


def _quantlib_sobol(problem: Problem, book: Tensor, goal: float) -> Entrant:
    params = book[:_QUANTLIB_TESTS].clone()
    maturity = problem.domain.view(params).maturity
    maturity.copy_((maturity * quantlib.YEAR).round() / quantlib.YEAR)

    def prices(contracts: Tensor, points: int) -> Tensor:
        views = map(problem.domain.view, contracts)
        return params.new_tensor([quantlib.basket_put(p, points, sobol=True)[:1] for p in views])

    truth = by_formula(problem, params)
    points, error = _size_for(goal, 2**14, 2**18, lambda n: measure(prices(params, n), truth).l2)
    work = partial(prices, params[:_QUANTLIB_BOOK], points)
    return Entrant(f"QuantLib's Sobol engine, {points:,} points", error, work, _QUANTLIB_BOOK)
