"""The errors of the Greeks, on other contracts than those that chose how to take them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.core.metrics import Errors, GreekReference, OrdinaryGreek
from lrv_lightning.domain.parameters import family
from lrv_lightning.estimators import Estimator, Mean
from lrv_lightning.estimators.reference import (
    MARGIN,
    has_formula,
    simulation_design,
    spread_of_a_mean_square,
)
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.greeks.choice import chosen_bumps, usual_bumps, where_errors_lie
from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.greeks.reference import (
    Simulation,
    Take,
    TrueGreeks,
    denoised,
    formula_greeks,
    root_mean_square,
    weighted_mean,
)

_FORMULA_VALIDATION_CONTRACTS, _FORMULA_TEST_CONTRACTS = 96, 256
_CHECKED_CONTRACTS = 64  # on which a formula's bumps are tried at two sizes
_VALIDATION_CONTRACTS, _TEST_CONTRACTS, _REPLICATES = 48, 96, 6
_WORK_FOR_VALIDATION, _WORK_FOR_PROFILE = 0.3, 0.05
_WORK_FOR_ORDINARY = 0.3  # on top of that
_WORK_FOR_GUESSES = 0.15  # on top of the reference's, to find the contracts of the test
_LEAST_RATIO, _DEAR_POINTS = 2, 512
_RESOLUTION = 0.45  # of the reference's noise: a hundred contracts hardly show a smaller error
_PROFILE_POINTS, _CONFIDENCE = 21, 0.99
# Shares of the price, by which a Greek moves it over its parameter's whole range.
_ROUNDING, _NEGLIGIBLE = 1e-5, 1e-4

Intervals = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class GreekErrors:
    """A run has chosen these wide bumps, and measured these errors with them."""

    wide_bumps: dict[str, float]
    errors: dict[str, Errors]
    reference: GreekReference
    ordinary: dict[str, OrdinaryGreek]
    # Along the first spot: itself, then delta and gamma, each as learned, true and its error.
    profile: Tensor | None


def judge_greeks(
    estimator: Estimator,
    samples: Tensor,
    validation: Tensor,
    test: Tensor,
    ordinary: Tensor | None,
    work: float,
    level: int | None,
    seed: int,
) -> GreekErrors:
    """Chooses on some of `validation` and measures on some of `test`, in about `work` evaluations.

    Both are many draws from the box. Delta and gamma are measured on any `ordinary` ones too.
    """
    product, kinks = estimator.product, Kinks.of(estimator)
    outputs = estimator.compiled.bind(samples)(test[:1]).shape[1]
    oracle = Oracle(estimator, kinks, outputs, validation, level, seed)
    names = greek_names(product)
    usual = usual_bumps(estimator)
    greeks = Greeks.of(estimator, samples, outputs, kinks, wide_bumps=usual)

    # A formula judges many contracts, so finding them deserves only the least effort.
    prices = 0 if oracle.is_formula else work * _WORK_FOR_GUESSES / estimator.layout.evaluations

    # The validation contracts choose how to take each Greek.
    choosing = where_errors_lie(greeks, validation, oracle.validation_size, prices / 2)
    truth = oracle(choosing.params, names, work * _WORK_FOR_VALIDATION, "validation")
    wide_bumps = chosen_bumps(greeks, choosing, truth)
    greeks = greeks.changed(wide_bumps=wide_bumps)

    # The test contracts measure the errors of that choice.
    testing = where_errors_lie(greeks, test, oracle.test_size, prices)
    share = 1 - _WORK_FOR_VALIDATION - _WORK_FOR_PROFILE
    errors, reference = _measured(
        greeks, oracle, testing.params, testing.weights, names, work * share
    )
    in_calm = {}
    if ordinary is not None:
        params = ordinary[: oracle.test_size]
        spots = [f"{order}_{x}" for order in ("d", "d2") for x in product.gamma_names]
        found, true = _measured(
            greeks, oracle, params, torch.ones_like(params[:, 0]), spots, work * _WORK_FOR_ORDINARY
        )
        in_calm = {
            name: OrdinaryGreek(l2=x.l2, size=true.sizes[name], interval=true.intervals[name])
            for name, x in found.items()
        }
    return GreekErrors(wide_bumps, errors, reference, in_calm, _profile(greeks, oracle, test, work))


def _measured(
    greeks: Greeks,
    oracle: "Oracle",
    params: Tensor,
    weights: Tensor,
    names: Collection[str],
    work: float,
) -> tuple[dict[str, Errors], GreekReference]:
    product, truth = greeks.method.product, oracle(params, names, work, "test")
    tables, price = (greeks.table(params), truth.values, truth.errors), greeks.values(params)
    widths, columns = dict(zip(product.domain.names, product.domain.width, strict=True)), {}
    for name in names:
        mine, true, noise = (x[..., greek_names(product).index(name)] for x in tables)
        order, _, parameter = name.partition("_")
        unit = root_mean_square(price, weights) / widths[parameter] ** (2 if order == "d2" else 1)
        is_nil = _is_nil(mine, true, noise, unit)
        columns[name] = (torch.zeros_like(true),) * 3 if is_nil else (mine, true, noise)
    errors, reference = errors_of(columns, weights, oracle.description, oracle.checked_size)
    return errors, reference.model_copy(update={"intervals": _joined(reference.intervals, widths)})


def errors_of(
    columns: Mapping[str, tuple[Tensor, ...]], weights: Tensor, description: str, checked: int
) -> tuple[dict[str, Errors], GreekReference]:
    """`columns` have each Greek as learned, as true, and the first `checked` true ones' noise."""
    errors, sizes, doubts, intervals = {}, {}, {}, {}
    for name, (mine, true, noise) in columns.items():
        if (mine - true).isfinite().all(1).any():
            doubts[name] = root_mean_square(noise[:checked], weights[:checked])
            errors[name] = _without_noise(mine - true, weights, doubts[name])
            intervals[name] = _interval(mine - true, weights, doubts[name], errors[name].l2)
            size = root_mean_square(true, weights)
            sizes[name] = min(denoised(size, doubts[name]), size)
    return errors, GreekReference(
        description=description,
        test_size=len(weights),
        sizes=sizes,
        errors=doubts,
        limited=[name for name in errors if doubts[name] > errors[name].l2],
        intervals=intervals,
    )


class Oracle:
    """The oracle gives true Greeks: by the formula if there is one, and else by simulation."""

    def __init__(
        self,
        estimator: Estimator,
        kinks: Kinks,
        outputs: int,
        pilot: Tensor,
        level: int | None,
        seed: int,
    ) -> None:
        self._estimator, self._kinks, self._seed = estimator, kinks, seed
        product = estimator.product
        self._simulation = None
        self.is_formula = has_formula(estimator)
        if self.is_formula:
            self.validation_size = _FORMULA_VALIDATION_CONTRACTS
            self.test_size, self.checked_size = _FORMULA_TEST_CONTRACTS, _CHECKED_CONTRACTS
            return
        self.validation_size = _VALIDATION_CONTRACTS
        self.test_size = self.checked_size = _TEST_CONTRACTS
        if estimator.cloud_kernels:
            estimator = Mean(product, estimator.M, estimator.backend)
        size = target_size(estimator, _LEAST_RATIO)
        true = estimator.target(min(size, _DEAR_POINTS) if product.has_dear_paths else size, level)
        self._scheme = true.discretisation or "the true payoff"
        design = simulation_design(true, pilot, False, seed, "greeks")
        self._simulation = Simulation(true, kinks, outputs, design, _REPLICATES, pilot)

    def __call__(
        self, params: Tensor, names: Collection[str], work: float, purpose: str
    ) -> TrueGreeks:
        if self._simulation is None:
            checked = 0 if purpose == "validation" else _CHECKED_CONTRACTS
            return formula_greeks(self._estimator, self._kinks, params, checked, names)
        self._simulation.sizes.clear()
        return self._simulation.within(params, names, work, self._seed, "greeks", purpose)

    def taken(self, take: Take, evaluations: float) -> TrueGreeks:
        """Returns any table of Greeks by simulation, on about so many evaluations a price."""
        assert self._simulation
        ratio, replicates = self._simulation.sized(evaluations)
        return self._simulation.replicated(take, ratio, replicates, (self._seed, "greeks"))

    @property
    def description(self) -> str:
        """The description is that of the latest reference."""
        if self._simulation is None:
            return f"the derivatives of {self._estimator.product.formula}"
        sizes = " to ".join(f"{size:,}" for size in sorted(self._simulation.sizes))
        how = "bumps" if self._simulation.is_bumped else "slopes"
        return (
            f"{how} of {self._scheme}, on {sizes} evaluations in {_REPLICATES} replicates or more"
        )


def _is_nil(mine: Tensor, true: Tensor, noise: Tensor, unit: float) -> bool:
    """Says whether the price does not depend on a parameter, as on a tenor beyond its last date.

    Bumps then show nothing but noise, since an exercise rule reads all parameters. A Greek of the
    size `unit` would move the price by itself over the parameter's range.
    """
    is_unseen = root_mean_square(true) < max(_ROUNDING * unit, 2 * root_mean_square(noise))
    return is_unseen and root_mean_square(mine) < _NEGLIGIBLE * unit


def _without_noise(gaps: Tensor, weights: Tensor, noise: float) -> Errors:
    """Returns the errors that are left of these `gaps` from a reference with so much `noise`."""
    distances, l2 = gaps.norm(dim=1), root_mean_square(gaps, weights)
    largest = float(distances[distances.isfinite()].max())
    left = max(denoised(l2, noise, _RESOLUTION), noise / MARGIN)
    share = min(left / l2, 1) if l2 else 1
    return Errors(l1=share * weighted_mean(distances, weights), l2=share * l2, linf=share * largest)


def _interval(gaps: Tensor, weights: Tensor, noise: float, l2: float) -> tuple[float, float]:
    """Returns the ends of an L2 error that rests on a few contracts, and on a noisy reference.

    The high end puts none of the gaps down to that noise, and the low end as much as can be.
    """
    squares = (weights * gaps.square().sum(1)).nan_to_num(0, 0, 0).numpy()
    if not squares.any():
        return 0.0, 0.0
    _, low, high = spread_of_a_mean_square(squares, _CONFIDENCE)
    distance = root_mean_square(gaps, weights)
    least = math.sqrt(max((low * distance) ** 2 - noise**2, 0))
    return min(least, l2), max(high * distance, noise, l2)


def _joined(intervals: Intervals, widths: Mapping[str, float]) -> Intervals:
    """Greeks that differ only in an asset's number share the widest of their intervals.

    The rare contracts that hold most of an error may have been drawn for only one of the assets.
    """

    def kind(name: str) -> tuple[str, float]:
        return family(name), widths[name.partition("_")[2]]

    alike = {name: [y for x, y in intervals.items() if kind(x) == kind(name)] for name in intervals}
    return {name: (min(x)[0], max(high for _, high in x)) for name, x in alike.items()}


def _profile(greeks: Greeks, oracle: Oracle, like: Tensor, work: float) -> Tensor | None:
    """Follows the first parameter with a gamma over its range, from the centre of the box."""
    product, domain = greeks.method.product, greeks.method.product.domain
    if not product.gamma_names:
        return None
    spot, column = product.gamma_names[0], product.gamma_columns[0]
    if domain.is_fixed[column]:
        return None
    line = domain.centre.to(like).repeat(_PROFILE_POINTS, 1)
    line[:, column] = torch.linspace(*domain.ranges[spot], _PROFILE_POINTS).to(like)
    if not len(line := line[domain.is_valid(line)]):
        return None
    wanted = f"d_{spot}", f"d2_{spot}"
    truth = oracle(line, wanted, work * _WORK_FOR_PROFILE, "profile")
    tables = greeks.table(line), truth.values, truth.errors
    columns = [x[:, 0, greek_names(product).index(name)] for name in wanted for x in tables]
    return torch.stack([line[:, column], *columns], 1)
