"""The batches on which a rule is learned: fresh paths of fresh contracts."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from lrv_lightning.domain import Draws
from lrv_lightning.domain.draws import replace_unusable
from lrv_lightning.kernels import send, threads
from lrv_lightning.products import Product
from lrv_lightning.sampling import seeds
from lrv_lightning.stopping.choices import Choices, Offers

CONTRACTS, PATHS = 64, 128
_EDGES, _EVES = 16, slice(8, 24)  # of those contracts: half of the edges are on an eve too
_AN_HOUR, _TEN_DAYS = 1 / (365 * 24), 10 / 365
_MOST_NORMALS = 1 << 19  # of a batch; beyond this, contracts share their paths


def on_the_eve(product: Product, params: Tensor, generator: torch.Generator) -> Tensor:
    """Moves contracts to between an hour and ten days before their next date."""
    shares = params.new_empty(len(params)).uniform_(generator=generator)
    return product.on_the_eve(params, _AN_HOUR * (_TEN_DAYS / _AN_HOUR) ** shares)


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
        """Draws the contracts of a step and their paths."""
        choices, backend = self.choices, self.choices.backend
        generator = seeds.generator(self.seed, "rule", step)
        params = self.draws(CONTRACTS, generator, _EDGES)
        params[_EVES] = on_the_eve(choices.product, params[_EVES], generator)
        params = send(params, backend.device)
        affordable = max(_MOST_NORMALS // (PATHS * choices.coordinates), 1)
        sets = min(1 << (affordable.bit_length() - 1), CONTRACTS)
        shape = sets, PATHS, choices.coordinates
        noise = seeds.normals(shape, generator, backend.device, backend.dtype)
        if sets == CONTRACTS:
            offers = choices.offered(params, noise)
        else:
            offers = Offers.joined(map(choices.offered, params.chunk(sets), noise))
        shocks = self._shocks(noise).repeat_interleave(CONTRACTS // sets, 0)
        # A payoff may have no value on a face of the box.
        totals = offers.values[:_EDGES].sum((1, 2)) + offers.state[:_EDGES].sum((1, 2, 3))
        params, shocks, *offered = (
            replace_unusable(x, totals.isfinite()) for x in (params, shocks, *offers)
        )
        return Paths(params, Offers(*offered), shocks)

    def __iter__(self) -> Iterator[Paths]:
        backend = self.choices.backend
        return (threads.ahead if backend.fuses and not backend.is_on_gpu else map)(
            self.batch, self.steps
        )

    def __len__(self) -> int:
        return len(self.steps)

    def _shocks(self, noise: Tensor) -> Tensor:
        information = self.choices.information
        rows = noise[..., send(information.coordinates, noise.device)]
        sums = [
            rows[:, :, first:end].sum(2) / max(end - first, 1) ** 0.5
            for first, end in pairwise(information.known_rows)
        ]
        return torch.stack(sums, 1).mT
