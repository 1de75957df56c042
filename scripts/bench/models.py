"""An autocallable under each equity model against Sobol points, and vanillas against QuantLib."""

import math
from functools import partial

import numpy as np
import QuantLib as ql

from lrv_lightning.domain import seeds
from scripts.bench import fine_sobol
from scripts.bench.shared import race, run
from scripts.shared import markdown, quantlib_trades

_TRADES, _CONTRACTS = "scripts.bench.trades", 256


def call_on_the_surface(spot, maturity, strike, rate, dividend, vol, long_vol, skew, eta):
    """Returns QuantLib's Black formula at the SSVI surface's total variance."""
    forward = spot * math.exp((rate - dividend) * maturity)
    theta = long_vol**2 * maturity + (vol**2 - long_vol**2) * (1 - math.exp(-2 * maturity)) / 2
    x = eta / math.sqrt(theta * (1 + theta) + 0.004) * math.log(strike / forward)
    variance = theta / 2 * (1 + skew * x + math.sqrt((x + skew) ** 2 + 1 - skew**2))
    discount = math.exp(-rate * maturity)
    return ql.blackFormula(ql.Option.Call, strike, forward, math.sqrt(variance), discount)


_VANILLAS = {
    "call, local vol": ("Call", "local_vol", call_on_the_surface),
    "call, Heston": ("Call", "heston", quantlib_trades.heston_call),
    "3 into 3 year swaption, Hull-White": ("Swaption", "hull_white", quantlib_trades.swaption),
}


def report() -> str:
    rows = [
        [model, *fine_sobol.columns(run(f"{_TRADES}.Autocallable", f"model={model}", "M=512"))]
        for model in ("black_scholes", "local_vol", "heston")
    ]
    headers = [
        "",
        "L2 error against QuantLib",
        "as reported",
        "µs a price",
        "QuantLib's time / ours",
        "run, s",
    ]
    return (
        f"The autocallable has eight quarters on one asset, at M=512. {fine_sobol.METHOD}\n\n"
        + markdown.table(["", *fine_sobol.HEADERS], rows)
        + "\nAt M=256, beside QuantLib's formulas from Python.\n\n"
        + markdown.table(headers, [[title, *_vanilla(*case)] for title, case in _VANILLAS.items()])
    )


def _vanilla(trade: str, model: str, formula) -> list[str]:
    found = run(f"{_TRADES}.{trade}", f"model={model}", "M=256")
    pricer = found.pricer
    book = pricer._engine.draws(_CONTRACTS, seeds.generator("bench")).numpy()
    contracts = [dict(zip(pricer.parameter_names, row, strict=True)) for row in book.tolist()]

    def theirs() -> np.ndarray:
        return np.array([formula(**contract) for contract in contracts])

    error = np.sqrt(np.mean((pricer(book) - theirs()) ** 2))
    ours, rival = race([partial(pricer, np.tile(book, (16, 1))), theirs], 3)
    figures = 1e6 * ours / (16 * _CONTRACTS), 16 * rival / ours, found.seconds
    return [*map(markdown.error, (error, pricer.metrics.errors.l2)), *map(markdown.figure, figures)]
