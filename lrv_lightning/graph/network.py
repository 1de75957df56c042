"""A small network of the contract, whose outputs an integrand may read as further parameters."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, silu


@dataclass(frozen=True, eq=False)
class Network:
    """The perceptron has two hidden layers, and runs once for each row of `first_bias`.

    Its inputs are the contract's first parameters, after those in `money` have been divided by the
    first of them. The outputs are flat: (rows, outputs of a row).
    """

    first: Tensor  # (hidden, parameters)
    first_bias: Tensor  # (rows, hidden)
    second: Tensor  # (hidden, hidden)
    second_bias: Tensor  # (hidden,)
    last: Tensor  # (outputs of a row, hidden)
    last_bias: Tensor  # (rows, outputs of a row)
    money: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return self.last_bias.numel()

    @property
    def tensors(self) -> dict[str, Tensor]:
        return {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}

    def to(self, device: torch.device) -> "Network":
        weights: dict[str, Any] = {name: x.to(device) for name, x in self.tensors.items()}
        return replace(self, **weights)

    def __call__(self, params: Tensor) -> Tensor:
        """Maps (..., parameters) to (..., size), in the type of the weights."""
        weights = {name: x.to(params.device) for name, x in self.tensors.items()}
        inputs = params[..., : self.first.shape[1]].detach().to(self.first.dtype)
        hidden = linear(relative_to_money(inputs, self.money), weights["first"])
        hidden = silu(hidden[..., None, :] + weights["first_bias"])
        hidden = silu(linear(hidden, weights["second"], weights["second_bias"]))
        return (linear(hidden, weights["last"]) + weights["last_bias"]).flatten(-2)


def relative_to_money(params: Tensor, money: tuple[int, ...]) -> Tensor:
    """Returns contracts (..., parameters), with the columns `money` over the first of them."""
    if not money:
        return params
    relative = params.clone()
    for column in money:
        relative[..., column] = params[..., column] / params[..., money[0]]
    return relative
