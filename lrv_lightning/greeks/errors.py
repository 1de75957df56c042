"""The errors of the Greeks, on other contracts than those that chose how to take them."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.estimators import Cloud, Estimator, Mean
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.greeks.choice import chosen_bumps, usual_bumps
from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.greeks.reference import Simulation, TrueGreeks, formula_greeks
from lrv_lightning.greeks.sizes import denoised, root_mean_square
from lrv_lightning.metrics import Errors, GreekReference
from lrv_lightning.truth.values import has_formula, measure, simulation_design

_CHECKED_CONTRACTS = 128  # on which a formula's bumps are tried at two sizes
_VALIDATION_CONTRACTS, _TEST_CONTRACTS, _REPLICATES = 48, 96, 6
_WORK_FOR_VALIDATION, _WORK_FOR_PROFILE = 0.3, 0.05
_LEAST_RATIO, _DEAR_POINTS = 2, 512
_PROFILE_POINTS = 21
# Shares of the price, by which a Greek moves it over its parameter's whole range.
_ROUNDING, _NEGLIGIBLE = 1e-5, 1e-4


@dataclass(frozen=True)
class GreekErrors:
    wide_bumps: dict[str, float]
    errors: dict[str, Errors]
    reference: GreekReference
    # Along the first spot: itself, then delta and gamma, each as learned, true and its error.
    profile: Tensor | None


def judge_greeks(
    estimator: Estimator,
    samples: Tensor,
    validation: Tensor,
    test: Tensor,
    work: float,
    level: int | None,
    seed: int,
) -> GreekErrors:
    """Chooses on `validation` and measures on `test`, in about `work` evaluations."""
    product, kinks = estimator.product, Kinks.of(estimator)
    outputs = estimator.compiled.bind(samples)(test[:1]).shape[1]
    oracle = _Oracle(estimator, kinks, outputs, test, level, seed)
    names = greek_names(product)
    usual = usual_bumps(estimator)
    greeks = Greeks.of(estimator, samples, outputs, kinks, wide_bumps=usual)

    validation = validation[: oracle.validation_size]
    truth = oracle(validation, names, work * _WORK_FOR_VALIDATION, "validation")
    wide_bumps = chosen_bumps(greeks, validation, truth)
    greeks = greeks.changed(wide_bumps=wide_bumps)

    test = test[: oracle.test_size]
    truth = oracle(test, names, work * (1 - _WORK_FOR_VALIDATION - _WORK_FOR_PROFILE), "test")
    found, description = greeks.table(test), oracle.description
    price = root_mean_square(greeks.values(test))
    widths = dict(zip(product.domain.names, product.domain.width, strict=True))
    errors, sizes, doubts = {}, {}, {}
    for i, name in enumerate(names):
        mine, true, noise = (x[..., i] for x in (found, truth.values, truth.errors))
        order, _, parameter = name.partition("_")
        if _is_nil(mine, true, noise, price / widths[parameter] ** (2 if order == "d2" else 1)):
            mine = true = noise = torch.zeros_like(true)
        if (known := (mine - true).isfinite().all(1)).any():
            doubts[name] = root_mean_square(noise[: oracle.checked_size])
            errors[name] = _without_noise(measure(mine[known], true[known]), doubts[name])
            sizes[name] = min(
                denoised(root_mean_square(true), doubts[name]), root_mean_square(true)
            )
    limited = [name for name in errors if doubts[name] > errors[name].l2]
    reference = GreekReference(
        description=description, test_size=len(test), sizes=sizes, errors=doubts, limited=limited
    )
    return GreekErrors(wide_bumps, errors, reference, _profile(greeks, oracle, test, work))


class _Oracle:
    """It gives true Greeks: by the formula if there is one, and else by simulation."""

    def __init__(
        self,
        estimator: Estimator,
        kinks: Kinks,
        outputs: int,
        test: Tensor,
        level: int | None,
        seed: int,
    ) -> None:
        self._estimator, self._kinks, self._seed = estimator, kinks, seed
        product = estimator.product
        self._simulation = None
        if has_formula(estimator):
            prices = 2 * test.shape[1] + 4 * len(product.gamma_names)
            self.test_size = max(len(test) // prices, 3 * _CHECKED_CONTRACTS)
            self.validation_size = self.checked_size = _CHECKED_CONTRACTS
            return
        self.validation_size = _VALIDATION_CONTRACTS
        self.test_size = self.checked_size = _TEST_CONTRACTS
        if isinstance(estimator, Cloud):
            estimator = Mean(product, estimator.M, estimator.backend)
        size = target_size(estimator, _LEAST_RATIO)
        true = estimator.target(min(size, _DEAR_POINTS) if product.has_dear_paths else size, level)
        self._scheme = true.discretisation or "the true payoff"
        design = simulation_design(true, test, False, seed, "greeks")
        self._simulation = Simulation(true, kinks, outputs, design, _REPLICATES)

    def __call__(
        self, params: Tensor, names: Collection[str], work: float, purpose: str
    ) -> TrueGreeks:
        if self._simulation is None:
            checked = 0 if purpose == "validation" else _CHECKED_CONTRACTS
            return formula_greeks(self._estimator, self._kinks, params, checked)
        self._simulation.sizes.clear()
        return self._simulation.within(params, names, work, self._seed, "greeks", purpose)

    @property
    def description(self) -> str:
        """It words the latest reference."""
        if self._simulation is None:
            return f"the derivatives of {self._estimator.product.formula}"
        sizes = " to ".join(f"{size:,}" for size in sorted(self._simulation.sizes))
        how = "bumps" if self._simulation.is_bumped else "slopes"
        return f"{how} of {self._scheme}, on {_REPLICATES} replicates of {sizes} evaluations"


def _is_nil(mine: Tensor, true: Tensor, noise: Tensor, unit: float) -> bool:
    """Says whether the price does not depend on a parameter, as on a tenor beyond its last date.

    Bumps then show nothing but noise, since an exercise rule reads all parameters. A Greek of the
    size `unit` would move the price by itself over the parameter's range.
    """
    is_unseen = root_mean_square(true) < max(_ROUNDING * unit, 2 * root_mean_square(noise))
    return is_unseen and root_mean_square(mine) < _NEGLIGIBLE * unit


def _without_noise(errors: Errors, noise: float) -> Errors:
    share = min(denoised(errors.l2, noise) / errors.l2, 1) if errors.l2 else 1
    return Errors(l1=share * errors.l1, l2=share * errors.l2, linf=share * errors.linf)


def _profile(greeks: Greeks, oracle: _Oracle, like: Tensor, work: float) -> Tensor | None:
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
