"""The path that a payoff reads."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Parameters
from lrv_lightning.domain.functions import as_tensor
from lrv_lightning.models import Model

_MOMENT = 1e-6  # years


class Path:
    """A path has a model's values on a payoff's dates. A part costs only if it is read.

    `states` is (dates, n), and `extremes` has the `low` and `high` of the log returns.
    """

    def __init__(
        self,
        model: Model,
        p: Parameters,
        times: Tensor,
        states: Tensor,
        extremes: Mapping[str, Tensor],
    ) -> None:
        self._model, self._p, self._times = model, p, times
        self._states, self._extremes = states, extremes

    @cached_property
    def spot(self) -> Tensor:
        """The spot is the asset's price on each date: (dates,), or (dates, assets) for several."""
        return self._on_each_date(self._model.spot)

    @cached_property
    def log_return(self) -> Tensor:
        """It is the logarithm of each spot over today's: (dates, assets)."""
        return self._on_each_date(self._model.log_return)

    @cached_property
    def discount(self) -> Tensor:
        """The factor (dates,) discounts from each date to today, along this path."""
        return self._model.discount(self._p, self._states, self._times)

    @cached_property
    def low(self) -> Tensor:
        """The low is the lowest daily close since the date before, in the shape of `spot`."""
        return self._extreme("low")

    @cached_property
    def high(self) -> Tensor:
        """The high is the highest daily close after the date before, up to this one."""
        return self._extreme("high")

    @cached_property
    def state(self) -> Tensor:
        """The state is all that the model's future depends on: (dates, n)."""
        return self._on_each_date(self._model.observed)

    def discount_today(self, maturities: Tensor) -> Tensor:
        """Returns today's prices of bonds that pay 1 at these times."""
        return self._model.discount_today(self._p, maturities)

    def bond(self, maturities: Any) -> Tensor:
        """Returns the price on each date of a bond that pays 1 at `maturities`, years from today.

        They are (dates, ...), where a first axis of length 1 serves for all dates. With one date
        they may have any shape. A bond that has matured is worth 1.
        """
        maturities = torch.atleast_1d(as_tensor(maturities).to(self._times))
        count = len(self._times)
        if count == 1:
            return self._bond(0, maturities)
        if len(maturities) not in (1, count):
            raise LrvError(
                f"path.bond got maturities of shape {tuple(maturities.shape)} on {count} dates: "
                "give one row for each date, or maturities[None] for the same bonds on all."
            )
        rows = maturities.expand(count, *maturities.shape[1:])
        return torch.stack([self._bond(date, row) for date, row in enumerate(rows)])

    def _bond(self, date: int, maturities: Tensor) -> Tensor:
        time = self._times[date]
        # A bond that matures on the date itself must not sit on the kink, where it has no Greeks.
        maturities = maturities.maximum(time - _MOMENT)
        return self._model.bond(self._p, self._states[date], time, maturities)

    def _extreme(self, side: str) -> Tensor:
        model, p = self._model, self._p
        today = model.spot(p, model.start(p), torch.zeros_like(self._times[0]))
        return today * self._extremes[side].reshape(-1, *today.shape).exp()

    def _on_each_date(self, function: Callable[[Parameters, Tensor, Tensor], Tensor]) -> Tensor:
        return torch.vmap(partial(function, self._p))(self._states, self._times)
