"""The choice of how to take each Greek, and its errors. Each has unseen contracts of its own."""

import math
import string
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from lrv_lightning.estimators import Cloud, Estimator, Mean
from lrv_lightning.estimators.cloud_kernels import PIECES
from lrv_lightning.estimators.sizes import target_size
from lrv_lightning.greeks.derivatives import Greeks
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.greeks.reference import Simulation, TrueGreeks, formula_greeks
from lrv_lightning.metrics import Errors, GreekReference
from lrv_lightning.truth.values import MARGIN, has_formula, measure, simulation_design

SHARES = (0.125, 0.25, 0.5, 1.0)  # of a contract's scale: the wide bumps that a run tries
_USUAL_SHARE = 0.5
_WORTH_TRYING = 0.01  # of a Greek's size: an error below this keeps the usual way
_MUST_GAIN = 1.15  # to replace the usual way, another must cut the error by this factor
_RESOLVED = 0.5  # of the reference's own error
_FORMULA_PRICES = 5  # for each test contract of the price
_CHECKED_CONTRACTS = 128  # on which a formula's bumps are tried at two sizes
_VALIDATION_CONTRACTS, _TEST_CONTRACTS, _REPLICATES = 48, 96, 6
_WORK_FOR_VALIDATION, _WORK_FOR_PROFILE = 0.3, 0.05
_LEAST_RATIO, _DEAR_POINTS = 2, 512
_PROFILE_POINTS = 21


@dataclass(frozen=True)
class GreekErrors:
    wide_bumps: dict[str, float]
    errors: dict[str, Errors]
    reference: GreekReference
    # Along the first spot: itself, then delta and gamma, each as learned, true and its error.
    profile: Tensor | None


def unmeasured_bumps(estimator: Estimator) -> dict[str, float]:
    """Returns the usual choice, which a run that measures nothing keeps.

    Where two roots of pieces cross, the slope has a kink that an exact gamma would miss.
    """
    has_kinks = isinstance(estimator, Cloud) and estimator.rule == PIECES
    return {f"d2_{name}": _USUAL_SHARE for name in estimator.product.gamma_names if has_kinks}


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
    oracle, names = _Oracle(estimator, kinks, outputs, test, level, seed), greek_names(product)
    usual = unmeasured_bumps(estimator)
    if isinstance(estimator, Cloud) and oracle.bumps_a_jump:
        # An exact gamma's error lies in rare contracts, which a small validation set often lacks.
        usual = {f"d2_{name}": SHARES[0] for name in product.gamma_names} | usual
    greeks = Greeks.of(estimator, samples, outputs, kinks, wide_bumps=usual)

    validation = validation[: oracle.validation_size]
    truth = oracle(validation, names, work * _WORK_FOR_VALIDATION, "validation")
    wide_bumps = _chosen_bumps(greeks, validation, truth)
    greeks = greeks.changed(wide_bumps=wide_bumps)

    test = test[: oracle.test_size]
    truth = oracle(test, names, work * (1 - _WORK_FOR_VALIDATION - _WORK_FOR_PROFILE), "test")
    found, description = greeks.table(test), oracle.description
    errors, sizes, doubts = {}, {}, {}
    for i, name in enumerate(names):
        mine, true, noise = (x[..., i] for x in (found, truth.values, truth.errors))
        if (known := (mine - true).isfinite().all(1)).any():
            doubts[name] = _size(noise[: oracle.checked_size])
            errors[name] = _without_noise(measure(mine[known], true[known]), doubts[name])
            sizes[name] = min(_denoised(_size(true), doubts[name]), _size(true))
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
        self._estimator, self._kinks, self._seed, product = (
            estimator,
            kinks,
            seed,
            estimator.product,
        )
        self._simulation = None
        if has_formula(estimator):
            prices = 2 * test.shape[1] + 4 * len(product.gamma_names)
            self.test_size = max(_FORMULA_PRICES * len(test) // prices, 2 * _CHECKED_CONTRACTS)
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
    def bumps_a_jump(self) -> bool:
        return self._simulation is not None and self._simulation.is_bumped

    @property
    def description(self) -> str:
        """It words the latest reference."""
        if self._simulation is None:
            return f"the derivatives of {self._estimator.product.formula}"
        sizes = " to ".join(f"{size:,}" for size in sorted(self._simulation.sizes))
        how = "bumps" if self._simulation.is_bumped else "slopes"
        return f"{how} of {self._scheme}, on {_REPLICATES} replicates of {sizes} evaluations"


def _chosen_bumps(greeks: Greeks, params: Tensor, truth: TrueGreeks) -> dict[str, float]:
    """Returns the wide bumps of `greeks`, except where another share, or none, is clearly better.

    Greeks that differ only in an asset's number choose together, which steadies the choice.
    """
    names, families = greek_names(greeks.method.product), defaultdict(list)
    for i, name in enumerate(names):
        families[name.rstrip(string.digits)].append(i)

    def sizes(table: Tensor) -> dict[str, float]:
        return {x: math.hypot(*(_size(table[..., i]) for i in families[x])) for x in families}

    def errors(table: Tensor) -> dict[str, float]:
        """A contract that has a true Greek, but none here, counts as if that were 0."""
        gaps = sizes(table.nan_to_num(0, 0, 0) - truth.values)
        return {family: _denoised(gap, noise[family]) for family, gap in gaps.items()}

    noise, size = sizes(truth.errors), sizes(truth.values)
    best = {family: error / _MUST_GAIN for family, error in errors(greeks.table(params)).items()}

    def is_doubtful(family: str) -> bool:
        """An error that the reference cannot resolve is no ground to leave the usual way."""
        is_bumped = names[families[family][0]] in greeks.method.wide_bumps
        matters = is_bumped or best[family] > _WORTH_TRYING * size[family] > 0
        return matters and best[family] > _RESOLVED * noise[family]

    doubtful = list(filter(is_doubtful, families))
    wanted = [names[i] for family in doubtful for i in families[family]]
    chosen = dict(greeks.method.wide_bumps)
    for share in (0, *SHARES) if wanted else ():
        bumped = greeks.changed(
            wide_bumps=dict.fromkeys(wanted if share else (), share), only=wanted
        )
        for family, error in errors(bumped.table(params)).items():
            if family in doubtful and error < best[family]:
                best[family] = error
                chosen |= {names[i]: share for i in families[family]}
    return {name: chosen[name] for name in names if chosen.get(name)}


def _denoised(distance: float, noise: float) -> float:
    """Takes the reference's own noise out of a root mean square distance from it.

    What is left cannot be told from 0 below a fraction of that noise, and tends to that fraction.
    """
    excess, floor = distance**2 - noise**2, (noise / MARGIN) ** 2
    return math.sqrt((excess + math.hypot(excess, 2 * floor)) / 2)


def _without_noise(errors: Errors, noise: float) -> Errors:
    share = min(_denoised(errors.l2, noise) / errors.l2, 1) if errors.l2 else 1
    return Errors(l1=share * errors.l1, l2=share * errors.l2, linf=share * errors.linf)


def _profile(greeks: Greeks, oracle: _Oracle, like: Tensor, work: float) -> Tensor | None:
    """Follows the first spot over its range, from the centre of the box, where that is valid."""
    product, domain = greeks.method.product, greeks.method.product.domain
    if (
        not product.gamma_names
        or domain.is_fixed[column := domain.names.index(spot := product.gamma_names[0])]
    ):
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


def _size(values: Tensor) -> float:
    """Returns the root mean square of the rows that are numbers."""
    rows = values[values.isfinite().all(1)]
    return math.sqrt(float(rows.square().sum(1).mean())) if len(rows) else 0.0
