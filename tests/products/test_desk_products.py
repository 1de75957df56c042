"""The Asian call, the Heston call and the autocallable against oracles from elsewhere."""

import math

import numpy as np
import pytest
import QuantLib as ql
import torch

from lrv_lightning.products import AsianCall, Autocallable, HestonCall
from scripts.shared import quantlib
from tests.helpers import BASKET, draw, formula, row, simulate


def test_the_asian_call_against_quantlib():
    product = AsianCall()
    contract = {
        "spot": 104,
        "maturity": 1,
        "rate": 0.06,
        "dividend": 0.02,
        "vol": 0.35,
        "strike": 99,
    }
    dates = [quantlib.TODAY + 30 * month for month in range(1, 13)]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 99)
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0, 0, dates, payoff, quantlib.exercise(1)
    )
    process = quantlib.black_scholes(104, 0.06, 0.02, 0.35)
    option.setPricingEngine(
        ql.MCDiscreteArithmeticAPEngine(
            process, "pr", controlVariate=True, requiredSamples=200_000, seed=1
        )
    )
    value, error = simulate(product, row(product, contract))
    assert value.item() == pytest.approx(
        option.NPV(), abs=4 * math.hypot(error, option.errorEstimate())
    )


# Levy, 1997, as quoted in QuantLib's test suite, which holds them to 0.02.
@pytest.mark.parametrize(
    ("fixings", "put"), [(2, 1.39428), (4, 1.58524), (12, 1.69800), (52, 1.74016)]
)
def test_the_asian_call_against_published_puts(fixings, put):
    """Their first fixing is today's spot, which moves into the strike. Parity gives the put."""
    later, maturity, share = fixings - 1, 11 / 12, (fixings - 1) / fixings
    strike = (87 - 90 / fixings) / share
    product = AsianCall(later)
    params = torch.tensor([[90, maturity, 0.025, 0.06, 0.13, strike]], dtype=torch.float64)
    forward = np.mean(90 * np.exp(-0.035 * maturity * np.arange(1, fixings) / later))
    call = simulate(product, params, 2**13)[0].item()
    assert share * (call - math.exp(-0.025 * maturity) * (forward - strike)) == pytest.approx(
        put, abs=0.02
    )


FAR = {"maturity": (0.01, 3.7), "v0": (1e-3, 0.4), "vol_of_vol": (0.1, 2), "rho": (-0.999, 0.999)}


@pytest.mark.parametrize(("domain", "tolerance"), [({}, 1e-5), (FAR | {"spot": (40, 170)}, 1e-4)])
def test_the_heston_formula_is_quantlibs(domain, tolerance):
    product = HestonCall(domain=domain)
    params = draw(product, 200)
    params[:, 1] = (params[:, 1] * 360).round() / 360
    expected = [quantlib.heston_call(*contract) for contract in params.tolist()]
    assert formula(product, params).tolist() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("contract", "dividend", "price", "tolerance"),
    [
        ((100, 1, 0.01, 0.04, 4, 0.25, 1, -0.5, 90), 0.02, 20.933349, 1e-5),  # Lewis
        ((100, 10, 0, 0.16, 1, 0.16, 2, -0.8, 200), 0, 4.95212, 1e-4),  # Kahl and Jaeckel, 2005
        ((100, 10, 0, 0.04, 0.5, 0.04, 1, -0.9, 70), 0, 35.8497697, 1e-4),  # Andersen, 2008
        ((100, 10, 0, 0.04, 0.5, 0.04, 1, -0.9, 140), 0, 0.29577444, 1e-4),
        ((100, 15, 0, 0.04, 0.3, 0.04, 0.9, -0.5, 100), 0, 16.649, 1e-3),
        ((100, 5, 0.05, 0.09, 2, 0.09, 1, -0.3, 100), 0, 34.999758, 1e-5),  # Broadie and Kaya, 2006
        ((100, 0.01, 0.01, 0.01, 4, 0.25, 1, -0.5, 105), 0.02, 2.5274e-6, 1e-7),  # Lewis, 2019
        (
            (100, 10, 0, 0.0175, 1.5768, 0.0398, 0.5751, -0.5711, 100),
            0,
            22.318946,
            1e-5,
        ),  # COS, 2008
        ((100, 1, 0.05, 0.04, 2, 0.04, 0, -0.5, 100), 0, 10.450584, 1e-5),  # Black-Scholes
    ],
)
def test_the_heston_formula_against_published_values(contract, dividend, price, tolerance):
    params = torch.tensor([contract], dtype=torch.float64)
    params[0, 0] *= math.exp(-dividend * contract[1])
    assert formula(HestonCall(), params).item() == pytest.approx(price, abs=tolerance)


def test_the_heston_scheme_converges_at_second_order():
    params = torch.tensor([[100, 1, 0.02, 0.09, 3, 0.08, 0.4, -0.7, 100]], dtype=torch.float64)
    true = formula(HestonCall(), params)
    coarse, fine = (
        abs(simulate(HestonCall(steps, scheme="milstein"), params)[0] - true) for steps in (4, 16)
    )
    assert math.log2(coarse / fine) / 2 == pytest.approx(2, abs=0.3)
    assert fine < 3e-3


def test_the_autocallable_against_its_term_sheet_on_quantlibs_paths():
    terms = {
        "maturity": 2,
        "spot1": 96,
        "vol2": 0.35,
        "autocall": 102,
        "coupon": 0.09,
        "barrier": 70,
    }
    product = Autocallable()
    params = row(product, BASKET | terms)
    process = quantlib.basket_process(product.domain.view(params[0]))
    uniform = ql.UniformRandomSequenceGenerator(12, ql.UniformRandomGenerator(1))
    paths = ql.GaussianMultiPathGenerator(
        process, [0, 0.5, 1, 1.5, 2], ql.GaussianRandomSequenceGenerator(uniform)
    )

    def paid(path):
        assets = [path[i] for i in range(3)]
        for date in (1, 2, 3, 4):
            worst = min(asset[date] for asset in assets)
            if worst >= 102:
                return (100 + 9 * date / 2) * math.exp(-0.05 * date / 2)
        return (worst if worst < 70 else 100) * math.exp(-0.1)

    values = np.array([paid(paths.next().value()) for _ in range(50_000)])
    tolerance = 4 * values.std() / len(values) ** 0.5
    assert simulate(product, params)[0].item() == pytest.approx(values.mean(), abs=tolerance)
