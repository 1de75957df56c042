"""Pieces beside moments at equal M, and beside untrained Sobol points at equal error."""

from collections.abc import Iterator
from functools import partial

from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.cloud_kernels import RULES
from scripts.bench.clouds import SOBOL_SIZES, size_for, sobol_errors, times_of
from scripts.bench.shared import contracts, race, run
from scripts.shared import markdown

_CASES = {
    "examples.knock_out.UpAndOut": (),
    "scripts.bench.machines.DownAndOut": ("steps=400", "test_size=256"),
    "worst_of_put": (),
}
_M, _BOOK = 256, 1024
_HEADERS = ["", "rule", "L2 error", "µs a price", "µs with all Greeks", "Sobol points"]
_HEADERS += ["their time / ours", "with all Greeks"]


def report() -> str:
    rows = [row for name, overrides in _CASES.items() for row in _rows(name, overrides)]
    return (
        f"Each run has {_M} clouds, and its Greeks are taken as it chose. The number and the time "
        "of the Sobol points that reach its error are found as for clouds.\n\n"
        + markdown.table(_HEADERS, rows)
    )


def _rows(name: str, overrides: tuple[str, ...]) -> Iterator[list[str]]:
    engines = [
        run(name, "proposal=cloud", f"proposal.rule={rule}", f"M={_M}", *overrides).pricer._engine
        for rule in RULES
    ]
    product, most = engines[0].product, SOBOL_SIZES[1]
    book = contracts(type(product), _BOOK)
    plain = Mean(product, most, engines[0].estimator.backend)
    errors = sobol_errors(plain, book)
    sobol_price, sobol_all = times_of(plain, book)
    prices = race([partial(engine.greeks.values, book) for engine in engines])
    tables = race([partial(engine.greeks.table, book) for engine in engines], 3)
    for rule, engine, *seconds in zip(RULES, engines, prices, tables, strict=True):
        error = engine.saved.header.metrics.errors.l2
        price, greeks = (x / _BOOK for x in seconds)
        size = size_for(error, errors)
        gains = size / most * sobol_price / price, size / most * sobol_all / (price + greeks)
        times = map(markdown.figure, (1e6 * price, 1e6 * (price + greeks)))
        title = product.title if engine is engines[0] else ""
        yield [
            title,
            rule,
            markdown.error(error),
            *times,
            f"{size:,}",
            *map(markdown.figure, gains),
        ]
