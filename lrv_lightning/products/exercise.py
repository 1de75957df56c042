"""Early exercise: the choice that a payoff may return, and the frozen rule that makes it.

On each date the gain from stopping is linear in the standardised state and in some hinges of it.
A network maps the contract and the date to those coefficients, once a contract.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from lrv_lightning.compiler.graph import Network
from lrv_lightning.compiler.tracing.tracer import first_order_input, first_order_output, given
from lrv_lightning.core.errors import LrvError, choose

_SIGNS = {"holder": 1, "issuer": -1}

_BEND = 0.02  # a hinge is `sqrt(u² + this)`, whose slope has no jump for a cloud to trip on


@dataclass(frozen=True, init=False)
class Exercise:
    """A holder or an issuer may end a trade on one of its dates, and on the last it must end.

    `values` (dates,) is all that the trade is worth, discounted, if it ends on that date, with the
    coupons before. `state` (dates, n) is what is known on each date, and `allowed` (dates,) says
    where it may be ended. The holder seeks the highest value, and the issuer the lowest.

    >>> spot = torch.tensor([104.0, 96.0, 98.0])
    >>> pays = torch.relu(100 - spot)
    >>> Exercise(pays, state=spot, allowed=pays > 0).state.shape
    torch.Size([3, 1])
    """

    values: Tensor
    state: Tensor
    allowed: Tensor
    by: Literal["holder", "issuer"]

    def __init__(
        self,
        values: Tensor,
        state: Tensor,
        allowed: Tensor | None = None,
        by: Literal["holder", "issuer"] = "holder",
    ) -> None:
        choose("Exercise by", by, _SIGNS)
        if not isinstance(values, Tensor) or values.ndim != 1 or not len(values):
            raise _misshapen("values", values, "(dates,), one for each date")
        dates = len(values)
        is_tensor = isinstance(state, Tensor) and state.numel() > 0
        if not is_tensor or state.ndim not in (1, 2) or len(state) != dates:
            raise _misshapen("state", state, f"({dates}, n), as there are {dates} values")
        if allowed is None:
            allowed = torch.ones_like(values, dtype=torch.bool)
        if not isinstance(allowed, Tensor) or allowed.shape != (dates,):
            raise _misshapen("allowed", allowed, f"({dates},), as there are {dates} values")
        values = values if values.is_floating_point() else values.float()
        state = state.reshape(dates, -1).to(values.dtype)
        vars(self).update(values=values, state=state, allowed=allowed.bool(), by=by)

    @property
    def sign(self) -> int:
        """Whoever chooses seeks the highest value times this."""
        return _SIGNS[self.by]

    def value_if(self, would_stop: Tensor) -> Tensor:
        """Returns the value on the first allowed date that `would_stop`, or on the last.

        The two flags stay apart. Clouds would merge a conjunction into the minimum of two margins,
        whose units differ.
        """
        value = self.values[-1]
        for date in reversed(range(len(would_stop))):
            chosen = torch.where(would_stop[date], self.values[date], value)
            value = torch.where(self.allowed[date], chosen, value)
        return value


def _misshapen(name: str, given: object, wanted: str) -> LrvError:
    found = f"has shape {tuple(given.shape)}" if isinstance(given, Tensor) else "is no tensor"
    return LrvError(
        f"Exercise's {name} {found}: give a tensor of shape {wanted}. torch.stack(columns, 1) "
        "joins several quantities."
    )


class Shape(NamedTuple):
    """A date's coefficients are those of each hinge, and then the weights of all the terms."""

    features: int
    hinges: int

    @property
    def of_hinges(self) -> int:
        return self.hinges * (1 + self.features)

    @property
    def terms(self) -> int:
        return 1 + self.features + self.hinges

    def terms_of(self, coefficients: Tensor, features: Tensor) -> Tensor:
        """Returns (..., terms, paths): 1, the `features` (..., features, paths), their hinges."""
        affine = torch.cat([torch.ones_like(features[..., :1, :]), features], -2)
        across = coefficients[..., : self.of_hinges].unflatten(-1, (self.hinges, -1)) @ affine
        return torch.cat([affine, (across * across + _BEND).sqrt()], -2)

    def weights_of(self, coefficients: Tensor) -> Tensor:
        """Returns (..., heads, terms). The first head gives the gain from stopping."""
        return coefficients[..., self.of_hinges :].unflatten(-1, (-1, self.terms))


@dataclass(frozen=True, eq=False)
class Scaling:
    """What is known on each date but the last is scaled to features of mean 0 and deviation 1."""

    mean: Tensor  # (dates - 1, features)
    deviation: Tensor
    is_money: Tensor  # (features,): 1 for those that are taken over the contract's scale
    reads_values: bool  # the last feature is the value on that date

    def to(self, device: torch.device) -> "Scaling":
        mean, deviation, is_money = (
            x.to(device) for x in (self.mean, self.deviation, self.is_money)
        )
        return Scaling(mean, deviation, is_money, self.reads_values)

    def __call__(self, values: Tensor, state: Tensor, scale: Tensor) -> Tensor:
        """Returns (..., dates - 1, features, paths). `state` is (..., dates, n, paths)."""
        known = torch.cat([state, values[..., None, :]], -2) if self.reads_values else state
        mean, deviation, is_money = (
            x.to(state)[..., None] for x in (self.mean, self.deviation, self.is_money)
        )
        unit = torch.where(is_money != 0, scale[..., None, None, None], 1)
        return known[..., :-1, :, :] * (1 / (unit * deviation)) - mean / deviation


@dataclass(frozen=True, eq=False)
class ExerciseRule:
    """An exercise rule is frozen, so a payoff under it is an ordinary one that jumps."""

    network: Network
    scaling: Scaling
    hinges: int
    stops_at_once: bool = False  # in place of what it has learned: on the first date that it may

    def would_stop(self, contract: Tensor, exercise: Exercise) -> Tensor:
        """Says for each date but the last whether it would stop there, if allowed to."""
        dates, features = self.scaling.mean.shape
        if exercise.state.shape != (dates + 1, features - self.scaling.reads_values):
            raise LrvError(
                f"the exercise rule was learned for another shape of state than "
                f"{tuple(exercise.state.shape)}: restore the payoff, or train again."
            )
        if self.stops_at_once:
            return torch.ones(dates, dtype=torch.bool)
        values, state = (first_order_input(x)[..., None] for x in (exercise.values, exercise.state))
        known = self.scaling(values, state, scale_of(contract, self.network.money))
        coefficients = given(self.network, contract).reshape(dates, -1).to(known.dtype)
        shape = Shape(features, self.hinges)
        gains = shape.weights_of(coefficients) @ shape.terms_of(coefficients, known)
        return first_order_output(gains.reshape(dates)) > 0

    @property
    def tensors(self) -> dict[str, Tensor]:
        scaling = {name: x for name, x in vars(self.scaling).items() if isinstance(x, Tensor)}
        return self.network.tensors | scaling

    @property
    def description(self) -> dict[str, Any]:
        """With `tensors`, this is all that is saved."""
        money = list(self.network.money)
        reads_values = self.scaling.reads_values
        return {"hinges": self.hinges, "money": money, "reads_values": reads_values}

    @classmethod
    def of(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "ExerciseRule":
        weights = dict(tensors)
        mean, deviation, is_money = [weights.pop(x) for x in ("mean", "deviation", "is_money")]
        scaling = Scaling(mean, deviation, is_money, description["reads_values"])
        return cls(
            Network(**weights, money=tuple(description["money"])), scaling, description["hinges"]
        )


def scale_of(params: Tensor, money: tuple[int, ...]) -> Tensor:
    """Returns the first amount of money in each contract, or 1 if its price does not scale."""
    return params[..., money[0]] if money else torch.ones_like(params[..., 0])
