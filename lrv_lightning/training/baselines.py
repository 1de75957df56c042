"""The rivals of learned points: untrained ones at equal cost, and a network on the same stream."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean

import torch
from torch import Tensor, nn

from lrv_lightning.core.metrics import Errors
from lrv_lightning.core.settings import NetworkSettings, Schedule
from lrv_lightning.domain import Domain, seeds
from lrv_lightning.estimators import Estimator, Mean, Multilevel
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import Truth, measure
from lrv_lightning.estimators.sampler import Sampler, candidates, fits_sobol, trial_error
from lrv_lightning.problems.base import Stream
from lrv_lightning.proposals.optimizers import rate_factor
from lrv_lightning.training.references import Examiner

_TRIAL_CONTRACTS = 256
_FINALISTS, _SCRAMBLES = 3, 8
_FINAL_CONTRACTS, _RATIO = 512, 16  # on which the finalists meet; their truth's samples over M
_MOST_SEPARATE = 1024  # contracts, for each of which plain Monte Carlo draws anew
_GROUPS = 512  # of a larger test: so many draws give its L2 error to a few percent

# These are the paper's rivals.
PAPER_DESIGNS = {
    "mc": Design(),
    "antithetic_mc": Design(finish="antithetic"),
    "plain_sobol": Design("unscrambled sobol"),
    "antithetic_sobol": Design("unscrambled sobol", finish="antithetic"),
}


@dataclass(frozen=True)
class BestUntrained:
    errors: Errors
    description: str


def rivals(estimator: Estimator) -> list[Estimator]:
    """Returns what an expert could run, untrained, at the same cost. Plain points come first."""
    product, layout = estimator.product, estimator.layout
    if isinstance(estimator.on_points(), Mean) and type(estimator) is not Mean:
        plain = rivals(Mean(product.looped(), layout.evaluations, estimator.backend))
        return plain if estimator.cloud_kernels else [*plain, estimator]
    sharper = (0, product.smoothing / 3) if product.smoothing else ()
    found = [*(estimator.like(product=product.with_smoothing(x)) for x in sharper), estimator]
    if product.has_finer and type(estimator) is Mean:  # also fine paths, with as many steps in all
        fine = product.true_product()
        count = layout.evaluations * product.noise_shape[0] // fine.noise_shape[0]
        found.append(Mean(fine, max(count, 2), estimator.backend))
    if isinstance(estimator, Multilevel):  # also plain paths, with as many steps in all
        steps = sum(t.count * t.shape[0] * (1 + t.evaluations) // 2 for t in layout.terms)
        found.append(estimator.finest(max(steps >> estimator.level, 1)))
    return found


def paper_baseline(name: str, estimator: Estimator, truth: Truth, seed: int) -> Errors:
    """Returns the errors of one of `PAPER_DESIGNS`.

    Monte Carlo draws anew for each contract, or in a large test for each group of a few.
    """
    sampler = Sampler(rivals(estimator)[0], PAPER_DESIGNS[name], seed, "baseline", name)
    if sampler.design.source != "random":
        values = sampler.shared(truth.params)
    elif len(truth.params) <= _MOST_SEPARATE:
        values = sampler.separate(truth.params)
    else:
        values = torch.cat([sampler.shared(x) for x in truth.params.tensor_split(_GROUPS)])
    return measure(values, truth.values)


def best_untrained(examiner: Examiner, test: Truth) -> BestUntrained:
    """Tries every design of every rival, and the best few again. The winner then takes the test."""
    estimator, seed = examiner.estimator, examiner.seed
    validation = examiner.rough(_FINAL_CONTRACTS, _RATIO, "baseline")
    params = validation.params[:_TRIAL_CONTRACTS]
    values = validation.values[:_TRIAL_CONTRACTS]
    random = [PAPER_DESIGNS["mc"], PAPER_DESIGNS["antithetic_mc"]]
    entries = [
        (rival, design)
        for rival in rivals(estimator)
        for design in (candidates(rival) if fits_sobol(rival) else random)
    ]
    entries.sort(
        key=lambda entry: trial_error(entry[0], entry[1], params, values, seed, "baseline trial")
    )
    rival, design = min(
        entries[:_FINALISTS], key=lambda x: _averaged(x[0], x[1], validation, seed).errors.l2
    )
    return _averaged(rival, design, test, seed)


def _averaged(rival: Estimator, design: Design, truth: Truth, seed: int) -> BestUntrained:
    runs = [
        measure(Sampler(rival, design, seed, "baseline", n).shared(truth.params), truth.values)
        for n in range(_SCRAMBLES)
    ]
    errors = Errors(
        l1=fmean(run.l1 for run in runs),
        l2=math.sqrt(fmean(run.l2**2 for run in runs)),
        linf=fmean(run.linf for run in runs),
    )
    smoothed = ", smoothed steps" if rival.product.smoothing else ""
    return BestUntrained(errors, f"{rival.title} on {design}{smoothed}")


def train_network(
    domain: Domain, stream: Stream, shape: NetworkSettings
) -> Callable[[Tensor], Tensor]:
    """Returns the trained function. Inputs and outputs are standardised, which only helps it."""
    first, device = stream.batch(0), stream.device
    centre = domain.centre.to(device)
    width = torch.from_numpy(domain.width).to(device)
    level = first.targets.mean(0)
    spread = first.targets.std(0, correction=0).clamp(min=1e-12)
    sizes = [len(domain.names), *[shape.width] * shape.layers, len(level)]
    generator = seeds.generator(stream.seed, "network")
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        linear = nn.utils.skip_init(nn.Linear, inputs, outputs, device="cpu")
        nn.init.xavier_uniform_(linear.weight, generator=generator)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.GELU()]
    network = nn.Sequential(*layers[:-1]).to(device)

    def predict(params: Tensor) -> Tensor:
        inputs = 2 * (params.to(device) - centre) / width
        return (level + spread * network(inputs.float())).to(params.device)

    steps = shape.steps or stream.steps.stop
    optimizer = torch.optim.Adam(network.parameters())
    for step, batch in enumerate(replace(stream, steps=range(steps))):
        optimizer.param_groups[0]["lr"] = shape.lr * rate_factor(Schedule(), step, steps)
        optimizer.zero_grad()
        ((predict(batch.params) - batch.targets) / spread).square().mean().backward()
        optimizer.step()
    network.requires_grad_(False)
    return predict
