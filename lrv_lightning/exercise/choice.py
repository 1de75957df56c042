"""What a payoff returns in place of a number when someone may end the trade early."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lrv_lightning.errors import LrvError, choose

_SIGNS = {"holder": 1, "issuer": -1}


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
