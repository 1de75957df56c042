"""Saved points joined to the code that prices with them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.backends import Backend, threads
from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.component import restored
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Draws
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.base import runs_users_code
from lrv_lightning.estimators.payoff_checks import scaling_fault
from lrv_lightning.estimators.stopping import AtOnce
from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.markets.greeks import MarketGreeks, market_greek_names
from lrv_lightning.markets.trades import Trades
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.events import Events
from lrv_lightning.pricing.opinion import Opinion, SecondOpinion
from lrv_lightning.pricing.single import SinglePricer
from lrv_lightning.pricing.statuses import Screening
from lrv_lightning.products import Product
from lrv_lightning.products.verdicts import verdicts

Result = TypeVar("Result")


class Engine(ABC):
    """An engine computes for a pricer. Its methods take contracts (batch, parameters).

    All but `screen` take only those that passed it.
    """

    saved: storage.Saved
    product: Product
    backend: Backend
    outputs = 1
    holds_at_any_scale = True

    def screen(
        self, params: np.ndarray, faults: Mapping[int, str], trades: Trades | None = None
    ) -> Screening:
        return Screening(
            self.product,
            params,
            faults,
            lambda x: self._judge(x),
            lambda: self.holds_at_any_scale,
            trades,
        )

    @cached_property
    def _judge(self) -> Callable[[Tensor], Tensor]:
        return self.product.domain.compile(partial(verdicts, self.product))

    def holds_all(self, params: Tensor) -> bool:
        """Says whether all contracts are `ok`."""
        return not self.screen(params.cpu().numpy(), {}).verdicts.any()

    def single(self, params: Any) -> np.ndarray | None:
        """Returns the price of one plain contract, if a short cut gives it."""
        return None

    def with_leap_years(self, mask: int) -> "Engine":
        return self

    def greek_names(self, trades: Trades | None) -> list[str]:
        return market_greek_names(self.product) if trades else greek_names(self.product)

    @abstractmethod
    def each(self, work: Callable[..., Result], params: Tensor, *by_row: Any) -> Result:
        """Calls `work(engine, params, *by_row)` on each set of points, with the rows it prices."""

    def values(self, params: Tensor) -> Tensor:
        return self.each(lambda x, rows: x.price(rows), params)

    def differentiable(self, params: Tensor) -> Tensor:
        return self.each(lambda x, rows: x.greeks.differentiable(rows), params)

    def second_opinion(
        self, params: Tensor, scales: Tensor, is_outside: Tensor, is_check: bool
    ) -> Opinion:
        return self.each(lambda x, *rows: x.opinion(*rows, is_check), params, scales, is_outside)

    def chances(self, params: Tensor) -> dict[str, Tensor]:
        return self.each(lambda x, rows: x.events(rows), params)

    def learned_greeks(self, params: Tensor, trades: Trades | None) -> dict[str, Tensor]:
        """Returns those of the market, if the contracts lie in one, or else of each parameter."""

        def table(engine: PointsEngine, params: Tensor, trades: Trades | None) -> Tensor:
            if trades:
                return MarketGreeks(engine.product, params.cpu(), trades)(engine.greeks)
            return engine.greeks.table(params)

        return self._named(table, params, trades)

    def resolved_greeks(
        self, params: Tensor, trades: Trades | None, scales: Tensor
    ) -> dict[str, Tensor]:
        """Returns simulated ones to stand in for those: NaN where they are too uncertain."""
        return self._named(
            lambda x, *rows: x.opinion.resolved_greeks(*rows), params, trades, scales
        )

    def true_greeks(self, params: Tensor, trades: Trades | None) -> list[dict[str, Tensor]]:
        """Returns a second opinion on them, and its standard errors."""

        def table(engine: PointsEngine, params: Tensor, trades: Trades | None) -> Tensor:
            true = engine.opinion.greeks(params, trades)
            return torch.stack([true.values, true.errors], 1)

        both = self._named(table, params, trades)
        return [{name: x[:, i] for name, x in both.items()} for i in range(2)]

    def _named(
        self, table: Callable[..., Tensor], params: Tensor, trades: Trades | None, *by_row: Any
    ) -> dict[str, Tensor]:
        def columns(engine: PointsEngine, *rows: Any) -> dict[str, Tensor]:
            return dict(
                zip(engine.greek_names(trades), table(engine, *rows).unbind(-1), strict=True)
            )

        return self.each(columns, params, trades, *by_row)


class PointsEngine(Engine):
    """This engine has one set of points. Its prices are on the device of their contracts."""

    def __init__(
        self,
        saved: storage.Saved,
        product: Product,
        estimator_class: type[Estimator],
        backend: Backend,
    ) -> None:
        self.saved, self.product, self.backend = saved, product, backend
        self._arguments = saved, product, estimator_class, backend
        header = saved.header
        self.estimator = estimator_class(
            product, header.M, backend, **restored(header.proposal.settings)
        )
        if self.estimator.layout.shape != saved.learned.shape:
            raise LrvError(
                f"the saved samples have shape {tuple(saved.learned.shape)}, but {product.title} "
                f"now needs {self.estimator.layout.shape}: restore its noise_shape, or train again."
            )
        learned = saved.learned.to(backend.device, backend.dtype)
        self.outputs = len(header.probes.values[0])
        self._on_points = self.estimator.compiled.bind(learned)
        self.at_once = AtOnce.of(self.estimator)
        self._learned = learned
        self._calendars: dict[int, Engine] = {}

    def each(self, work: Callable[..., Result], params: Tensor, *by_row: Any) -> Result:
        return work(self, params, *by_row)

    def price(self, params: Tensor) -> Tensor:
        prices = self._on_points(params)
        return self.at_once.better(prices, self._stopped(params)) if self.at_once else prices

    @cached_property
    def _stopped(self) -> Callable[[Tensor], Tensor]:
        assert self.at_once
        return self.at_once.estimator.compiled.bind(self._learned)

    def gives_its_probes(self) -> bool:
        """Says whether it still gives the prices that were saved with its points."""
        return self.saved.header.probes.are_given_by(self._on_points)

    def holds_all(self, params: Tensor) -> bool:
        """Says whether all contracts are `ok`. Only that flag leaves their GPU."""
        if not (self.backend.is_on_gpu and params.device == self.backend.device):
            return super().holds_all(params)
        found, as_typed, _ = self._judge_on_device(params).unbind(1)
        return not (found if self.holds_at_any_scale else as_typed).any()

    def with_leap_years(self, mask: int) -> "Engine":
        """Returns the same points on a calendar, whose leap years before the end are these bits."""
        if mask and mask not in self._calendars:
            saved, product, *others = self._arguments
            years = [bit + 1 for bit in range(mask.bit_length()) if mask >> bit & 1]
            self._calendars[mask] = PointsEngine(saved, product.with_leap_years(years), *others)  # type: ignore[arg-type]
        return self._calendars[mask] if mask else self

    @cached_property
    def _judge_on_device(self) -> Callable[[Tensor], Tensor]:
        return self.product.domain.compile(partial(verdicts, self.product), self.backend)

    @cached_property
    def greeks(self) -> Greeks:
        return Greeks.of(
            self.estimator,
            self._learned,
            self.outputs,
            values=self.price,
            wide_bumps=self.saved.header.wide_bumps,
        )

    @cached_property
    def events(self) -> Events:
        return Events(self.product, self.backend)

    def single(self, params: Any) -> np.ndarray | None:
        return self._single(params)

    @cached_property
    def _single(self) -> SinglePricer:
        with threads.limited():
            return SinglePricer(self.estimator, self._learned)

    @cached_property
    def draws(self) -> Draws:
        return Draws(self.product.domain)

    @cached_property
    def opinion(self) -> SecondOpinion:
        header = self.saved.header
        typical = float(np.linalg.norm(header.probes.values, axis=1).mean())
        error = header.metrics.errors.l2
        return SecondOpinion(self.estimator, self.draws, self.outputs, error, typical)

    @cached_property
    def holds_at_any_scale(self) -> bool:  # type: ignore[override]
        return not runs_users_code(self.estimator) or not scaling_fault(self.estimator, self.draws)
