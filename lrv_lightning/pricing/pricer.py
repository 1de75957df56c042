"""A trained pricer, as Python programs meet it."""

import logging
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.books.containers import Container, Contracts
from lrv_lightning.books.contracts import per_typed_spot
from lrv_lightning.books.schema import BookOptions
from lrv_lightning.compiler.backends import threads
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.core.metrics import Metrics, figure
from lrv_lightning.estimators import Estimator
from lrv_lightning.markets.file import load_market
from lrv_lightning.markets.market import Market
from lrv_lightning.markets.scenarios import read_scenarios
from lrv_lightning.markets.trades import Supply
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.engine import Engine
from lrv_lightning.pricing.loading import load_engine, packed, unpacked
from lrv_lightning.pricing.portfolio import Portfolio
from lrv_lightning.pricing.risk import LEVELS, Revaluation, Risk, measure_risk
from lrv_lightning.pricing.statuses import Screening

log = logging.getLogger(__name__)

MarketLike = Market | str | os.PathLike[str] | None


class OutsideBoxWarning(UserWarning):
    """Some contracts lie outside the trained box, where the measured errors do not apply.

    >>> from lrv_lightning import load
    >>> pricer = load("outputs/call")
    >>> with warnings.catch_warnings(action="error", category=OutsideBoxWarning):
    ...     pricer({"spot": 100, "maturity": 1, "rate": 0.05, "vol": 0.6, "strike": 100})
    Traceback (most recent call last):
    lrv_lightning.pricing.pricer.OutsideBoxWarning: the measured errors do not apply to ...
    """


@dataclass(frozen=True)
class Check:
    """A check has values that owe nothing to the learned points, each with a standard error.

    They are NaN for a contract that a simulation cannot resolve. `greeks` and `greek_errors` have
    the keys of `Pricer.greeks`, and are None unless they were asked for.
    """

    reference: Any
    reference_error: Any
    greeks: dict[str, Any] | None = None
    greek_errors: dict[str, Any] | None = None


class Pricer:
    """A pricer prices contracts on learned points. Get one from `load` or `fit`.

    Each method takes contracts as an array or tensor (n, parameters) in the order of
    `parameter_names`, as a table, or as a mapping whose values broadcast. Results have one entry
    for each contract, in that shape. A pricer is safe to share between threads, and it pickles.

    >>> from lrv_lightning import load
    >>> pricer = load("outputs/call")
    >>> call = {"spot": 100, "maturity": 1, "rate": 0.05, "vol": 0.2, "strike": 100}
    >>> pricer(call | {"strike": [95, 100]}).round(2)
    array([13.35, 10.45])
    >>> pricer.greeks(call)["d_spot"].round(2)
    array([0.64])
    >>> pricer.check(call).reference.round(4)
    array([10.4506])
    >>> pricer.status(call | {"vol": [0.2, 0.6]})
    ['ok', 'outside: vol 0.6 is not in 0.01..0.5']
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._has_warned = False
        self._named = set[str]()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pricer pickles as the bytes of its file, with any classes of the user's."""
        return from_bytes, packed(self._engine)

    def __repr__(self) -> str:
        """Shows the box and the measured errors."""
        run, ranges = self.metrics, self._engine.saved.header.ranges_in_words
        ranges = {x: y for x, y in ranges.items() if x not in self._engine.product.domain.derived}
        width = max(map(len, ranges))
        scaled = self._engine.product.scales_with
        errors = {
            "price": run.errors,
            "price on the edges": run.edge_errors,
            "price near a date and a level": run.hard_errors,
            "price on ordinary markets": run.ordinary_errors,
        }
        first_spot = self._engine.product.gamma_names[:1]
        for name, greek_errors in (run.greek_errors or {}).items():
            if name.partition("_")[2] in first_spot or name.rstrip("1") in (
                "delta",
                "gamma",
                "vega",
            ):
                errors[name] = greek_errors
        lines = [
            f"<Pricer {run.problem}, {run.proposal}, M={run.M}, L2 error {figure(run.errors.l2)}",
            f"box, at any scale of {listing(scaled)}:" if scaled else "box:",
            *(f"  {name:{width}}  {words}" for name, words in ranges.items()),
            "measured errors:",
            *(
                f"  {name}: L2 {figure(x.l2)}, max {figure(x.linf)}"
                for name, x in errors.items()
                if x
            ),
            *run.gap_notes,
        ]
        if run.roughness:
            lines.append(run.roughness)
        return "\n  ".join(lines) + ">"

    @property
    def parameter_names(self) -> list[str]:
        """An array's columns hold these parameters, in this order."""
        return list(self._engine.product.domain.names)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The box has the range that was trained, for each parameter."""
        return dict(self._engine.product.domain.ranges)

    @property
    def samples(self) -> Tensor:
        """The samples (M, *noise_shape) are a copy of the learned points, or clouds' centres."""
        return self._engine.saved.samples.clone()

    @property
    def widths(self) -> Tensor | None:
        """Clouds have widths (M,), in standard deviations. Other proposals have none."""
        widths = self._engine.saved.widths
        return None if widths is None else widths.clone()

    @property
    def weights(self) -> Tensor | None:
        """Clouds have weights (M,), which sum to 1. Other proposals have none."""
        saved = self._engine.saved
        if saved.widths is None:
            return None
        logs = torch.zeros_like(saved.widths) if saved.log_weights is None else saved.log_weights
        return logs.softmax(0)

    @property
    def metrics(self) -> Metrics:
        """The metrics are what the run measured: `errors.l2` and the rest of `metrics.json`."""
        return self._engine.saved.header.metrics

    def __call__(
        self,
        params: Any,
        *,
        extrapolate: bool = False,
        ignore: Iterable[str] = (),
        market: MarketLike = None,
        sticky: str = "strike",
    ) -> Any:
        """Returns the prices: for tensors a tensor that is differentiable once, and else NumPy.

        Args:
            params: The contracts. An invalid one raises `LrvError`, and one outside the box warns.
            extrapolate: Whether to price a contract that lies over three box widths out.
            ignore: Columns to set aside, though they seem to describe another contract.
            market: A `Market`, or its file. It gives the day and all of the model's parameters.
            sticky: What its Greeks hold as a spot moves: `strike`, `moneyness` or `local_vol`.
        """
        is_plain = isinstance(ignore, tuple) and not ignore and market is None
        if is_plain and (price := self._engine.single(params)) is not None:
            return price
        with threads.limited():
            return self._prices(params, extrapolate, ignore, self._supply(market, sticky))

    def _prices(
        self, params: Any, extrapolate: bool, ignore: Iterable[str], market: Supply | None
    ) -> Any:
        given, contracts = self._admitted(params, ignore, extrapolate, market)
        engine = self._engine
        prices = (engine.differentiable if contracts.requires_grad else engine.values)(contracts)
        _require_finite(given, prices, "price")
        return _like(given, prices)

    @threads.limited()
    def greeks(
        self,
        params: Any,
        *,
        extrapolate: bool = False,
        ignore: Iterable[str] = (),
        market: MarketLike = None,
        sticky: str = "strike",
    ) -> dict[str, Any]:
        """Returns `d_<name>` for every continuous parameter, and `d2_<spot>` for every spot.

        With a `market` it returns a desk's instead: `delta1`, `gamma12`, `vega1_1y`, `theta`, ...
        Each has the shape of the prices, and is NaN where it does not exist, as on a jump. The
        arguments are those of a call.
        """
        given, contracts = self._admitted(params, ignore, extrapolate, self._supply(market, sticky))
        greeks = self._engine.learned_greeks(contracts.detach(), given.trades)
        if torch.stack(list(greeks.values())).isnan().any():
            _require_finite(given, self._engine.values(contracts.detach()), "Greeks")
        return {x: _like(given, per_typed_spot(x, y, given.fixings)) for x, y in greeks.items()}

    @threads.limited()
    def check(
        self,
        params: Any,
        *,
        ignore: Iterable[str] = (),
        greeks: bool = False,
        market: MarketLike = None,
        sticky: str = "strike",
    ) -> Check:
        """Returns a second opinion by formula or simulation, without the learned points.

        It takes any valid contract, in the box or not. With `greeks`, it has those too.
        """
        container = Container(self._engine.product, params)
        given = self._read(container, ignore, True, self._supply(market, sticky))
        screening = self._screen(given)
        self._admit(given, screening, extrapolate=True, warn=False)
        contracts = given.params.detach().cpu()
        scales, is_outside = map(torch.from_numpy, (screening.scales, screening.verdicts > 0))
        opinion = self._engine.second_opinion(contracts, scales, is_outside, True)
        check = Check(_like(given, opinion.values), _like(given, opinion.errors))
        if not greeks:
            return check
        is_resolved = opinion.values.isfinite() & opinion.has_greeks[:, None]

        def shaped(found: dict[str, Tensor]) -> dict[str, Any]:
            columns = ((x, y.where(is_resolved, torch.nan)) for x, y in found.items())
            return {x: _like(given, per_typed_spot(x, y, given.fixings)) for x, y in columns}

        true, errors = self._engine.true_greeks(contracts, given.trades)
        return replace(check, greeks=shaped(true), greek_errors=shaped(errors))

    @threads.limited()
    def status(
        self,
        params: Any,
        *,
        ignore: Iterable[str] = (),
        market: MarketLike = None,
        sticky: str = "strike",
    ) -> list[Any]:
        """Returns `ok`, `outside: ...` or `invalid: ...` for each contract, and prices none."""
        container = Container(self._engine.product, params)
        given = self._read(container, ignore, False, self._supply(market, sticky))
        screening = self._screen(given)
        statuses = [screening.status(row, "extrapolate=True") for row in range(len(given.params))]
        return np.array(statuses, object).reshape(given.shape).tolist()

    @threads.limited()
    def risk(
        self,
        trades: Any,
        market: Market | str | os.PathLike[str],
        scenarios: Any,
        *,
        levels: Sequence[float] = LEVELS,
        by_trade: bool = False,
        ignore: Iterable[str] = (),
        scheduler: str | None = None,
    ) -> Risk:
        """Revalues a book under each scenario, and returns its P&L, VaR and expected shortfall.

        Args:
            trades: A file, a table or a mapping, with each trade's assets, state and `notional`.
            market: A `Market`, or its file.
            scenarios: Likewise, with moves of `spot`, `vol`, `rate`, `correlation`, `SPX spot`, ...
            levels: Of the VaR and the expected shortfall.
            by_trade: Whether to keep each trade's P&L in each scenario.
            ignore: Columns of the trades to set aside.
            scheduler: The address of a Dask scheduler, whose workers then do the pricing.
        """
        supply = self._supply(market, "strike")
        assert supply
        ignored = [ignore] if isinstance(ignore, str) else list(ignore)
        options = BookOptions(ignored, market=supply, is_command_line=False)
        portfolio = Portfolio.read(self._engine.product, trades, options)
        moves = read_scenarios(self._engine.product, scenarios, supply.market)
        return measure_risk(
            Revaluation(self._engine, portfolio), moves, levels, by_trade, scheduler
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the file that `load` reads. A folder gets a `pricer.safetensors`."""
        path = Path(path)
        self._engine.saved.write(path / storage.FILE_NAME if os.path.isdir(path) else path)

    def export(self, folder: str | os.PathLike[str], name: str | None = None) -> tuple[Path, ...]:
        """Writes `name.h` and `name.c`, which price without Python, and returns their paths.

        A folder of notes in several groups gets such a pair for each.
        """
        from lrv_lightning.pricing.export import export

        return export(self._engine, folder, name)

    def _supply(self, market: MarketLike, sticky: str) -> Supply | None:
        if market is None:
            if sticky != "strike":
                raise LrvError("`sticky` is for the Greeks of a market: give market= too.")
            return None
        market = market if isinstance(market, Market) else load_market(market)
        return Supply(market, self._engine.product, sticky)

    def _admitted(
        self, params: Any, ignore: Iterable[str], extrapolate: bool, market: Supply | None
    ) -> tuple[Contracts, Tensor]:
        """Reads and judges the contracts. Those on the pricer's GPU stay there."""
        container, engine = Container(self._engine.product, params), self._engine
        given = None if ignore or market else container.as_given()
        if given is None or not engine.holds_all(given.params.detach()):
            given = self._read(container, ignore, extrapolate, market)
            self._admit(given, self._screen(given), extrapolate)
        is_on_device = given.params.device == engine.backend.device
        return given, given.params if is_on_device else given.params.cpu()

    def _screen(self, given: Contracts) -> Screening:
        return self._engine.screen(given.params.detach().cpu().numpy(), given.faults, given.trades)

    def _read(
        self, container: Container, ignore: Iterable[str], extrapolate: bool, market: Supply | None
    ) -> Contracts:
        """Reads the contracts. It names each unused column and each alias once."""
        contracts = container.read(ignore, extrapolate, market)
        if new := [header for header in contracts.unused if header not in self._named]:
            self._named.update(new)
            log.warning(
                "Columns that this pricer does not use: %s.", listing(map(repr, new), len(new))
            )
        if new := [alias for alias in contracts.aliases if alias not in self._named]:
            self._named.update(new)
            log.warning("Columns read by a usual alias: %s.", listing(new))
        return contracts

    def _admit(
        self, given: Contracts, screening: Screening, extrapolate: bool, warn: bool = True
    ) -> None:
        """Refuses the contracts that get no price, and warns once of those outside the box."""
        if screening.verdicts.any():
            refused = np.flatnonzero(~screening.admitted(extrapolate))
            rows = refused if len(refused) else np.flatnonzero(screening.verdicts)
            status = screening.status(int(rows[0]), None if extrapolate else "extrapolate=True")
            count = f"{len(rows):,} of {len(given.params):,} contracts"
            row = given.place(int(rows[0]))
            if len(refused):
                raise LrvError(f"no price for {count}. Row {row} is {status}.")
            if self._engine.product.exercise_rule and not extrapolate:
                raise LrvError(
                    f"no price for {count}, where the exercise rule's loss is not measured. Row "
                    f"{row} is {status}. pricer.check(params) bounds that loss and values them."
                )
            if warn and not self._has_warned:
                message = (
                    f"the measured errors do not apply to {count}. Row {row} is {status}. "
                    "pricer.check(params) values them without the learned points."
                )
                warnings.warn(message, OutsideBoxWarning, stacklevel=5)
                self._has_warned = True


def load(
    run: str | os.PathLike[str],
    problem: Any = None,
    *,
    proposal: type[Estimator] | None = None,
    device: str = "cpu",
    backend: str = "auto",
    dtype: torch.dtype | None = None,
) -> Pricer:
    """Returns the pricer that a run saved. Nothing that the file names is ever imported.

    Args:
        run: A run's folder, its `pricer.safetensors`, or a pickled pricer of any release.
        problem: The class of a problem of your own.
        proposal: The class of an estimator of your own.
        device: `"cpu"`, `"cuda"`, `"cuda:1"`, or `"auto"` for a GPU if there is one that works.
        backend: `"fused"`, `"torch"`, or `"auto"` for the first wherever it can run.
        dtype: `torch.float64` prices in double precision, more slowly.

    >>> load("outputs/call").parameter_names
    ['spot', 'maturity', 'rate', 'vol', 'strike']
    """
    return Pricer(load_engine(run, problem, proposal, device, backend, dtype))


def from_bytes(*arguments: Any) -> Pricer:
    """Unpickles a pricer. Pickles name this function."""
    return Pricer(unpacked(*arguments))


def _require_finite(given: Contracts, prices: Tensor, wanted: str) -> None:
    is_finite = prices.isfinite().all(1)
    if not is_finite.all():
        row = given.place(int(is_finite.byte().argmin()))
        raise LrvError(f"no {wanted} for row {row}: the payoff overflows there. Check its units.")


def _like(given: Contracts, values: Tensor) -> np.ndarray | Tensor:
    """Returns `values` (batch, k) in the caller's container, without the last axis if k is 1."""
    outputs = values.shape[1]
    values = values.reshape(given.shape if outputs == 1 else (*given.shape, outputs))
    return values.detach().numpy() if given.like is None else values.to(given.like)
