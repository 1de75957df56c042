"""Where a rule stops, for the report's picture."""

import torch
from torch import Tensor

from lrv_lightning.sampling import seeds
from lrv_lightning.stopping.choices import Choices

_PATHS, _SPREAD = 1500, 1.3  # wider than the true paths, so that both sides show


def boundary(choices: Choices, contract: Tensor) -> Tensor:
    """Returns (dates - 1, 1 + n, paths): whether it stops, and up to two columns of the state."""
    noise = contract.new_empty(_PATHS, choices.coordinates, dtype=choices.backend.dtype)
    noise.normal_(0, _SPREAD, generator=seeds.generator("boundary"))
    _, stops, state = choices.taken(contract[None], noise)
    return torch.cat([stops[0, :-1, None].to(state), state[0, :-1, :2]], 1)
