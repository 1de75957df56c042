"""The errors of a pricer's Greeks, against the formula's derivatives or a far larger simulation."""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.domain import Draws
from lrv_lightning.estimators import Cloud, Estimator, Mean
from lrv_lightning.estimators.cloud_kernels import NoClouds
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.graph.nodes import Untraceable
from lrv_lightning.greeks.derivatives import Greeks, greek_names
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.reference import FORMULA_BUMPS, formula_greeks, simulated_greeks
from lrv_lightning.metrics import Errors, GreekReference
from lrv_lightning.payoff_checks.clouds import require_faithful
from lrv_lightning.truth.values import MARGIN, has_formula, measure, simulation_design

_FORMULA_PRICES = 5  # for each test contract of the price
_CHECKED_CONTRACTS = 128  # on which a formula's bumps are tried at two sizes
_SIMULATED_CONTRACTS, _REPLICATES = 128, 4
_LEAST_RATIO, _MOST_RATIO, _MOST_NUMBERS = 4, 1024, 1 << 23
_WIDTH = 0.18  # of a reference's clouds: wider ones show their bias, and narrower ones are noisy
_PROFILE_POINTS = 21


@dataclass(frozen=True)
class GreekErrors:
    errors: dict[str, Errors]
    reference: GreekReference
    # Along the first spot: itself, then delta and gamma, each as learned, true and its error.
    profile: Tensor | None


@dataclass(frozen=True)
class _Truth:
    params: Tensor
    values: Tensor  # (batch, k, Greeks)
    errors: Tensor  # of the last contracts at least
    description: str


def measure_greeks(
    estimator: Estimator, samples: Tensor, params: Tensor, work: float, level: int | None, seed: int
) -> GreekErrors:
    """On the first of `params`. A simulation takes about `work` evaluations of the payoff."""
    product, kinks, line = estimator.product, Kinks.of(estimator), _line(estimator, params)
    if has_formula(estimator):
        truth = _by_formula(estimator, kinks, params, line)
    else:
        contracts = torch.cat([params[:_SIMULATED_CONTRACTS], line])
        truth = _simulated(estimator, kinks, contracts, work, level, seed)
    found = Greeks.of(estimator, samples, kinks=kinks).table(truth.params)
    count, names = len(found) - len(line), greek_names(product)
    errors, sizes, doubts = {}, {}, {}
    for i, name in enumerate(names):
        mine, true = found[:count, :, i], truth.values[:count, :, i]
        if (known := (mine - true).isfinite().all(1)).any():
            errors[name] = measure(mine[known], true[known])
            sizes[name] = _size(true)
            doubts[name] = _size(truth.errors[: len(truth.errors) - len(line), :, i])
    limited = [name for name in errors if MARGIN * doubts[name] > errors[name].l2]
    reference = GreekReference(
        description=truth.description, test_size=count, sizes=sizes, errors=doubts, limited=limited
    )
    if not len(line):
        return GreekErrors(errors, reference, None)
    spot, tables = product.spots[0], (found, truth.values, truth.errors)
    columns = [x[-len(line) :, 0, names.index(f"{d}_{spot}")] for d in ("d", "d2") for x in tables]
    profile = torch.stack([line[:, product.domain.names.index(spot)], *columns], 1)
    return GreekErrors(errors, reference, profile)


def _line(estimator: Estimator, params: Tensor) -> Tensor:
    """The centre of the box, with the first spot moved over its range, where that is valid."""
    product, domain = estimator.product, estimator.product.domain
    if not product.spots or domain.is_fixed[column := domain.names.index(product.spots[0])]:
        return params[:0]
    line = domain.centre.to(params).repeat(_PROFILE_POINTS, 1)
    line[:, column] = torch.linspace(*domain.ranges[product.spots[0]], _PROFILE_POINTS).to(params)
    return line[domain.is_valid(line)]


def _by_formula(estimator: Estimator, kinks: Kinks, params: Tensor, line: Tensor) -> _Truth:
    product = estimator.product
    prices = 2 * params.shape[1] + 4 * len(product.spots)
    count = max(_FORMULA_PRICES * len(params) // prices, 2 * _CHECKED_CONTRACTS)
    params, checked = torch.cat([params[:count], line]), _CHECKED_CONTRACTS + len(line)
    values = formula_greeks(estimator, kinks, params)
    errors = formula_greeks(estimator, kinks, params[-checked:], FORMULA_BUMPS * 0.6)
    description = f"the derivatives of {product.formula}"
    return _Truth(params, values, (errors - values[-checked:]).abs(), description)


def _simulated(
    estimator: Estimator, kinks: Kinks, params: Tensor, work: float, level: int | None, seed: int
) -> _Truth:
    cloud, spots = _as_clouds(estimator), len(estimator.product.spots)

    def larger(ratio: int) -> Estimator:
        if cloud:
            return cloud.like(M=estimator.M * ratio)
        return estimator.target(target_size(estimator, ratio), level)

    is_bumped = any(kernel.may_jump for kernel in estimator.compiled.kernels)
    cost = 3 + spots if cloud else 2 * params.shape[1] + 8 * spots if is_bumped else 3 + 12 * spots
    ratio, affordable = _LEAST_RATIO, work / (cost * _REPLICATES * len(params))
    while ratio < _MOST_RATIO:
        size = larger(2 * ratio).layout
        if size.evaluations > affordable or size.numbers > _MOST_NUMBERS:
            break
        ratio *= 2
    if isinstance(reference := larger(ratio), Cloud):
        reference.first_width, what = _WIDTH, f"{reference.M:,} narrow, untrained clouds"
    else:
        scheme = reference.discretisation or "the payoff"
        what = f"{reference.layout.evaluations:,} evaluations of {scheme}"
    design = simulation_design(reference, params, None, seed, "greeks")
    sampler = Sampler(reference, design, seed, "greeks")
    values, errors = simulated_greeks(sampler, kinks, params, _REPLICATES)
    return _Truth(params, values, errors, f"{_REPLICATES} replicates of {what}")


def _as_clouds(estimator: Estimator) -> Cloud | None:
    """Bumps across a jump would be noisier than what they judge."""
    product, backend = estimator.product, estimator.backend
    if isinstance(estimator, Cloud):
        return estimator
    if isinstance(estimator, Mean):
        with suppress(NoClouds, Untraceable):
            if Mean(product.unsmoothed(), 1, backend).graph().may_jump:
                cloud = Cloud(product, estimator.M, backend)
                require_faithful(cloud, Draws(product.domain))
                return cloud
    return None


def _size(values: Tensor) -> float:
    """The root mean square of the rows that are numbers."""
    rows = values[values.isfinite().all(1)]
    return math.sqrt(float(rows.square().sum(1).mean())) if len(rows) else 0.0
