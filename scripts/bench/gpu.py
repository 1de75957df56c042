"""Prices and training on a GPU, beside its rivals on the same card and beside the CPU."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import lrv_lightning
from lrv_lightning.compiler.backends.cuda import card
from lrv_lightning.compiler.backends.cuda.source import THREADS_PER_BLOCK, WARP
from lrv_lightning.domain import seeds
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.greeks.reference import denoised
from scripts.bench import fine_sobol, handwritten
from scripts.bench.shared import Run, race, run
from scripts.shared import markdown

_PUT, _NOTE = "worst-of put", "the README's note"
_TERMS = "problem.terms=examples/step_down.yaml", "problem.domain.spot=[66,120]"
_RUNS = {
    _PUT: ("worst_of_put", "proposal=mc", "M=4096"),
    "barrier put": ("barrier_put", "proposal=mc", "M=4096"),
    _NOTE: ("note", *_TERMS, "model=local_vol", "model.assets=3"),
}
_BOOKS = {_PUT: 1_000_000, _NOTE: 100_000}
_SMALLER = 16  # is the book of an entrant that is slow, or that may need memory for each sample
_MINUTE, _MORE_POINTS = 60, 4
_BY_HAND = Path(__file__).with_name("worst_of_put.cu")

Work = tuple[Callable[[Tensor], Tensor], Tensor]  # a function, and the contracts that it prices


def report() -> str:
    if not torch.cuda.is_available():
        return "There is no GPU here.\n"
    runs = {title: run(*command, device="cuda") for title, command in _RUNS.items()}
    prices = [row for title in _BOOKS for row in _price_rows(title, runs[title])]
    runs |= {f"{title}, for a minute": _for_a_minute(title, runs[title]) for title in _BOOKS}
    training = [[title, *_training_columns(found)] for title, found in runs.items()]
    return "\n".join(
        [
            f"On {torch.cuda.get_device_name()}. The contracts lie on the card. Only our own times "
            "include the work done once a contract, and a pricer's include its checks of each row. "
            f"{fine_sobol.METHOD}\n",
            markdown.table(["", "method", "ns a price", "time / kernels"], prices),
            "Each run starts with a cold cache, and its loop's time includes the first step's "
            "compiling.\n",
            markdown.table(["", "M", "steps", "L2 error", "loop, s", "run, s"], training),
        ]
    )


def _price_rows(title: str, found: Run) -> Iterator[list[str]]:
    pricer = lrv_lightning.load(found.folder, device="cuda")
    engine = pricer._engine
    on_host = engine.draws(_BOOKS[title], seeds.generator("bench")).cpu()
    book = on_host.cuda()
    sobol, design, size = fine_sobol.rival(engine, found.pricer.metrics)
    on_sobol = sobol.compiled.bind(Sampler(sobol, design, "bench").samples())
    at_equal_error = f"{size:,} Sobol points, at equal error"

    entrants: dict[str, Work] = {
        "our kernels": (engine.greeks.values, book),
        "the pricer, from Python": (pricer, book),
        at_equal_error: (on_sobol, book[::_SMALLER]),
        f"the pricer on {torch.get_num_threads()} CPU threads": (found.pricer, on_host[::_SMALLER]),
    }
    if title == _PUT:
        entrants |= _handwritten(engine.estimator, pricer.samples.cuda(), book)
    times = race([partial(_finished, *work) for work in entrants.values()])
    costs = {x: time / len(entrants[x][1]) for x, time in zip(entrants, times, strict=True)}
    costs[at_equal_error] *= size / sobol.M
    for method, cost in costs.items():
        figures = 1e9 * cost, cost / costs["our kernels"]
        yield [title * (method == "our kernels"), method, *map(markdown.figure, figures)]


def _handwritten(ours: Mean, samples: Tensor, book: Tensor) -> dict[str, Work]:
    """Returns the put's rivals, which are first checked to agree with our kernels."""
    function, coefficients = handwritten.worst_of_put(ours.product.domain.view(book))
    points, compiled = samples.flatten(1).T.contiguous(), torch.compile(function, dynamic=False)
    source = f"#define THREADS_PER_BLOCK {THREADS_PER_BLOCK}\n{_BY_HAND.read_text()}"
    launch = card.card_of(book.device).compile("worst_of_put", source).result()
    few = coefficients[:, ::_SMALLER].contiguous()

    def by_hand(book: Tensor) -> Tensor:
        prices = points.new_empty(len(book))
        addresses = [x.data_ptr() for x in (coefficients, points, prices)]
        launch(len(book) * WARP, [*addresses, len(book), len(samples)])
        return prices

    rivals: dict[str, Work] = {
        "a hand-written CUDA loop": (by_hand, book),
        "torch.compile": (lambda _: compiled(few, points), book[::_SMALLER]),
    }
    for price, contracts in rivals.values():
        expected = ours.compiled(contracts, samples).flatten().float()
        torch.testing.assert_close(price(contracts), expected, rtol=1e-4, atol=1e-4)
    return rivals


def _finished(price: Callable[[Tensor], Tensor], contracts: Tensor) -> None:
    price(contracts)
    torch.cuda.synchronize()


def _for_a_minute(title: str, usual: Run) -> Run:
    """Returns a run with more points, and with the steps that a trial finds to take a minute."""
    command = *_RUNS[title], f"M={_MORE_POINTS * usual.pricer.metrics.M}", "measure_greeks=false"
    trial = run(*command, device="cuda").pricer.metrics
    steps = round(trial.settings["steps"] * _MINUTE / trial.train_seconds)
    return run(*command, f"steps={steps}", device="cuda")


def _training_columns(found: Run) -> list[str]:
    metrics = found.pricer.metrics
    error = markdown.error(denoised(metrics.errors.l2, metrics.reference.error))
    times = map(markdown.figure, (metrics.train_seconds, found.seconds))
    return [f"{metrics.M:,}", f"{metrics.settings['steps']:,}", error, *times]
