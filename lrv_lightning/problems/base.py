"""A problem: a product, as a LightningDataModule that streams contracts with their targets."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from lightning import LightningDataModule
from torch import Tensor

from lrv_lightning.compiler.backends import send, threads
from lrv_lightning.core.errors import LrvError
from lrv_lightning.core.settings import Reference
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.domain.draws import replace_unusable
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import by_formula
from lrv_lightning.estimators.sampler import Sampler, steadiest_design
from lrv_lightning.estimators.sizes import enlarged
from lrv_lightning.products import Product
from lrv_lightning.products.paths.product import PathProduct

# Contracts (batch, parameters) on the host, and the step's generator -> (batch, k) on the device
Targets = Callable[[Tensor, torch.Generator], Tensor]


def target_estimator(estimator: Estimator, reference: Reference) -> Estimator:
    """Returns the estimator of simulated targets.

    As in the paper, `reference.samples` counts pairs when the targets are antithetic.
    """
    assert reference.samples is not None
    points = enlarged(estimator.like(M=reference.samples), 2 if reference.antithetic else 1)
    return estimator.training_target(points, reference.level)


def make_targets(estimator: Estimator, reference: Reference, pilot: Tensor, seed: int) -> Targets:
    """Returns the function that gives a batch its targets.

    Sobol targets take the design that proves steadiest on the `pilot` contracts.
    """
    device = estimator.backend.device
    if reference.name == "exact":
        return lambda params, _: send(by_formula(estimator.product, params), device)
    target = target_estimator(estimator, reference)
    design = Design(finish="antithetic" if reference.antithetic else "plain")
    if reference.name == "qmc":
        design = steadiest_design(target, reference.antithetic, pilot, seed, "target trial")
    sampler = Sampler(target, design, seed, "targets")
    simulate = sampler.shared if reference.shared else sampler.separate
    return lambda params, generator: simulate(send(params, device), generator)


class Batch(NamedTuple):
    """A batch has the contracts of one step, with the prices that training aims at."""

    params: Tensor  # (batch, parameters)
    targets: Tensor  # (batch, k)
    edges: int = 0  # how many contracts, the first ones, lie on the edges of the box

    def with_usable_edges(self, is_usable: Tensor) -> "Batch":
        """Returns the batch with its last contract in place of each edge that is not usable.

        A payoff may be NaN on a face, such as at maturity 0, and still be fine inside the box.
        """
        params, targets = (replace_unusable(x, is_usable) for x in (self.params, self.targets))
        return Batch(params, targets, self.edges)


@dataclass(frozen=True)
class Stream:
    """A stream holds the batches of `steps`.

    Each is a function of (seed, rank, step) and of nothing else.
    """

    draws: Draws
    targets: Targets
    batch_size: int
    seed: int
    steps: range
    device: torch.device
    rank: int = 0
    edge_share: float = 0
    looks_ahead: bool = False  # other threads make the next batches meanwhile

    def batch(self, step: int) -> Batch:
        generator = seeds.generator(self.seed, "batch", self.rank, step)
        edges = int(self.edge_share * self.batch_size)
        params = self.draws(self.batch_size, generator, edges, hard=edges)
        params[2 * edges : 4 * edges] = self.draws.ordinary(params[2 * edges : 4 * edges])
        targets = self.targets(params, generator)
        batch = Batch(send(params, self.device), targets, edges)
        return batch.with_usable_edges(targets[:edges].isfinite().all(1)) if edges else batch

    def __iter__(self) -> Iterator[Batch]:
        return (threads.ahead if self.looks_ahead else map)(self.batch, self.steps)

    def __len__(self) -> int:
        return len(self.steps)


class Problem(Product, LightningDataModule):
    """Subclass this with a `box`, a `noise_shape` and a `payoff` to train a product of your own.

    The price is the mean of `payoff(p, w)` over standard normals `w` of `noise_shape`. The payoff
    gets one contract `p`, whose attributes are the names of the box, and returns one discounted
    number or an `Exercise`. The constructor's `domain` changes ranges of the box.

    >>> class Digital(Problem):
    ...     box = {"spot": (90, 110), "vol": (0.1, 0.4)}
    ...     noise_shape = (1,)
    ...
    ...     def payoff(self, p, w):
    ...         return p.spot * torch.exp(p.vol * w[0] - p.vol**2 / 2) > 100
    >>> Digital(domain={"vol": 0.2}).domain.ranges
    {'spot': (90.0, 110.0), 'vol': (0.2, 0.2)}
    """

    _stream: Iterable[object] | None = None

    def streaming(self, stream: Iterable[object]) -> Self:
        """Returns a copy that feeds `stream` to a Trainer. This one stays free for other runs."""
        feeding = copy.copy(self)
        feeding._stream = stream
        return feeding

    def train_dataloader(self) -> Iterable[object]:
        if self._stream is None:
            raise LrvError("targets depend on the proposal: train with lrv_lightning.fit(problem).")
        return self._stream


class PathProblem(PathProduct, Problem):
    """Subclass this with `dates` and a `value` on a path, and price it under any model.

    `model` is one of `lrv_lightning.models`, by default `BlackScholes()`. `domain` changes ranges
    of the box, which is the model's and then this class's. `time_steps` is the number of priced
    steps between two dates; a run chooses it if it is None.

    >>> from lrv_lightning.models import LocalVol
    >>> class Put(PathProblem):
    ...     box = {"maturity": (0.25, 2), "strike": (75, 110)}
    ...
    ...     def dates(self, p):
    ...         return p.maturity[None]
    ...
    ...     def value(self, p, path):
    ...         return path.discount[-1] * torch.relu(p.strike - path.spot[-1])
    >>> Put(model=LocalVol(), time_steps=4).noise_shape
    (4, 1)
    """
