"""What every model promises: martingales, an order of convergence, and the right limit."""

import itertools
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import QuantLib as ql
import torch
from scipy.optimize import brentq
from scipy.stats import norm
from torch.testing import assert_close

from examples.sabr import Sabr
from lrv_lightning import LrvError, PathProblem
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.estimators import Cloud, Mean
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.estimators.reference import SimulatedTruth
from lrv_lightning.models import BlackScholes, Heston, HullWhite, LocalVol, Model, Surface
from lrv_lightning.problems import Note
from scripts.bench.trades import Swaption
from scripts.shared import quantlib, quantlib_trades
from tests.helpers import draw, generator, rms, row, vanilla
from tests.path_payoffs import DownAndIn, Vanilla, by_name, each_row, ssvi_price

EQUITY = [BlackScholes(), BlackScholes(2, [0.5, 2]), LocalVol(), LocalVol(2), Heston(), Sabr()]
EQUITY += [Surface(), Surface(2)]
MARKET = {"spot": 100, "rate": 0.03, "dividend": 0.01, "maturity": 1, "strike": 95, "kind": 1}
SMILE = {"vol": 0.25, "long_vol": 0.2, "skew": -0.6, "eta": 0.9}
VARIANCE = {"v0": 0.04, "kappa": 2, "theta": 0.06, "vol_of_vol": 0.5, "rho": -0.7}


def mean(problem, params, points=2**13):
    """Returns each contract's expectation, and their root mean square standard error."""
    estimator, design = Mean(problem, points, Backend()), Design("sobol", "bridge")
    truth = SimulatedTruth(estimator, params, "tests", design=design, replicates=8)
    return truth.values[:, 0].numpy(), truth.error


def heston_price(kind, **p):
    call, t = quantlib_trades.heston_call(**p), p["maturity"]
    forward = p["spot"] * np.exp(-p["dividend"] * t) - p["strike"] * np.exp(-p["rate"] * t)
    return call if kind == 1 else call - forward


class Forward(PathProblem):
    box = {"maturity": (0.25, 1)}

    def dates(self, p):
        return p.maturity * torch.tensor([0.3, 1])

    def value(self, p, path):
        carried = path.spot[-1] / p.spot
        if isinstance(self.model, Surface):
            kept = torch.exp(self.model.integrated_dividend(p, p.maturity))
            return path.discount[-1] * (carried * kept).mean()
        if "dividend" in p:
            return path.discount[-1] * (carried * torch.exp(p.dividend * p.maturity)).mean()
        return carried  # SABR's spot is a forward


class Bonds(PathProblem):
    def dates(self, p):
        return [0.7, 2, 4.5]

    def value(self, p, path):
        """The second bond has matured by the last date, and is then worth 1."""
        bonds = path.discount[:, None] * path.bond([[6.0, 4.0]])
        return bonds[0, 0] + bonds[1, 1] + bonds[2].sum()


def curve(tenors, zeros):
    return lambda t: np.exp(-np.interp(t, tenors, zeros) * t)


def jamshidian(strike, mean_reversion, vol, **zeros):
    today, a = curve(HullWhite().tenors, list(zeros.values())), mean_reversion
    ends, flows = np.array([4, 5, 6]), strike + np.array([0, 0, 1])
    deviations = vol * (1 - np.exp(-a * (ends - 3))) / a * np.sqrt((1 - np.exp(-6 * a)) / (2 * a))
    forwards = today(ends) / today(3)
    z = brentq(
        lambda z: flows @ (forwards * np.exp(deviations * z - deviations**2 / 2)) - 1, -99, 99
    )
    return 100 * today(3) * (norm.cdf(z) - flows @ (forwards * norm.cdf(z - deviations)))


@pytest.mark.parametrize("model", EQUITY, ids=repr)
def test_a_discounted_asset_is_a_martingale(model):
    problem = Forward(model=model, domain={"quanto": 0} if model.calm else {}).finer()
    values, error = mean(problem, draw(problem, 8), 2**11)
    assert rms(values - 1) < 4 * error + 1e-5


@pytest.mark.parametrize("model", [HullWhite(), BlackScholes(tenors=[1, 5])], ids=repr)
def test_a_discounted_bond_is_a_martingale(model):
    problem = Bonds(model=model)
    params = draw(problem, 8)
    values, error = mean(problem, params)
    curves = [curve(model.tenors, x) for x in params[:, problem.domain.columns("zero")].numpy()]
    expected = np.array([2 * today(6) + today(4) + today(4.5) for today in curves])
    assert rms(values - expected) < 4 * error + 1e-6


@pytest.mark.parametrize(("model", "oracle"), [(LocalVol(), ssvi_price), (Heston(), heston_price)])
def test_the_scheme_converges_at_its_order_and_to_the_true_price(model, oracle):
    problem = Vanilla(model=model)
    params = draw(problem, 24)
    true = each_row(oracle, problem, params)
    few, many = (rms(mean(problem.with_time_steps(n), params)[0] - true) for n in (3, 6))
    assert model.order - 0.7 < np.log2(few / many) < model.order + 0.5
    values, error = mean(problem.finer(), params)
    assert rms(values - true) < 3 * error + 0.003


def test_the_cubic_serves_priced_steps_and_never_the_fine_grid():
    problem = Vanilla(model=LocalVol(cubic=True), time_steps=48)
    params = draw(problem, 24)
    true = each_row(ssvi_price, problem, params)
    fine, error = mean(problem.finer(), params)
    assert rms(fine - true) < 3 * error + 0.003
    assert rms(fine - true) < rms(mean(problem.looped(), params)[0] - true) < 0.01 * rms(true)


def test_black_scholes_and_hull_white_are_exact_in_one_step():
    problem = Vanilla(domain={"dividend": 0})
    params = draw(problem, 8)
    expected = each_row(lambda dividend, **x: vanilla(**x), problem, params)
    assert problem.finer() is problem and rms(mean(problem, params)[0] - expected) < 2e-3
    problem = Swaption(model=HullWhite())
    params = draw(problem, 8)
    values, error = mean(problem, params)
    assert rms(values - each_row(jamshidian, problem, params)) < 4 * error + 2e-5


def test_sabr_agrees_with_quantlibs_grid():
    problem = Vanilla(model=Sabr(), domain={"maturity": (0.25, 1)}).finer()
    numbers = MARKET | {"vol": 0.25, "beta": 0.6, "nu": 0.5, "rho": -0.5}
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 95), quantlib.exercise(1))
    sabr = 100, 0.25 * 100**0.4, 0.6, 0.5, -0.5
    option.setPricingEngine(ql.FdSabrVanillaEngine(*sabr, quantlib.curve(0.03), 50, 400, 50))
    (value,), error = mean(problem, row(problem, numbers))
    assert value == pytest.approx(option.NPV(), abs=4 * error + 0.005)


FORWARD_VALUE = 100 * np.exp(-0.01) - 95 * np.exp(-0.03)
FLAT = vanilla(1, 100 * np.exp(-0.01), 95, 1, 0.03, 0.2)
FELLER = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "vol_of_vol": 1, "rho": -0.9}
NEGATIVE = SMILE | {"rate": -0.02}


@pytest.mark.parametrize(
    ("model", "cases"),
    [
        (BlackScholes(), [({"vol": 0}, FORWARD_VALUE), ({"vol": 0.2, "maturity": 0}, 5)]),
        (
            LocalVol(),
            [
                (SMILE | {"vol": 0, "long_vol": 0}, FORWARD_VALUE),
                (SMILE | {"vol": 0.2, "eta": 0}, FLAT),
                (SMILE | {"maturity": 0}, 5),
                (NEGATIVE, ssvi_price(**MARKET | NEGATIVE)),
            ],
        ),
        (
            Heston(),
            [
                (VARIANCE | {"v0": 0, "theta": 0}, FORWARD_VALUE),
                (VARIANCE | {"theta": 0.04, "vol_of_vol": 0}, FLAT),
                (VARIANCE | {"kappa": 0}, heston_price(**MARKET | VARIANCE | {"kappa": 1e-6})),
                (VARIANCE | {"maturity": 0}, 5),
                (FELLER, heston_price(**MARKET | FELLER)),
            ],
        ),
    ],
)
def test_values_stay_right_at_the_ends_of_the_parameters(model, cases):
    problem = Vanilla(model=model).finer()
    params = torch.cat([row(problem, MARKET | numbers) for numbers, _ in cases])
    values, error = mean(problem, params, 2**15)
    assert values == pytest.approx([x for _, x in cases], abs=6 * error + 0.003)


def test_hull_white_with_no_mean_reversion_no_vol_and_negative_rates():
    problem = Swaption(model=HullWhite())
    zeros = {f"zero{i}": -0.01 + 0.001 * i for i in range(1, 9)}
    usual = {"strike": -0.005, "mean_reversion": 0, "vol": 0.01, **zeros}
    values, _ = mean(problem, torch.cat([row(problem, usual), row(problem, usual | {"vol": 0})]))
    today = curve(HullWhite().tenors, list(zeros.values()))
    swap = today(3) - today(6) + 0.005 * (today(4) + today(5) + today(6))
    expected = [jamshidian(**usual | {"mean_reversion": 1e-7}), 100 * swap]
    assert values == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(
    "model", [BlackScholes(2), LocalVol(), Heston(), Sabr(), Surface(2)], ids=repr
)
@pytest.mark.parametrize("kind", [Forward, DownAndIn])
def test_the_loop_gives_what_eager_pytorch_gives(kind, model):
    problem = kind(model=model, domain={"maturity": (0.05, 0.15)})
    problem = problem.finer() if problem.has_finer else problem.with_time_steps(1)
    params = draw(problem, 6)
    samples = 2 * torch.randn(16, *problem.noise_shape, generator=generator())
    looped, eager = (
        Mean(problem, 16, Backend(x)).compiled.bind(samples) for x in ("fused", "torch")
    )
    assert_close(looped(params), eager(params), rtol=1e-4, atol=1e-4)


def test_daily_closes_agree_with_numpy_and_the_bridge_comes_near():
    problem = DownAndIn(model=BlackScholes())
    days, rng = np.array([21, 63]), np.random.default_rng(0)
    numbers = MARKET | {"spot": 90, "vol": 0.35, "strike": 100, "barrier": 82}
    params = torch.cat([row(problem, numbers | {"maturity": n / 252}) for n in days])
    steps = (0.02 - 0.35**2 / 2) / 252 + 0.35 / 252**0.5 * rng.standard_normal((200_000, 63))
    closes = 90 * np.exp(steps.cumsum(1))
    pays = [np.maximum(100 - closes[:, n - 1], 0) * (closes[:, :n].min(1) < 82) for n in days]
    expected = np.exp(-0.03 * days / 252) * np.mean(pays, 1)
    noise = np.std(pays, 1).max() / 200_000**0.5
    assert problem.noise_shape == (2, 2) and problem.finer().noise_shape == (64, 1)
    assert mean(problem.finer(), params)[0] == pytest.approx(expected, abs=4 * noise)
    assert mean(problem, params)[0] == pytest.approx(expected, rel=0.02)


class ThirtyYears(DownAndIn):
    box = DownAndIn.box | {"maturity": (29, 30)}


def test_the_steps_of_a_long_path_need_no_stack():
    problem = ThirtyYears(model=LocalVol(assets=3)).finer()
    estimator, params = Mean(problem, 16, Backend()), draw(problem, 1)
    points = torch.randn(estimator.layout.shape, generator=generator("long path"))
    price = estimator.compiled.bind(points)
    expected, usual = price(params), threading.stack_size(1 << 18)
    try:
        with ThreadPoolExecutor(1) as thread:
            assert thread.submit(price, params).result().equal(expected)
    finally:
        threading.stack_size(usual)
    assert problem.noise_shape[0] > 7500 and 0 < expected < 110


class StaysWithin(DownAndIn):
    """It pays 1 if no close passes the barrier: from above, or for a negative strike below."""

    box = DownAndIn.box | {"strike": (-1, 1)}

    def dates(self, p):
        return p.maturity[None]

    def value(self, p, path):
        stays = torch.where(p.strike > 0, path.low[-1] >= p.barrier, path.high[-1] <= p.barrier)
        return stays.float()


# Under local vol with no smile the law is that of Black and Scholes, but a leg has several steps.
@pytest.mark.parametrize(
    ("model", "steps", "flat"),
    [(BlackScholes(), None, {}), (LocalVol(), 5, {"long_vol": 0.2, "skew": 0, "eta": 0})],
    ids=["one step", "five steps"],
)
def test_the_chance_of_a_hit_is_that_of_the_closes_that_are_left(model, steps, flat):
    problem = StaysWithin(model=model, time_steps=steps)
    rng, params, expected = np.random.default_rng(0), [], []
    for days in (0.5, 1.2, 1.3, 2.2, 2.3, 3.2, 5.3, 19.75, 21.2):
        closes = math.ceil(days - 0.25)  # they are counted back from the date
        gaps = np.array([days - closes + 1] + [1] * (closes - 1)) / 252
        returns = (0.2 * np.sqrt(gaps) * rng.standard_normal((400_000, closes))).cumsum(1)
        for spot, side in itertools.product((79, 80, 80.5, 81, 83), (1, -1)):
            market = {"spot": spot, "rate": 0.02, "dividend": 0, "vol": 0.2} | flat
            params.append(
                row(problem, market | {"maturity": days / 252, "strike": side, "barrier": 80})
            )
            expected.append(((side * returns).min(1) >= side * math.log(80 / spot)).mean())
    priced, _ = mean(problem.looped(), torch.cat(params))
    fine, _ = mean(problem.finer(), torch.cat(params))
    assert priced == pytest.approx(expected, abs=0.015)
    assert fine == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("model", [BlackScholes(2), LocalVol(), Sabr()], ids=repr)
def test_bumps_of_the_payoff_alone_share_their_paths_and_keep_their_prices(model):
    problem = DownAndIn(model=model).finer()
    estimator, names = Mean(problem, 300, Backend()), problem.domain.names
    cheap = {names[i] for i in estimator.kernels[0].payoff_columns}
    assert {"strike", "barrier"} <= cheap and not cheap & {"maturity", "vol", "vol1"}
    params = draw(problem, 3).repeat(4, 1)
    params[:, names.index("strike")] += torch.arange(12)
    params[-2:, names.index("maturity")] *= 0.9
    samples = torch.randn(estimator.layout.shape, generator=generator())
    shared, plain = estimator.compiled.bind_for_bumps(samples), estimator.compiled.bind(samples)
    assert_close(shared(params), plain(params), rtol=1e-5, atol=1e-6)


def test_three_assets_on_504_dates_stay_fused():
    class Daily(DownAndIn):
        def dates(self, p):
            return torch.arange(1, 505) / 252

        def value(self, p, path):
            return path.spot[-1].mean() * (path.spot.amin() > 0)

    problem = Daily(model=BlackScholes(3))
    params, estimator = draw(problem, 4), Mean(problem, 1, Backend("fused"))
    named = by_name(problem, params)
    medians = [
        named[f"spot{i}"]
        * np.exp(2 * (named["rate"] - named[f"dividend{i}"]) - named[f"vol{i}"] ** 2)
        for i in (1, 2, 3)
    ]
    values = estimator.compiled.bind(torch.zeros(1, 504, 3))(params)[:, 0]
    assert values.numpy() == pytest.approx(np.mean(medians, 0), rel=1e-4)


class Falling(Vanilla):
    def dates(self, p):
        return torch.stack([torch.ones_like(p.maturity), p.maturity])


class Doubled(Vanilla):
    def dates(self, p):
        return [0.5, 0.5, 1]


class Scalar(Model):
    box = {"spot": (90, 110), "rate": (0, 0.05)}

    def start(self, p):
        return p.spot

    def step(self, p, state, time, dt, w):
        return state + w


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (Falling, "dates must rise"),
        (Doubled, "dates must rise"),
        (lambda: Vanilla(LocalVol(), {"eta": (0.5, 3)}), "local variance is negative"),
        (lambda: Vanilla(HullWhite()), "hull_white has no spot"),
        (lambda: Vanilla(Heston(), {"vol": (0.1, 0.2)}), "unknown parameter 'vol'"),
        (lambda: Vanilla(LocalVol), "with its parentheses"),
        (lambda: Vanilla(Scalar()), "return a vector"),
        (lambda: Vanilla(time_steps=0), "time_steps=0"),
        (lambda: HullWhite(tenors=[2, 1]), "rising years"),
        (lambda: draw(Forward(BlackScholes(3), {"rho": -0.9}), 1), "valid .* matrix"),
    ],
)
def test_a_mistake_is_named(build, words):
    with pytest.raises(LrvError, match=words):
        build()


@pytest.mark.parametrize("rule", ["moments", "pieces"])
def test_a_wide_cloud_far_out_has_a_mean_though_its_tangents_explode(rule):
    terms = {"dates": [0.5, 1, 1.5, 2], "barrier": 60}
    note = Note(LocalVol(cubic=True), {"eta": (1, 1.1)}, time_steps=1, **terms)
    cloud = Cloud(note, 1, Backend(), basis=[[0.1**0.5] * 10], rule=rule)
    samples = 4 * torch.randn(2048, 11, generator=generator("far clouds"))
    samples[:, -1] = 2
    means = cloud.kernels[0].outputs_of(draw(note, 64), samples)
    assert means.isfinite().all()
    if rule == "pieces":  # at worst, a spot below the cap grows by the widest exponential's mean
        assert means.max() < 100 * np.exp(2**2 / 2)
