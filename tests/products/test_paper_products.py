"""The paper's products against its tables, against published values and against QuantLib."""

import math

import pytest
import QuantLib as ql
import torch
from scipy import integrate, stats

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.domain.trivariate import trivariate_cdf
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.sampler import Sampler
from lrv_lightning.products import (
    BarrierPut,
    EuropeanCall,
    Lorenz,
    OrnsteinUhlenbeck,
    SemilinearHeat,
    WorstOfPut,
)
from scripts.shared import quantlib
from tests.helpers import BASKET, CALL, draw, formula, row, simulate


# The paper's Monte Carlo L2 errors times sqrt(M); for Lorenz, where its rows scatter, their range.
@pytest.mark.parametrize(
    ("product", "paired", "low", "high"),
    [
        (EuropeanCall(), False, 14.75, 14.85),
        (EuropeanCall(), True, 8.1, 8.2),
        (WorstOfPut(), False, 11.75, 11.85),
        (BarrierPut(), False, 8.65, 8.75),
        (Lorenz(), False, 2.6, 3.4),
        (Lorenz(), True, 0.082, 0.092),
    ],
)
def test_the_spread_of_one_sample_is_the_papers(product, paired, low, high):
    estimator = Mean(product, 2 if paired else 1, Backend(dtype=product.dtype))
    sampler = Sampler(estimator, Design(finish="antithetic" if paired else "plain"), "spread")
    params = draw(product, 100_000)
    variances = (sampler.separate(params) - sampler.separate(params)).square() / 2
    margin = 4 * variances.std() / len(params) ** 0.5
    assert low**2 - margin < variances.mean() < high**2 + margin


@pytest.mark.parametrize(
    "product", [EuropeanCall(), WorstOfPut(), WorstOfPut(2), OrnsteinUhlenbeck(3)]
)
def test_payoff_and_formula_agree_over_the_box(product):
    params = draw(product, 64)
    values, error = simulate(product, params)
    assert (values - formula(product, params)).square().mean().sqrt() < 3 * error + 2e-6


def test_the_call_formula_is_quantlibs():
    product = EuropeanCall()
    params = draw(product, 20)
    expected = [quantlib.european_call(*contract) for contract in params.tolist()]
    assert formula(product, params).tolist() == pytest.approx(expected, abs=1e-10)


def test_the_call_keeps_its_digits_in_the_far_tail():
    product = EuropeanCall()
    params = row(product, CALL | {"strike": 200, "maturity": 0.25, "rate": 0})
    assert formula(product, params).item() == pytest.approx(4.083e-12, rel=1e-3, abs=0)


# The determinants lie on both sides of the change from the quicker rule to the finer.
@pytest.mark.parametrize("r13", [-0.9, -0.87, -0.7, -0.58, -0.57, -0.5])
def test_the_trivariate_cdf_on_orthants_and_against_scipy(r13):
    correlation = torch.tensor([[1, 0.93, r13], [0.93, 1, -0.78], [r13, -0.78, 1]]).double()
    orthant = 1 / 8 + correlation.triu(1).asin().sum() / (4 * math.pi)
    assert trivariate_cdf(torch.zeros(3).double(), correlation).item() == pytest.approx(
        orthant.item(), abs=1e-10
    )
    upper = torch.tensor([0.3, -0.4, 1.1]).double()
    expected = stats.multivariate_normal(cov=correlation, abseps=1e-7, releps=0, seed=0).cdf(upper)
    assert trivariate_cdf(upper, correlation).item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "price", "tolerance"),
    [
        ({"rate": 0.1}, 7.403, 5e-3),  # Boyle, Evnine and Gibbs, 1989
        ({"rho12": 1, "rho13": 1, "rho23": 1}, 5.5735, 1e-4),  # the Black-Scholes put
        ({"maturity": 0, "spot2": 93}, 7, 1e-9),
        ({"vol1": 0, "vol2": 0, "vol3": 0, "strike": 110}, 110 * math.exp(-0.05) - 100, 1e-4),
    ],
)
def test_worst_of_values(changes, price, tolerance):
    product = WorstOfPut()
    assert formula(product, row(product, BASKET | changes)).item() == pytest.approx(
        price, abs=tolerance
    )


# Stulz's formula, as quoted in QuantLib's test suite from Firth's and Haug's spreadsheets.
@pytest.mark.parametrize(
    ("contract", "price", "tolerance"),
    [
        ((100, 100, 1, 0.05, 0, 0, 0.3, 0.3, 0.7, 100), 12.856, 1e-3),
        ((100, 100, 2, 0.05, 0, 0, 0.3, 0.3, 0.1, 100), 19.268, 1e-3),
        ((100, 105, 0.5, 0.05, 0.06, 0.09, 0.11, 0.16, 0.63, 98), 3.5224, 1e-4),
    ],
)
def test_two_assets_against_published_values(contract, price, tolerance):
    params = torch.tensor([contract], dtype=torch.float64)
    assert formula(WorstOfPut(2), params).item() == pytest.approx(price, abs=tolerance)


@pytest.mark.parametrize("assets", [2, 5])
def test_any_number_of_assets_against_quantlib(assets):
    product = WorstOfPut(assets)
    params = draw(product, 1)
    p = product.domain.view(params[0])
    p.maturity.fill_(1)
    expected, their_error = quantlib.basket_put(p, samples=None if assets == 2 else 200_000)
    value, error = simulate(product, params)
    assert value.item() == pytest.approx(expected, abs=4 * math.hypot(error, their_error))


def test_the_barrier_put_with_two_riskless_assets_is_a_single_asset_one():
    """They stay at 100, so it pays a third of a down-and-in put struck at 3 * strike - 200."""
    product, riskless = BarrierPut(), {"vol2": 0, "vol3": 0, "dividend2": 0.05, "dividend3": 0.05}
    params = row(product, BASKET | riskless | {"vol1": 0.35, "strike": 102, "barrier": 78})
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 106)
    option = ql.BarrierOption(ql.Barrier.DownIn, 78, 0, payoff, quantlib.exercise(1))
    option.setPricingEngine(ql.AnalyticBarrierEngine(quantlib.black_scholes(100, 0.05, 0, 0.35)))
    value, error = simulate(product, params)
    assert value.item() == pytest.approx(option.NPV() / 3, abs=4 * error)


def test_lorenz_without_noise_converges_to_the_ode_at_second_order():
    def field(_, x):
        return [10 * (x[1] - x[0]), 14 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 1.5 * x[2]]

    end = integrate.solve_ivp(field, (0, 0.3), [1, 9, 11], rtol=1e-11, atol=1e-11).y[:, -1]
    product = Lorenz()
    p = product.domain.view(torch.tensor([0.3, 10, 14, 1.5, 0, 0, 0, 1, 9, 11]).double())
    coarse, fine = (abs(product.payoff(p, torch.zeros(n, 3)) - end @ end) for n in (100, 200))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.2)


# Han, Jentzen and E, 2018; Becker et al., arXiv 2005.10206. Their last digits are uncertain.
@pytest.mark.parametrize(
    ("equation", "dimension", "time", "value"),
    [
        ("allen_cahn", 100, 0.3, 0.052802),
        ("allen_cahn", 10, 1, 0.29555),
        ("allen_cahn", 100, 1, 0.03373),
        ("sine_gordon", 10, 1, 0.30623),
        ("sine_gordon", 100, 1, 0.03376),
    ],
)
def test_the_radial_solver_against_published_values(equation, dimension, time, value):
    params = torch.tensor([[time] + [0] * dimension], dtype=torch.float64)
    assert formula(SemilinearHeat(dimension, equation), params).item() == pytest.approx(
        value, rel=2e-3
    )
