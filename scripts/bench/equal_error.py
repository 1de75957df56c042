"""The time per price of each alternative, at the error of the learned pricer."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.evaluation.baselines import best_untrained
from lrv_lightning.evaluation.network import train_network
from lrv_lightning.evaluation.truth import Truth, find_truth, measure
from lrv_lightning.kernels import Backend
from lrv_lightning.problems import PROBLEMS, Problem
from lrv_lightning.problems.base import Stream
from lrv_lightning.problems.targets import by_formula, make_targets
from lrv_lightning.sampling.design import Design
from lrv_lightning.settings import Network, Settings
from lrv_lightning.training.plan import make_plan
from scripts import markdown, quantlib
from scripts.bench.shared import NAMES, contracts, default_pricer, seconds

_TESTS, _BOOK, _MOST_POINTS = 512, 4096, 1 << 17


@dataclass(frozen=True)
class Entrant:
    method: str
    seconds: float  # a price
    error: float | str


def report() -> str:
    rows, paybacks = [], []
    for name in NAMES:
        pricer, problem, book = default_pricer(name), PROBLEMS[name](), contracts(name, _BOOK)
        run = pricer.metrics
        estimator = Mean(problem, run.M, Backend())
        truth = find_truth(estimator, book[:_TESTS], problem.has_formula, None, 256, "bench")
        error = measure(pricer(truth.params)[:, None], truth.values).l2
        learned = seconds(lambda pricer=pricer, book=book: pricer(book)) / _BOOK
        points, reached = _sobol_points(estimator, truth, error)
        values = Mean(problem, points, Backend())
        bound = values.bind(Sampler(values, Design("sobol"), "bench").samples())
        sobol = seconds(lambda bound=bound, book=book: bound(book)) / _BOOK
        draws = run.M * (run.baselines["mc"].l2 / error) ** 2
        entrants = [
            Entrant(f"learned, {run.M:,} points", learned, error),
            Entrant(f"best untrained Sobol, {points:,} points", sobol, reached),
            Entrant(f"plain Monte Carlo, {draws:.0e} draws", sobol * draws / points, error),
            _network(problem, truth, book),
            *_others(problem, book, points),
        ]
        rows += [
            [name if x is entrants[0] else "", x.method, *_cells(x, learned)] for x in entrants
        ]
        paybacks.append(
            [name, f"{run.train_seconds / (sobol - learned):,.0f}", f"{run.train_seconds:.0f}"]
        )
    return "\n".join(
        [
            f"Books of {_BOOK:,} contracts; errors over {_TESTS}. Sobol's size is "
            "interpolated to the "
            "learned error. Monte Carlo's time is scaled from Sobol's, so drawing is "
            "free for it.\n",
            markdown.table(["", "method", "time / learned", "µs a price", "L2 error"], rows),
            markdown.table(
                ["", "prices that repay the training, against Sobol", "training, s"], paybacks
            ),
        ]
    )


def _cells(entrant: Entrant, learned: float) -> list[str]:
    error = entrant.error if isinstance(entrant.error, str) else markdown.error(entrant.error)
    return [
        markdown.figure(entrant.seconds / learned),
        markdown.figure(1e6 * entrant.seconds),
        error,
    ]


def _sobol_points(estimator: Mean, truth: Truth, goal: float) -> tuple[int, float]:
    """How many points reach `goal`; or the most that are tried, with their error."""
    sizes, errors = [], []
    while not errors or (errors[-1] > goal and sizes[-1] < _MOST_POINTS):
        sizes.append(min(4 * sizes[-1], _MOST_POINTS) if sizes else estimator.M)
        errors.append(best_untrained(estimator.like(M=sizes[-1]), truth, 0).errors.l2)
    size = np.interp(-math.log(goal), -np.log(errors), np.log(sizes))
    return round(math.exp(size)), max(goal, errors[-1])


def _network(problem: Problem, truth: Truth, book: Tensor) -> Entrant:
    plan = make_plan(problem, Settings(device="cpu"))
    settings = plan.settings
    targets = make_targets(plan.estimator, settings.reference, book[:64], 0)
    steps, device = range(settings.steps), torch.device("cpu")
    stream = Stream(plan.draws, targets, settings.batch_size, 0, steps, device)
    network = train_network(problem.domain, stream, Network())
    error = measure(network(truth.params), truth.values).l2
    return Entrant(
        "GELU network, on the same stream", seconds(lambda: network(book)) / _BOOK, error
    )


def _others(problem: Problem, book: Tensor, points: int) -> list[Entrant]:
    entrants, few = [], book[:100].tolist()
    if problem.has_formula:
        own = seconds(lambda: by_formula(problem, book)) / _BOOK
        entrants.append(Entrant("our closed form", own, "a formula"))
    if analytic := getattr(quantlib, problem.title, None):
        theirs = seconds(lambda: [analytic(*contract) for contract in few]) / len(few)
        entrants.append(Entrant("QuantLib's closed form, from Python", theirs, "a formula"))
    if problem.title == "worst_of_put":
        p = problem.domain.view(book[0])
        theirs = seconds(lambda: quantlib.basket_put(p, points, sobol=True))
        entrants.append(
            Entrant(f"QuantLib's Sobol engine, {points:,} points", theirs, "not measured")
        )
    return entrants
