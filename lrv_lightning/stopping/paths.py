"""The batches on which a rule is learned: fresh paths of fresh contracts."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from lrv_lightning.domain import Draws
from lrv_lightning.kernels import threads
from lrv_lightning.sampling import seeds
from lrv_lightning.stopping.choices import Choices, Offers

CONTRACTS, PATHS = 64, 128
_EDGES = 8
_MOST_NORMALS = 1 << 19  # of a batch; beyond this, contracts share their paths


class Paths(NamedTuple):
    """A batch has some contracts, each with its offers on many paths."""

    params: Tensor  # (batch, parameters)
    offers: Offers
    shocks: Tensor  # (batch, dates - 1, columns, paths): the normals from each date to the next


@dataclass(frozen=True)
class PathStream:
    """Each batch is a function of the seed and its step, and of nothing else."""

    choices: Choices
    draws: Draws
    seed: int
    steps: range

    def batch(self, step: int) -> Paths:
        """Draws the contracts of a step and their paths, less any edge that has no value."""
        choices, backend = self.choices, self.choices.backend
        generator = seeds.generator(backend.device, self.seed, "rule", step)
        params = self.draws(CONTRACTS, generator, _EDGES)
        affordable = max(_MOST_NORMALS // (PATHS * choices.coordinates), 1)
        sets = min(1 << (affordable.bit_length() - 1), CONTRACTS)
        noise = params.new_empty(sets, PATHS, choices.coordinates, dtype=backend.dtype)
        noise.normal_(generator=generator)
        if sets == CONTRACTS:
            offers = choices.offered(params, noise)
        else:
            offers = Offers.joined(map(choices.offered, params.chunk(sets), noise))
        shocks = self._shocks(noise).repeat_interleave(CONTRACTS // sets, 0)
        # A payoff may have no value on a face of the box.
        is_finite = (offers.values.sum((1, 2)) + offers.state.sum((1, 2, 3))).isfinite()
        is_kept = is_finite | (torch.arange(CONTRACTS, device=params.device) >= _EDGES)
        if is_kept.all():
            return Paths(params, offers, shocks)
        return Paths(params[is_kept], Offers(*(x[is_kept] for x in offers)), shocks[is_kept])

    def __iter__(self) -> Iterator[Paths]:
        is_fused = self.choices.backend.fuses
        return (threads.ahead if is_fused else map)(self.batch, self.steps)

    def __len__(self) -> int:
        return len(self.steps)

    def _shocks(self, noise: Tensor) -> Tensor:
        information = self.choices.information
        rows = noise[..., information.coordinates.to(noise.device)]
        sums = [
            rows[:, :, first:end].sum(2) / max(end - first, 1) ** 0.5
            for first, end in pairwise(information.known_rows)
        ]
        return torch.stack(sums, 1).mT
