"""The rivals of learned points, at an equal number of evaluations and on the same contracts."""

import math
from dataclasses import dataclass
from statistics import fmean

from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.sampler import Sampler, candidates, closest_design, fits_sobol
from lrv_lightning.evaluation.truth import Truth, measure
from lrv_lightning.pricing.metrics import Errors
from lrv_lightning.sampling.design import Design

_TRIAL_CONTRACTS = 256
_SCRAMBLES = 8

# The paper's rivals. Its Monte Carlo draws anew for each contract.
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


def paper_baseline(name: str, estimator: Estimator, truth: Truth, seed: int) -> Errors:
    sampler = Sampler(estimator.rivals()[0], PAPER_DESIGNS[name], seed, "baseline", name)
    values = sampler.separate if sampler.design.source == "random" else sampler.shared
    return measure(values(truth.params), truth.values)


def best_untrained(estimator: Estimator, truth: Truth, seed: int) -> BestUntrained:
    """Picks among every design of every rival, then averages the winner over new scrambles."""
    trial = truth.params[:_TRIAL_CONTRACTS], truth.values[:_TRIAL_CONTRACTS]
    entries = []
    for rival in estimator.rivals():
        designs = candidates(rival) if fits_sobol(rival) else [Design(), Design(finish="antithetic")]
        entries.append((*closest_design(rival, designs, *trial, seed, "baseline trial"), rival))
    _, design, rival = min(entries, key=lambda entry: entry[0])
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
