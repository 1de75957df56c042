"""Clouds, plain learned points and untrained Sobol, at the price error of the clouds."""

import math
from collections.abc import Iterator
from functools import partial

from torch import Tensor

from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import find_truth
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.greeks.derivatives import Greeks
from scripts.bench.shared import contracts, race, run, untrained_error
from scripts.shared import markdown

# The clouds' M, and the plain points' default M where they train at all.
_CASES = {
    "asian_call": (256, 1024),
    "autocallable": (1024, 1024),
    "examples.knock_out.UpAndOut": (256, None),
    "worst_of_put": (1024, 4096),
}
_BOOK, _TESTS, SOBOL_SIZES = 1024, 256, (4096, 65536)
_HEADERS = [
    "",
    "L2 error",
    "method",
    "µs a price",
    "time / clouds",
    "µs with all Greeks",
    "time / clouds",
]


def report() -> str:
    rows = [row for name, sizes in _CASES.items() for row in _rows(name, *sizes)]
    return (
        "Sizes are read off the power law through two measured errors: of the default M and a "
        f"quarter of it for learned points, and of {SOBOL_SIZES[0]:,} and {SOBOL_SIZES[1]:,} "
        "points for the best Sobol design. Their times are measured at the larger size, and "
        "scaled. Plain points do not train on the up-and-out call.\n\n"
        + markdown.table(_HEADERS, rows)
    )


def _rows(name: str, M: int, plain_M: int | None) -> Iterator[list[str]]:
    model = run(name, "proposal=cloud", f"M={M}").pricer._engine
    product, goal = model.product, model.saved.header.metrics.errors.l2
    book = contracts(type(product), _BOOK)
    plain = Mean(product, 1, model.estimator.backend)
    entrants = [(f"{M:,} clouds", model.estimator, M)]
    if plain_M:
        runs = run(name, f"M={plain_M // 4}", "measure_greeks=false"), run(name)
        size = size_for(goal, {x.pricer.metrics.M: x.pricer.metrics.errors.l2 for x in runs})
        entrants.append((f"{size:,} learned points", plain.like(M=plain_M), size))
    size = size_for(goal, sobol_errors(plain, book))
    entrants.append((f"{size:,} Sobol points", plain.like(M=SOBOL_SIZES[1]), size))
    times = [
        [x * size / estimator.M for x in times_of(estimator, book)]
        for _, estimator, size in entrants
    ]
    for (method, *_), own in zip(entrants, times, strict=True):
        first = [product.title, markdown.error(goal)] if own is times[0] else ["", ""]
        figures = (y for x, base in zip(own, times[0], strict=True) for y in (1e6 * x, x / base))
        yield [*first, method, *map(markdown.figure, figures)]


def sobol_errors(plain: Mean, book: Tensor) -> dict[int, float]:
    """Returns the error of the best design at each size, less that of the reference."""
    formula = plain.product.has_formula
    truth = find_truth(plain.like(M=1 << 19), book[:_TESTS], formula, None, 1, "bench")
    errors = {n: untrained_error(plain.like(M=n), truth) for n in SOBOL_SIZES}
    return {n: math.sqrt(x**2 - truth.error**2) for n, x in errors.items()}


def size_for(goal: float, errors: dict[int, float]) -> int:
    (small, first), (large, second) = errors.items()
    size = large * (second / goal) ** (math.log(large / small) / math.log(first / second))
    return int(float(f"{size:.2g}"))


def times_of(estimator: Estimator, book: Tensor) -> tuple[float, float]:
    greeks = Greeks.of(estimator, Sampler(estimator, Design("sobol"), "bench").samples())
    book = book[: max(_BOOK * 4096 // estimator.M, 64)]
    price, table = race([partial(greeks.values, book), partial(greeks.table, book)], 3)
    return price / len(book), (price + table) / len(book)
