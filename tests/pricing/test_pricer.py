import math
import multiprocessing
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import lrv_lightning
from lrv_lightning import LrvError, OutsideBoxWarning
from lrv_lightning.problems import BarrierPut, EuropeanCall, WorstOfPut
from tests.helpers import BASKET, CALL, by_differences, draw, fit, formula, rms, row

pytestmark = pytest.mark.filterwarnings("ignore::lrv_lightning.OutsideBoxWarning")


def test_every_container_gives_the_same_prices(call):
    params = draw(EuropeanCall(), 7).numpy()
    expected = call(params)
    frame = pd.DataFrame(params, columns=[" Spot", "MATURITY", "rate", "vol", "strike"])
    assert isinstance(expected, np.ndarray) and expected.shape == (7,)
    for given in (params.tolist(), np.asfortranarray(params), frame.iloc[:, ::-1].assign(id="x")):
        assert np.array_equal(call(given), expected)
    assert np.array_equal(call(frame.to_dict("list")), expected)
    assert np.array_equal(call(frame.iloc[3]), expected[3:4])
    assert call(torch.tensor(params).float()).dtype == torch.float32
    assert call(params[:0]).shape == (0,) and call.greeks(params[:0])["d2_spot"].shape == (0,)
    assert call(CALL | {"strike": [100, 100]}) == pytest.approx([10.4506] * 2, abs=2e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.ones((2, 4)), r"shape \(2, 4\), not \(n, 5\)"),
        (
            {"spot": 1, "maturity": 1, "rate": 0, "vola": 1, "strike": 1},
            "'vol'.*'vola'",
        ),
        (CALL | {"spot": [1, 2], "vol": [1, 2, 3]}, "one length"),
        (CALL | {"vol": "high"}, "vol 'high' is not a number"),
        (CALL | {"maturity": np.timedelta64(1, "D")}, "maturity .* is not a number"),
        (CALL | {"vol": [0.2, math.nan]}, "1 of 2.*Row 1 is invalid: vol is missing"),
        (CALL | {"vol": np.ma.array([0.2], mask=True)}, "vol is missing"),
        (CALL | {"maturity": -1}, "maturity is -1 and must not be negative"),
        (CALL | {"vol": 20}, r"vol 20 is not in 0.01..0.5.*20% as 0.2.*extrapolate=True"),
        (CALL | {"maturity": 365}, "years, not days"),
        (CALL | {"spot": 4500}, "spot 4500 is not in 90..110.*one unit"),
    ],
)
def test_no_price_is_an_error(call, given, message):
    for method in (call, call.greeks):
        with pytest.raises(LrvError, match=message):
            method(given)


def test_three_widths_are_the_limit_unless_extrapolating(call):
    assert np.isfinite(call(CALL | {"vol": 0.5 + 2.99 * 0.49}))
    with pytest.raises(LrvError):
        call(CALL | {"vol": 0.5 + 3.01 * 0.49})
    assert np.isfinite(call(CALL | {"vol": 20}, extrapolate=True))
    with pytest.raises(LrvError, match="overflows"):
        call(CALL | {"rate": 1e4}, extrapolate=True)


def test_rows_outside_warn_once_and_ends_in_float32_do_not(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(torch.tensor([[90, 0.01, 0.1, 0.01, 110]]))
        assert not caught
        call(CALL | {"vol": 0.6}), call(CALL | {"vol": 0.7})
    assert [warning.category for warning in caught] == [OutsideBoxWarning]


@pytest.mark.parametrize("scale", [45, 0.011])
def test_status_and_price_scale_with_the_money(call, scale):
    spots = np.array([100, 121, 83, 123, 400])
    scaled = CALL | {"spot": spots * scale, "strike": 100 * scale}
    statuses = call.status(scaled)
    assert statuses[:3] == ["ok"] * 3 and all(x.startswith("outside: spot") for x in statuses[3:])
    assert ["widths" in x for x in statuses[3:]] == [False, True]
    expected = call(CALL | {"spot": spots}, extrapolate=True) * scale
    assert call(scaled, extrapolate=True) == pytest.approx(expected, rel=1e-5)


def test_a_fixed_parameter_may_be_left_out_and_has_the_default_width():
    pricer = fit(EuropeanCall({"rate": [0.05, 0.05]}), 16, steps=2)
    without = {name: value for name, value in CALL.items() if name != "rate"}
    assert pricer(without) == pricer(CALL)
    near, far = pricer.status(CALL | {"rate": [0.6, 0.7]})
    assert near == "outside: rate 0.6 is not the fixed 0.05" and "widths" in far
    with pytest.raises(LrvError, match="nearest: 'rates'"):
        pricer(without | {"rates": 0.01})


def test_expiry_and_zero_vol(call):
    expired = CALL | {"maturity": 0, "spot": [90, 100, 107]}
    assert call(expired) == pytest.approx([0, 0, 7], abs=1e-5)
    greeks = call.greeks(expired)
    assert greeks["d_spot"] == pytest.approx([0, math.nan, 1], abs=1e-6, nan_ok=True)
    assert greeks["d_maturity"][2] == pytest.approx(0.05 * 100, rel=1e-3)
    assert greeks["d2_spot"][[0, 2]] == pytest.approx([0, 0], abs=1e-4)
    riskless = CALL | {"vol": 0}
    assert call(riskless) == pytest.approx(4.87706, abs=2e-5)
    greeks = call.greeks(riskless)
    assert (greeks["d_spot"], greeks["d_rate"]) == pytest.approx((1, 95.1229), rel=1e-5)


def test_perfect_and_impossible_correlations(worst_of):
    perfect = BASKET | {"rho12": 1, "rho13": 1, "rho23": 1}
    assert worst_of(perfect) == pytest.approx(5.5735, abs=1e-2)
    greeks = worst_of.greeks(perfect)
    assert np.isnan(greeks["d_vol1"])  # identical assets part on either side
    assert (greeks["d_rate"], greeks["d_strike"]) == pytest.approx((-41.8905, 0.418905), rel=2e-3)
    statuses = worst_of.status(BASKET | {"rho12": 0.9, "rho13": 0.9, "rho23": [0.9, -0.9]})
    assert statuses[0] == "ok" and statuses[1].startswith("invalid: the correlations")


def test_the_slope_in_a_perfect_correlation(worst_of):
    product, contract = WorstOfPut(), BASKET | {"rho12": 1, "vol2": 0.4}
    edge, inside = (formula(product, row(product, contract | {"rho12": x})) for x in (1, 1 - 1e-5))
    slack = 3 * worst_of.metrics.errors.l2 / 0.0038  # the one-sided bump: 0.2% of the box
    slope = (edge - inside).item() / 1e-5
    assert worst_of.greeks(contract)["d_rho12"] == pytest.approx(slope, abs=slack)


def test_a_spot_through_the_barrier_gives_the_plain_option():
    pricer = fit(BarrierPut, 256, steps=2, test_size=8)
    through = BASKET | {"spot1": 74, "barrier": 75}
    plain = through | {"barrier": 1e4}
    assert pricer(through) == pytest.approx(pricer(plain, extrapolate=True), rel=1e-5)
    greeks, expected = pricer.greeks(through), pricer.greeks(plain, extrapolate=True)
    for name in ("d_spot1", "d_vol2", "d_barrier", "d2_spot1", "d2_spot2"):
        assert greeks[name] == pytest.approx(expected[name], rel=1e-3, abs=1e-5)
    for edge in ({"maturity": 0}, {"vol1": 0, "vol2": 0, "vol3": 0}):
        assert all(np.isfinite(x).all() for x in pricer.greeks(through | edge).values())
    assert pricer(through | {"maturity": 0}) == pytest.approx(26 / 3, abs=1e-4)


def test_the_calls_greeks(call):
    greeks = {name: value.item() for name, value in call.greeks(CALL).items()}
    expected = {"d_spot": 0.636831, "d_maturity": 6.41403, "d_rate": 53.2325, "d_vol": 37.5240}
    assert greeks == pytest.approx(
        expected | {"d_strike": -0.532325, "d2_spot": 0.018762}, rel=3e-3
    )


def test_the_worst_of_greeks_against_the_formula(worst_of):
    product, reported = WorstOfPut(), worst_of.metrics.greek_errors
    params = draw(product, 1024)
    greeks = worst_of.greeks(params)
    for name, limit in {"d_spot1": 1.5e-3, "d_vol2": 0.1, "d2_spot3": 1e-3}.items():
        error = rms(greeks[name] - by_differences(product, params, name))
        assert error < limit and 0.5 < reported[name].l2 / error < 2


def test_a_tensor_result_is_differentiable_once(call):
    spot = torch.tensor([100.0, 4500], requires_grad=True)
    contracts = CALL | {"spot": spot, "strike": [100, 4500]}
    (delta,) = torch.autograd.grad(call(contracts).sum(), spot, create_graph=True)
    assert delta.tolist() == pytest.approx([0.636831] * 2, abs=2e-3)
    with pytest.raises(LrvError, match=r"pricer\.greeks"):
        delta.sum().backward()
    with torch.inference_mode():
        assert call.greeks(CALL)["d_spot"] == pytest.approx(0.636831, abs=2e-3)


def test_float64_and_the_torch_backend_price_the_same(call_run, call):
    params = row(EuropeanCall(), CALL)
    for options in ({"dtype": torch.float64}, {"backend": "torch"}):
        other = lrv_lightning.load(call_run, **options)
        assert other(params).item() == pytest.approx(call(params).item(), abs=2e-5)
        assert other.greeks(params)["d2_spot"].item() == pytest.approx(0.018762, rel=5e-3)


def test_threads_share_a_pricer(worst_of):
    books = draw(WorstOfPut(), 1600).numpy().reshape(8, 200, 15)

    def work(book):
        return worst_of(book), worst_of.greeks(book)["d_vol1"]

    with ThreadPoolExecutor(8) as pool:
        assert np.array_equal(list(pool.map(work, books)), list(map(work, books)))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pricer_runs_in_a_process_pool(worst_of, method):
    books = draw(WorstOfPut(), 10_000).numpy().reshape(2, -1, 15)
    expected = [worst_of(book) for book in books]
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert np.array_equal(pool.map_async(worst_of, books).get(120), expected)


def test_one_plain_contract_gets_the_same_answers_as_any_other(option_run):
    pricer = lrv_lightning.load(option_run)
    contract = CALL | {"kind": "put", "dividend": 0.0}
    in_a_table = pricer({name: [value] for name, value in contract.items()})
    row = [-1.0, *(float(contract[name]) for name in pricer.parameter_names[1:])]
    for given in (contract, row, np.array(row), np.array([row])):
        assert np.array_equal(pricer._engine.single(given), in_a_table)
    no_strike = {name: value for name, value in contract.items() if name != "strike"}
    others = [{"vol": -0.2}, {"vol": np.nan}, {"kind": 0}, {"kind": "x"}, {"barrier": 80}]
    for given in (no_strike, *(contract | change for change in others)):
        with pytest.raises(lrv_lightning.LrvError):
            pricer(given)
