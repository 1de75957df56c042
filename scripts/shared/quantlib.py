"""Our contracts in QuantLib's terms, for the tests and the benchmarks."""

import math
from itertools import combinations

import QuantLib as ql

from lrv_lightning.domain import Parameters

TODAY, DAYS, YEAR = ql.Date(2, 1, 2025), ql.Actual360(), 360
ql.Settings.instance().evaluationDate = TODAY


def exercise(years: float) -> ql.Exercise:
    return ql.EuropeanExercise(TODAY + round(YEAR * years))


def curve(rate: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def black_scholes(spot: float, rate: float, dividend: float, vol: float) -> ql.StochasticProcess1D:
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)
    )
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(quote, curve(dividend), curve(rate), surface)


def european_call(spot: float, maturity: float, rate: float, vol: float, strike: float) -> float:
    discount = math.exp(-rate * maturity)
    return ql.blackFormula(ql.Option.Call, strike, spot / discount, vol * maturity**0.5, discount)


def heston_call(spot: float, maturity: float, rate: float, *model_then_strike: float) -> float:
    *model, strike = model_then_strike
    process = ql.HestonProcess(curve(rate), curve(0), ql.QuoteHandle(ql.SimpleQuote(spot)), *model)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), exercise(maturity))
    option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
    return option.NPV()


def _assets(p: Parameters) -> list[ql.StochasticProcess1D]:
    columns = zip(p.spot.tolist(), p.dividend.tolist(), p.vol.tolist(), strict=True)
    return [black_scholes(spot, float(p.rate), dividend, vol) for spot, dividend, vol in columns]


def basket_process(p: Parameters) -> ql.StochasticProcessArray:
    size = len(p.spot)
    matrix = [[1.0] * size for _ in range(size)]
    for (i, j), rho in zip(combinations(range(size), 2), p.rho.tolist(), strict=True):
        matrix[i][j] = matrix[j][i] = rho
    return ql.StochasticProcessArray(_assets(p), matrix)


def basket_put(p: Parameters, samples: int | None, sobol: bool = False) -> tuple[float, float]:
    """The worst-of put and its standard error: by simulation, or for two assets by Stulz."""
    payoff = ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, float(p.strike)))
    option = ql.BasketOption(payoff, exercise(float(p.maturity)))
    if samples is None:
        option.setPricingEngine(ql.StulzEngine(*_assets(p), float(p.rho12)))
        return option.NPV(), 0
    source = "lowdiscrepancy" if sobol else "pseudorandom"
    option.setPricingEngine(
        ql.MCEuropeanBasketEngine(basket_process(p), source, 1, requiredSamples=samples, seed=1)
    )
    return option.NPV(), 0 if sobol else option.errorEstimate()
