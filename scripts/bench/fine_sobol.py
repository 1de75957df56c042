"""A run beside the best untrained Sobol set on its fine grid, at equal error."""

from functools import partial

from torch import Tensor

from lrv_lightning.core.metrics import Metrics
from lrv_lightning.domain import seeds
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.point_sets import Design, sobol_designs
from lrv_lightning.estimators.reference import SimulatedTruth
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.reference import denoised
from lrv_lightning.pricing.engine import PointsEngine
from scripts.bench.clouds import size_for
from scripts.bench.shared import Run, race
from scripts.shared import markdown

SIZES, _CONTRACTS, _SCRAMBLES = (1024, 8192), 64, 8
HEADERS = ["L2 error", "µs a price", "Sobol points", "their time / ours"]
HEADERS += ["ms with all Greeks", "their time / ours", "run, s", "peak GB"]
METHOD = (
    "The reference's own noise is taken out of the L2 error. "
    f"Sobol's size is read off the power law through the spread of {_SCRAMBLES} scrambles of its "
    f"best design, at {SIZES[0]:,} and {SIZES[1]:,} points on the fine grid. Its times are scaled "
    "from the larger set, and it pays nothing for making its points."
)


def columns(run: Run) -> list[str]:
    engine, metrics = run.pricer._engine, run.pricer.metrics
    error = denoised(metrics.errors.l2, metrics.reference.error)
    book = engine.draws(_CONTRACTS, seeds.generator("bench"))
    large, design, size = rival(engine, metrics)
    theirs = Greeks.of(
        large, Sampler(large, design, "bench").samples(), 1, Kinks.of(engine.estimator)
    )
    ours, few = engine.greeks, book[:4]
    works = [
        (ours.values, book.repeat(4, 1)),
        (ours.table, book),
        (theirs.values, book),
        (theirs.table, few),
    ]
    times = race([partial(*work) for work in works], 3)
    price, greeks, their_price, their_greeks = (
        x / len(y) for x, (_, y) in zip(times, works, strict=True)
    )
    scale = size / SIZES[1]
    figures = [1e6 * price, size, scale * their_price / price, 1e3 * (price + greeks)]
    figures += [scale * (their_price + their_greeks) / (price + greeks), run.seconds]
    return [markdown.error(error), *map(markdown.figure, figures), f"{run.peak:.1f}"]


def rival(engine: PointsEngine, metrics: Metrics) -> tuple[Mean, Design, int]:
    """Returns the larger set's estimator, its best design, and its size at the run's error."""
    error = denoised(metrics.errors.l2, metrics.reference.error)
    book = engine.draws(_CONTRACTS, seeds.generator("bench"))
    small = Mean(engine.product.true_product(), SIZES[0], engine.estimator.backend)
    large = small.resized(SIZES[1])
    designs = sobol_designs(small.product.noise_shape[0], ("plain", "antithetic"))
    spreads = {design: _spread(small, book, design) for design in designs}
    design = min(spreads, key=spreads.__getitem__)
    size = size_for(error, {SIZES[0]: spreads[design], SIZES[1]: _spread(large, book, design)})
    return large, design, size


def _spread(estimator: Mean, book: Tensor, design: Design) -> float:
    truth = SimulatedTruth(estimator, book, "bench", design=design, replicates=_SCRAMBLES)
    return truth.error * _SCRAMBLES**0.5
