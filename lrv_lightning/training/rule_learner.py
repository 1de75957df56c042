"""The LightningModule that learns an exercise rule, and the fresh paths that it learns on.

All dates learn at once, by policy iteration. On each date the realised gain from stopping is the
value there, less what the current rule gets by going on. A hedge, linear in the next normals, takes
most of its noise away. The rule first regresses that gain, ever nearer to its own boundary, and
then maximises the value itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from lightning import LightningModule
from torch import Tensor, nn

from lrv_lightning.compiler.backends import send, threads
from lrv_lightning.compiler.backends.backend import CPU
from lrv_lightning.compiler.graph import Network, relative_to_money
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Draws, seeds
from lrv_lightning.domain.draws import replace_unusable
from lrv_lightning.estimators.stopping import Choices, Offers
from lrv_lightning.products import Product
from lrv_lightning.products.exercise import ExerciseRule, Scaling, Shape, scale_of

CONTRACTS, PATHS = 64, 128
_EDGES, _EVES = 16, slice(8, 24)  # of those contracts: half of the edges are on an eve too
_AN_HOUR, _TEN_DAYS = 1 / (365 * 24), 10 / 365
_MOST_NORMALS = 1 << 19  # of a batch; beyond this, contracts share their paths

_HIDDEN, _RATE, _WARMUP = 48, 0.01, 20
_FEWEST_HINGES, _MOST_HINGES = 4, 12
_SHARE_OF_REGRESSION = 0.4  # of the steps
_NEAR, _SOFT = (1.0, 0.03), (0.03, 0.01)  # from and to, in deviations of the payoff
_PILOT_BATCHES = 8
_CONSTANT = 1e-5  # of a quantity's size: with no more spread than this, it tells nothing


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


class RuleLearner(LightningModule):
    """The learner trains for `steps` on the batches of `stream`, and gives the `frozen` rule."""

    def __init__(self, stream: PathStream, steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.steps, self.steps_done, self._sign = steps, 0, stream.choices.sign
        self._money = tuple(stream.choices.product.money_columns)
        pilot = [stream.batch(-1 - i) for i in range(_PILOT_BATCHES)]
        self._calibrate(stream, pilot)

        dates, features = self._scaling.mean.shape
        self._shape = Shape(features, min(max(2 * features, _FEWEST_HINGES), _MOST_HINGES))
        heads = 2 + pilot[0].shocks.shape[2]  # the rule, the mean gain, and a hedge in each normal
        outputs = self._shape.of_hinges + heads * self._shape.terms
        generator = seeds.generator(stream.seed, "rule weights")

        def weights(*shape: int, size: float) -> nn.Parameter:
            return nn.Parameter(size * torch.randn(shape, generator=generator, device="cpu"))

        inputs = len(self._centre)
        self.first = weights(_HIDDEN, inputs, size=inputs**-0.5)
        self.by_time = weights(4, _HIDDEN, size=0.5)
        self.by_date = weights(dates, _HIDDEN, size=0)
        self.second = weights(_HIDDEN, _HIDDEN, size=_HIDDEN**-0.5)
        self.second_bias = weights(_HIDDEN, size=0)
        self.last = weights(outputs, _HIDDEN, size=0.01)
        self.last_bias = weights(outputs, size=0.7)
        self.last_bias.data[self._shape.of_hinges :] = 0
        self.to(self._centre.device)
        self._optimizer = torch.optim.Adam(self.parameters(), _RATE, betas=(0.9, 0.99))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer

    def training_step(self, batch: Paths, _: int) -> dict[str, Tensor]:
        """Takes one step of policy iteration, on all dates at once."""
        values, allowed, state = batch.offers
        scale = scale_of(batch.params, self._money).float()
        shape = self._shape
        features = self._scaling(values.float(), state.float(), scale)
        coefficients = self._network()(batch.params).unflatten(1, (features.shape[1], -1))
        heads = shape.weights_of(coefficients) @ shape.terms_of(coefficients, features)
        score = heads[:, :, 0]
        mean_gain = heads[:, :, 1]
        hedge = heads[:, :, 2:]
        hedged = (hedge * batch.shocks.float()).sum(2)

        rewards = values.float() * (self._sign / (self._unit * scale))[:, None, None]
        allowed = allowed[:, :-1]
        going_on, total = _going_on(rewards, allowed & (score > 0), hedged.detach())
        gain = rewards[:, :-1] - going_on + hedged
        loss = (gain - mean_gain).square().mean() + self._rule_loss(score, gain.detach(), allowed)

        self._optimizer.param_groups[0]["lr"] = self._rate
        self._optimizer.zero_grad()
        self.manual_backward(loss)
        nn.utils.clip_grad_norm_(self.parameters(), 1)
        optimizer: Any = self.optimizers()
        optimizer.step()
        self.steps_done += 1
        price = (total.mean(1) * (self._sign * self._unit * scale)).mean()
        return {"loss": loss.detach(), "price": price}

    def frozen(self) -> ExerciseRule:
        """Returns the rule as it stands, without the heads that only served its training."""
        tensors = {name: x.detach().cpu().double() for name, x in self._network().tensors.items()}
        kept = self._shape.of_hinges + self._shape.terms
        tensors["last"] = tensors["last"][:kept]
        tensors["last_bias"] = tensors["last_bias"][:, :kept]
        tensors = {name: x.contiguous() for name, x in tensors.items()}
        return ExerciseRule(
            Network(**tensors, money=self._money), self._scaling.to(CPU), self._shape.hinges
        )

    def _rule_loss(self, score: Tensor, gain: Tensor, allowed: Tensor) -> Tensor:
        done = self.steps_done / self.steps
        if done < _SHARE_OF_REGRESSION:
            near = _between(_NEAR, done / _SHARE_OF_REGRESSION)
            weights = allowed / (1 + (score.detach() / near) ** 2)
            return (weights * (score - gain) ** 2).sum() / weights.sum().clamp(min=1)
        soft = _between(_SOFT, (done - _SHARE_OF_REGRESSION) / (1 - _SHARE_OF_REGRESSION))
        return -(allowed * gain * torch.sigmoid(score / soft)).mean()

    @property
    def _rate(self) -> float:
        falling = (1 + math.cos(math.pi * self.steps_done / self.steps)) / 2
        return _RATE * falling * min((self.steps_done + 1) / _WARMUP, 1)

    def _network(self) -> Network:
        """The first layer takes the contracts as they are, and its biases stand for the dates."""
        dates = len(self.by_date)
        left = torch.arange(dates, 0, -1, device=self.device) / dates
        times = torch.stack(
            [torch.ones_like(left), 2 * left - 1, 2 * left.sqrt() - 1, 1 / (dates * left)], 1
        )
        first = self.first * self._inverse_spread.to(self.device)
        first_bias = times @ self.by_time + self.by_date / 4 - first @ self._centre.to(self.device)
        last = self.last / _HIDDEN**0.5
        last_bias = self.last_bias.expand(dates, -1)
        return Network(
            first, first_bias, self.second, self.second_bias, last, last_bias, self._money
        )

    def _calibrate(self, stream: PathStream, pilot: list[Paths]) -> None:
        """Measures the sizes of the contracts, of the features and of the payoff."""
        choices = stream.choices
        params = torch.cat([x.params for x in pilot])
        offers = Offers.joined(x.offers for x in pilot)
        if not (offers.values.isfinite().all() and offers.state.isfinite().all()):
            raise LrvError(
                f"the values or the state of {choices.product.title} are NaN or infinite on some "
                "paths. Guard its logarithms, roots and divisions with .clamp(min=...)."
            )
        inputs = relative_to_money(params, self._money)
        scale = scale_of(params, self._money)
        self._centre, spread = inputs.mean(0).float(), inputs.std(0)
        self._inverse_spread = torch.where(_varies(inputs.mean(0), spread), 1 / spread, 0).float()
        self._unit = float((offers.values / scale[:, None, None]).std((0, 2)).max()) or 1.0

        reads_values = choices.sign > 0 and choices.information.state_fixes_values
        is_money = self._money_features(stream, pilot[0].params.cpu(), reads_values)
        ones = torch.ones(choices.dates - 1, len(is_money), dtype=torch.float64, device="cpu")
        raw = Scaling(0 * ones, ones, is_money, reads_values)(
            offers.values.double(), offers.state.double(), scale
        )
        mean, deviation = raw.mean((0, 3)).cpu(), raw.std((0, 3)).cpu()
        deviation = torch.where(_varies(mean, deviation), deviation, mean.abs().clamp(min=1))
        self._scaling = Scaling(mean, deviation, is_money, reads_values).to(params.device)

    def _money_features(self, stream: PathStream, params: Tensor, reads_values: bool) -> Tensor:
        """Finds the features that scale with the contract. The others must not change with it."""
        choices, doubled = stream.choices, params.clone()
        doubled[:, list(self._money)] *= 2
        noise = params.new_empty(32, choices.coordinates, dtype=choices.backend.dtype)
        noise.normal_(generator=seeds.generator("money"))
        before, after = (
            choices.offered(x, noise).state.movedim(2, 0).flatten(1) for x in (params, doubled)
        )
        stays, doubles = (
            torch.isclose(after, factor * before, 1e-3, 1e-6).double().mean(1) > 0.99
            for factor in (1, 2)
        )
        if not (stays | doubles).all():
            raise LrvError(
                f"{choices.product.title} has scales_with, so each column of its state must scale "
                "with the contract or not change: give spots, not their logarithms."
            )
        is_money = [*(~stays).tolist(), *([bool(self._money)] if reads_values else [])]
        return torch.tensor(is_money, dtype=torch.float64, device="cpu")


def _going_on(rewards: Tensor, stops: Tensor, hedged: Tensor) -> tuple[Tensor, Tensor]:
    """Returns what the rule gets after each date, less its later hedges, and then its total."""
    value, found = rewards[:, -1], []
    for date in reversed(range(stops.shape[1])):
        found.append(value)
        value = torch.where(stops[:, date], rewards[:, date], value - hedged[:, date])
    return torch.stack(found[::-1], 1), value


def _between(ends: tuple[float, float], share: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** share)


def _varies(mean: Tensor, deviation: Tensor) -> Tensor:
    return deviation > _CONSTANT * mean.abs()
