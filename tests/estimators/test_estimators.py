"""Each estimator's rate of convergence and, separately, its limit."""

import math

import pytest
import torch
from torch.testing import assert_close

from lrv_lightning import LrvError
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.estimators import Antithetic, Euler, Mean, Multilevel, Picard, Weighted
from lrv_lightning.estimators.picard import draws
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import SimulatedTruth
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.products import (
    EuropeanCall,
    Lorenz,
    OrnsteinUhlenbeck,
    SemilinearBlackScholes,
    SemilinearHeat,
)
from tests.helpers import draw, formula, generator

FUSED, TORCH = Backend(), Backend("torch")
OU = OrnsteinUhlenbeck()


def expectation(estimator, params, replicates=16):
    truth = SimulatedTruth(estimator, params, "tests")
    truth._add(replicates - 4)
    return truth.values[:, 0], truth.error


def distance(a, b):
    return float((a - b).square().mean().sqrt())


@pytest.mark.parametrize("kind", [Antithetic, Weighted])
def test_means_converge_to_the_price(kind):
    params = draw(OU, 32)
    values, error = expectation(kind(OU, 2**14, FUSED), params)
    assert distance(values, formula(OU, params)) < 4 * error + 1e-6


def test_antithetic_is_the_mean_over_points_and_their_negatives():
    params, points = draw(OU, 8), torch.randn(50, 2, generator=generator())
    both = Mean(OU, 100, FUSED).compiled(params, torch.cat([points, -points]))
    assert_close(Antithetic(OU, 50, FUSED).compiled(params, points), both, rtol=1e-6, atol=0)


def test_a_weight_of_two_is_a_point_taken_twice():
    params, points = draw(OU, 8), torch.randn(3, 2, generator=generator())
    samples = torch.cat([points, torch.tensor([[2.0], [1], [1]]).log()], 1)
    twice = Mean(OU, 4, FUSED).compiled(params, points[[0, 0, 1, 2]])
    assert_close(Weighted(OU, 3, FUSED).compiled(params, samples), twice, rtol=1e-6, atol=0)


def test_euler_has_weak_order_one_and_the_right_limit():
    params = draw(OU, 64)
    true = formula(OU, params)
    coarse, fine = (expectation(Euler(OU, 2**13, FUSED, steps), params)[0] for steps in (8, 32))
    assert math.log2(distance(coarse, true) / distance(fine, true)) / 2 == pytest.approx(
        1, abs=0.15
    )
    assert distance(fine, true) < 0.2 / 32


def test_euler_interpolates_linearly_and_stretches_beyond_the_box():
    product = OrnsteinUhlenbeck(1)
    params = torch.tensor([[0.5, 1, 0.2], [0.75, 1, 0.2], [1.6, 1, 0]]).double()
    values = Euler(product, 1, FUSED, steps=2).compiled(params, torch.tensor([[[1.0], [-1.0]]]))
    first = 0.5 + 0.2 * 0.5**0.5
    second = first / 2 - 0.2 * 0.5**0.5
    expected = [first**2, ((first + second) / 2) ** 2, 0.2**4]
    assert values[:, 0].tolist() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("product", "order"), [(EuropeanCall(), 1), (OU, 2)])
def test_the_level_variances_decay_at_twice_the_strong_order(product, order):
    estimator, params = Multilevel(product, 1, FUSED, level=6), draw(product, 20_000)
    params[:, product.domain.names.index(product.clock)] = 1

    def variance(level):
        samples = torch.randn(
            len(params), 1, estimator.layout.terms[level].coordinates, generator=generator()
        )
        return estimator.compiled.kernels[level].each(params, samples).square().mean()

    assert math.log2(variance(3) / variance(6)) / 3 == pytest.approx(order, abs=0.2)


def test_the_levels_telescope_to_the_finest_scheme():
    wide = Backend(dtype=torch.float64)  # matched points leave nothing here but rounding
    estimator, params = Multilevel(OU, 2**14, wide, level=3), draw(OU, 32)
    assert [term.count for term in estimator.layout.terms] == [2**14, 2**13, 2**12, 2**11]
    (levels, one), (finest, other) = (
        expectation(x, params) for x in (estimator, Euler(OU, 2**14, wide, 8))
    )
    assert distance(levels, finest) < 4 * math.hypot(one, other) + 1e-14


@pytest.mark.parametrize(
    "build",
    [
        lambda: Euler(Lorenz(), 8, FUSED, steps=15),
        lambda: Multilevel(Lorenz(), 8, FUSED, level=3),
        lambda: Multilevel(Lorenz(), 8, FUSED, coarsest=0),
        lambda: Euler(Lorenz(), 8, FUSED).target(8, level=2),
    ],
)
def test_lorenz_refuses_too_few_steps(build):
    with pytest.raises(LrvError, match="unstable with fewer than 16"):
        build()


def test_picard_draw_counts():
    assert [draws(level, 3) for level in (1, 2, 3)] == [3, 21, 138]
    estimator = Picard(SemilinearHeat(4), 3, FUSED)
    assert (estimator.layout.evaluations, estimator.layout.shape) == (138, (138 * 5,))


def test_picard_uses_every_draw():
    product = SemilinearHeat(2)
    estimator = Picard(product, 2, FUSED)
    samples = Sampler(estimator, Design(), "tests").samples()
    jacobian = estimator.compiled.linearize(draw(product, 1), samples).jacobian
    assert (estimator.layout.unravel(jacobian[0, 0]).view(-1, 3)[:, :2] != 0).all()


@pytest.mark.parametrize("level", [1, 2, 3, 4])
def test_linear_picard_iterates_are_the_exponential_series(level):
    class Linear(SemilinearHeat):
        def terminal(self, p, x):
            return x.square().sum(-1)

        def source(self, u):
            return 0.7 * u

    product = Linear(2)
    params = draw(product, 8)
    time, squared = params[:, 0], params[:, 1:].square().sum(1)
    series = sum((0.7 * time) ** k / math.factorial(k) for k in range(level))
    values, error = expectation(Picard(product, 3, TORCH, level), params, 128)
    assert distance(values, (squared + 4 * time) * series) < 4 * error


@pytest.mark.parametrize("equation", ["allen_cahn", "sine_gordon"])
@pytest.mark.slow
def test_picard_targets_meet_the_radial_solution_over_the_box(equation):
    product = SemilinearHeat(10, equation)
    params = draw(product, 32)
    true = formula(product, params)
    values, error = expectation(Picard(product, 3, TORCH).target(3, None), params)
    unreached = (
        true * params[:, 0] ** 5 / 120
    )  # by five iterations, as the source's slope is near 1
    assert distance(values, true) < 4 * error + distance(unreached, 0)


# Han, Jentzen and E, 2018; Becker et al., arXiv 2005.10206.
@pytest.mark.parametrize(
    ("equation", "dimension", "asset", "value", "digits"),
    [
        ("default_risk", 100, (100, 0.02, 0.2), 57.3, 0.05),
        ("log_norm", 10, (50, 1, 1), 11.98736, 2e-3),
        ("log_norm", 100, (50, 1, 1), 14.68754, 2e-3),
    ],
)
def test_picard_targets_meet_published_values(equation, dimension, asset, value, digits):
    product = SemilinearBlackScholes(dimension, equation)
    params = torch.tensor([[1, *(x for x in asset for _ in range(dimension))]]).double()
    assert product.domain.contains(params).all()
    found, error = expectation(Picard(product, 3, TORCH).target(3, None), params)
    assert found.item() == pytest.approx(value, abs=4 * error + digits)
