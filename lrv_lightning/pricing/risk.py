"""A book's P&L under each scenario, its VaR and expected shortfall, and their errors."""

import math
import pickle
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.errors import LrvError, first_line
from lrv_lightning.core.progress import row_bar
from lrv_lightning.markets.scenarios import Scenarios
from lrv_lightning.pricing.engine import Engine
from lrv_lightning.pricing.loading import packed, unpacked
from lrv_lightning.pricing.portfolio import Portfolio
from lrv_lightning.pricing.quoting import Outcome, Request, quote

LEVELS = 0.99, 0.975
_ROWS_AT_ONCE, _NAMED_ROWS = 4096, 10
# The second opinion takes the scenarios of the tail, and half as many more that could enter it.
_TAIL, _REPLICATES, _PATHS = 1.5, 8, 1 << 23
_POINTS = 128, 16_384  # in a replicate, at least and at most
_TRADES_A_SCRAMBLE = 8  # so that their noise averages out over the book
_PATIENCE = 10  # seconds, for a scheduler to answer


@dataclass(frozen=True)
class Risk:
    """Amounts are in the money of the notionals, and losses are positive.

    A total is NaN if any of its rows has no price, and so is every figure that rests on it.

    >>> var, shortfall = tail_figures(-np.arange(1.0, 201), [0.99, 0.975])
    >>> var, shortfall
    (array([199., 196.]), array([199.5, 198. ]))
    """

    value: float
    values: np.ndarray  # (trades,)
    pnl: np.ndarray  # (scenarios,)
    pnl_by_trade: np.ndarray | None  # (scenarios, trades), if it was asked for
    levels: np.ndarray
    var: np.ndarray  # (levels,)
    expected_shortfall: np.ndarray
    # Those two by a simulation of the worst scenarios, and its standard errors: (2, levels) each.
    reference: np.ndarray
    reference_error: np.ndarray
    worst: np.ndarray  # the scenarios of the tail, worst first
    shortfall_by_trade: np.ndarray  # each trade's part of the expected shortfall at the last level
    scenarios: np.ndarray  # their names
    trades: list[str]
    simulated: int  # rows that lay outside the box
    unpriced: int
    reasons: list[str]  # of the first rows that have no price


class Block(NamedTuple):
    """Some scenarios have these prices (scenarios, trades)."""

    prices: np.ndarray
    counts: Counter[Outcome]
    reasons: list[str]


class Revaluation:
    """A revaluation prices all trades under some scenarios. It pickles, for a cluster's workers."""

    def __init__(self, engine: Engine, portfolio: Portfolio) -> None:
        self.engine, self.portfolio = engine, portfolio

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (packed(self.engine), self.portfolio)

    def contracts(self, scenarios: Scenarios) -> np.ndarray:
        book = self.portfolio
        return scenarios.moved(self.engine.product, book.params, book.trades)

    def today(self) -> Block:
        book = self.portfolio
        return self._priced(book.params[None], book.faults, ["today"])

    @threads.limited()
    def __call__(self, scenarios: Scenarios) -> Block:
        return self._priced(self.contracts(scenarios), {}, list(scenarios.names))

    def blocks(self, scenarios: Scenarios, scheduler: str | None = None) -> Iterator[Block]:
        """Yields the prices in the order of the scenarios. None depends on its block."""
        scenarios.refit(self.portfolio.trades)
        size = max(_ROWS_AT_ONCE // len(self.portfolio.names), 1)
        parts = [scenarios[start : start + size] for start in range(0, len(scenarios), size)]
        return _on_a_cluster(self, parts, scheduler) if scheduler else map(self, parts)

    def _priced(self, params: np.ndarray, faults: dict[int, str], names: list[str]) -> Block:
        trades = self.portfolio.names
        quotes = quote(self.engine, params.reshape(-1, params.shape[2]), faults, Request())
        prices = quotes.columns["price"][:, 0]
        reasons = [
            f"{trades[row % len(trades)]}, {names[row // len(trades)]}: {quotes.statuses[row]}"
            for row in np.flatnonzero(np.isnan(prices))[:_NAMED_ROWS]
        ]
        return Block(prices.reshape(params.shape[:2]), quotes.counts, reasons)


def tail_figures(pnl: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Returns (2, levels): the VaR and the expected shortfall of these equally likely outcomes.

    With a tail of `k = n (1 - level)` scenarios, the VaR is the `ceil(k)`-th worst loss, and the
    shortfall the mean of the worst `k`.
    """
    losses = np.sort(-pnl)[::-1]
    weights = [_tail_weights(len(pnl), level) for level in levels]
    return np.array([(losses[len(x) - 1], x @ losses[: len(x)]) for x in weights]).T


def measure_risk(
    revalue: Revaluation,
    scenarios: Scenarios,
    levels: Sequence[float],
    by_trade: bool,
    scheduler: str | None,
) -> Risk:
    """Revalues the book today and under each scenario, and checks the worst ones by simulation."""
    if not (len(levels) and all(0.5 <= level < 1 for level in levels)):
        raise LrvError(f"the levels {list(levels)} are not allowed: write them as 0.99 and 0.975.")
    book, today = revalue.portfolio, revalue.today()
    sizes, counts, reasons = book.notionals / 100, today.counts, today.reasons
    values = sizes * today.prices[0]
    pnl = np.full(len(scenarios), np.nan)
    table = np.full((len(scenarios), len(sizes)), np.nan) if by_trade else None
    done = 0
    with row_bar("Revaluing", len(scenarios), unit="scenarios") as bar:
        for block in () if reasons else revalue.blocks(scenarios, scheduler):
            rows, changes = slice(done, done + len(block.prices)), sizes * block.prices - values
            pnl[rows], done = changes.sum(1), rows.stop
            if table is not None:
                table[rows] = changes
            counts, reasons = counts + block.counts, [*reasons, *block.reasons][:_NAMED_ROWS]
            bar.update(len(changes))

    figures, reference, error = np.full((3, 2, len(levels)), np.nan)
    worst, parts = np.zeros(0, int), np.full(len(sizes), np.nan)
    if not reasons:
        weights = _tail_weights(len(pnl), levels[-1])
        count = math.ceil(_TAIL * len(_tail_weights(len(pnl), min(levels))))
        worst, figures = pnl.argsort(kind="stable")[:count], tail_figures(pnl, levels)
        tail = revalue.blocks(scenarios[worst[: len(weights)]])
        parts = values - sizes * (weights @ np.concatenate([x.prices for x in tail]))
        reference, error = _second_opinion(revalue, scenarios, pnl, worst, levels)
    return Risk(
        value=float(values.sum()),
        values=values,
        pnl=pnl,
        pnl_by_trade=table,
        levels=np.array(levels),
        var=figures[0],
        expected_shortfall=figures[1],
        reference=reference,
        reference_error=error,
        worst=worst,
        shortfall_by_trade=parts,
        scenarios=scenarios.names,
        trades=book.names,
        simulated=counts[Outcome.OUTSIDE],
        unpriced=counts.total() - counts[Outcome.OK] - counts[Outcome.OUTSIDE],
        reasons=reasons,
    )


def _tail_weights(count: int, level: float) -> np.ndarray:
    """Returns those of the worst scenarios in the shortfall. The last may count in part."""
    tail = round(count * (1 - level), 9)
    return np.minimum(tail - np.arange(math.ceil(tail)), 1) / tail


def _second_opinion(
    revalue: Revaluation,
    scenarios: Scenarios,
    pnl: np.ndarray,
    worst: np.ndarray,
    levels: Sequence[float],
) -> tuple[np.ndarray, np.ndarray]:
    """Simulates today and the worst scenarios on common points, without the learned ones."""
    book, engine = revalue.portfolio, revalue.engine
    affordable = _PATHS // (_REPLICATES * (len(worst) + 1) * len(book.names))
    points = int(np.clip(1 << max(affordable.bit_length() - 1, 0), *_POINTS))
    totals = np.zeros((len(worst), _REPLICATES))
    with row_bar("Checking the worst", len(book.names), unit="trades") as bar:
        for start in range(0, len(book.names), _TRADES_A_SCRAMBLE):
            rows = np.arange(start, min(start + _TRADES_A_SCRAMBLE, len(book.names)))
            moved = scenarios[worst].moved(engine.product, book.params[rows], book.trades[rows])
            params = torch.from_numpy(np.concatenate([book.params[None, rows], moved]))
            prices = (
                engine.each(
                    lambda x, own, key=start: x.opinion.replicates(own, points, _REPLICATES, key),
                    params.flatten(0, 1),
                )
                .numpy()
                .reshape(-1, len(rows), _REPLICATES)
            )
            totals += np.einsum("t,str->sr", book.notionals[rows] / 100, prices[1:] - prices[0])
            bar.update(len(rows))

    def figures(simulated: np.ndarray) -> np.ndarray:
        return tail_figures(np.concatenate([np.delete(pnl, worst), simulated]), levels)

    spread = np.std([figures(x) for x in totals.T], 0, ddof=1)
    return figures(totals.mean(1)), spread / math.sqrt(_REPLICATES)


def _on_a_cluster(revalue: Revaluation, parts: list[Scenarios], address: str) -> Iterator[Block]:
    """The revaluation is unpickled by a task, which Dask repeats if its worker is lost."""
    try:
        from distributed import Client
    except ImportError:
        raise LrvError("a scheduler needs Dask: install lrv-lightning[dask].") from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LrvError(
            f"no Dask scheduler answers at {address} ({first_line(error)}): check the address."
        ) from None
    with client:
        if not client.nthreads():
            raise LrvError(f"the Dask scheduler at {address} has no workers: start some.")
        shared = client.submit(pickle.loads, pickle.dumps(revalue))
        futures = [client.submit(Revaluation.__call__, shared, x, pure=False) for x in parts]
        while futures:
            yield futures.pop(0).result()


def _unpickled(engine: tuple[Any, ...], portfolio: Portfolio) -> Revaluation:
    return Revaluation(unpacked(*engine), portfolio)
