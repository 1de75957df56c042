"""What a model gives: parameters, a state, and one step of that state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from lrv_lightning.core.component import Component, restored
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Parameters, Ranges
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import Meaning

DAY = 1 / 252  # between two closes, in years


class Model(Component):
    """Subclass this with a `box`, `factors`, `start`, `step` and `spot` for dynamics of your own.

    Each method gets one contract `p` and one state (n,). Times are years from today. The default
    discounting is at the parameter `rate`. Arguments of a subclass's constructor are its settings,
    and it keeps each under the same name.

    >>> class Bachelier(Model):
    ...     box = {"spot": (90, 110), "rate": (0, 0), "normal_vol": (10, 30)}
    ...     is_exact = True
    ...
    ...     def start(self, p):
    ...         return p.spot[None]
    ...
    ...     def step(self, p, state, time, dt, w):
    ...         return state + p.normal_vol * dt.sqrt() * w
    ...
    ...     def spot(self, p, state, time):
    ...         return state[0]
    """

    common_arguments = ()
    box: Ranges
    meanings: Mapping[str, Meaning] = {}  # beyond the usual ones
    curves: Sequence[Sequence[str]] = ()  # parameters at rising tenors, which move together
    calm: Ranges = {}  # where some families lie on ordinary markets
    factors: int = 1  # the normals that one step takes
    assets: int = 1
    is_exact: ClassVar[bool] = False  # one step of any length has the right law
    order: ClassVar[int] = 1  # of the weak convergence of `step`
    steps_per_year: ClassVar[int] = 96  # of the fine grid

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"{type(self).__name__}({settings})"

    def start(self, p: Parameters) -> Tensor:
        """Returns today's state (n,)."""
        raise self._lacks("start(self, p)")

    def step(self, p: Parameters, state: Tensor, time: Tensor, dt: Tensor, w: Tensor) -> Tensor:
        """Returns the state at `time + dt`, from independent normals `w` (factors,)."""
        raise self._lacks("step(self, p, state, time, dt, w)")

    def spot(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        """Returns the asset's price, or (assets,) for several."""
        raise LrvError(
            f"the model {self.title} has no spot, so a payoff cannot read path.spot, path.low or "
            "path.high: use path.bond and path.discount, or a model such as BlackScholes."
        )

    def discount_today(self, p: Parameters, maturities: Tensor) -> Tensor:
        """Returns today's prices of bonds that pay 1 at these times, of any shape."""
        return torch.exp(-p.rate * maturities)

    def discount(self, p: Parameters, states: Tensor, dates: Tensor) -> Tensor:
        """Returns the discount factors (dates,) along a path of `states` (dates, n)."""
        return self.discount_today(p, dates)

    def bond(self, p: Parameters, state: Tensor, time: Tensor, maturities: Tensor) -> Tensor:
        """Returns the prices at `time` of bonds that pay 1 at `maturities`, then or later."""
        return self.discount_today(p, maturities) / self.discount_today(p, time)

    def observed(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        """Returns the state as a payoff sees it, in `path.state`."""
        return state

    def log_return(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        """Returns the logarithm of each spot over today's: (assets,)."""
        today = self.spot(p, self.start(p), torch.zeros_like(time))
        return torch.log(self.spot(p, state, time) / today).reshape(-1)

    def volatility(self, p: Parameters, state: Tensor, time: Tensor) -> Tensor:
        """Returns that of each spot (assets,). Here it is measured, by a day's step each way."""
        day, variance = torch.full_like(time, DAY), torch.zeros_like(time)
        for unit in torch.eye(self.factors).to(state):
            up, down = (
                self.log_return(p, self.step(p, state, time, day, w), time + day)
                for w in (unit, -unit)
            )
            variance = variance + (up - down) ** 2
        return root(variance) / (2 * math.sqrt(DAY))

    def daily_step(
        self, p: Parameters, state: Tensor, time: Tensor, dt: Tensor, w: Tensor
    ) -> Tensor:
        """Takes a step of about a day, for which a cruder scheme may do."""
        return self.step(p, state, time, dt, w)

    def refined(self) -> Self:
        """Returns the model of the fine grid, if priced steps take a cruder one."""
        return self

    def knot(self, begin: Tensor, end: Tensor, share: Tensor) -> Tensor:
        """Returns the time after this share of the steps from `begin` to `end`."""
        return begin + share * (end - begin)

    def faults(self, p: Parameters, horizons: Tensor) -> dict[str, Tensor]:
        """Returns by reason which rows of a batch it cannot price up to their `horizons`."""
        return {}

    def _lacks(self, method: str) -> LrvError:
        return LrvError(f"the model {type(self).__name__} needs a method {method}.")


def stored_model(stored: Mapping[str, Any]) -> Model:
    """Rebuilds a model. Its class must be defined already, since a saved file never runs code."""
    name, pending, found = stored["component"], [Model], None
    while pending:  # of two classes with one name, as in a notebook, the later is found last
        kind = pending.pop(0)
        pending += kind.__subclasses__()
        if kind.stored_name() == name and kind.is_built_in_class() == stored["built_in"]:
            found = kind
    if found is None and stored["built_in"]:
        raise LrvError(f"this release has no model {name!r}: upgrade lrv_lightning.")
    if found is None:
        raise LrvError(
            f"this run has a model of your own, {name!r}, and a saved file never runs code: "
            "import its module first, or give --model MODULE:CLASS (model._target_= to resume)."
        )
    try:
        return found(**restored(stored["settings"]))
    except TypeError as error:
        raise LrvError(f"cannot build the model {name}: {error}. Check its settings.") from error
