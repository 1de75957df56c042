"""Trades under our models in QuantLib's terms. Arguments are named as our parameters are.

QuantLib counts whole days, so an equity trade's time is rescaled to make its maturity one year.
"""

import math

import numpy as np
import QuantLib as ql

from lrv_lightning.models import HullWhite
from scripts.shared import quantlib
from scripts.shared.quantlib import DAYS, TODAY, YEAR


def heston_call(spot, maturity, strike, rate, dividend, v0, kappa, theta, vol_of_vol, rho):
    model = (x * maturity for x in (v0, kappa, theta, vol_of_vol))
    asset = spot * math.exp(-dividend * maturity)
    return quantlib.heston_call(asset, 1, rate * maturity, *model, rho, strike)


def bermudan_put(size, kind, spot, maturity, strike, rate, dividend, vol):
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), _equally_spaced(12))
    process = _asset(spot, maturity, rate, dividend, vol)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, size, 2 * size))
    return option.NPV()


def max_call(size, **p):
    option = ql.BasketOption(_best_of(p["strike"]), _equally_spaced(9))
    option.setPricingEngine(
        ql.Fd2dBlackScholesVanillaEngine(*_two(p), p["rho12"], 2 * size, 2 * size, size)
    )
    return option.NPV()


def max_call_noise(paths, **p):
    """Returns the standard error of least-squares Monte Carlo, which exercises on each step."""
    option = ql.BasketOption(_best_of(p["strike"]), ql.AmericanExercise(TODAY, TODAY + YEAR))
    process = ql.StochasticProcessArray(_two(p), [[1, p["rho12"]], [p["rho12"], 1]])
    options = {"timeSteps": 9, "antitheticVariate": True, "requiredSamples": paths, "seed": 1}
    option.setPricingEngine(ql.MCAmericanBasketEngine(process, "pseudorandom", **options))
    option.NPV()
    return option.errorEstimate()


def swaption(strike, mean_reversion, vol, **zeros):
    swap, curve = _swap(1, 3, strike, zeros)
    option = ql.Swaption(swap, quantlib.exercise(3))
    option.setPricingEngine(ql.JamshidianSwaptionEngine(ql.HullWhite(curve, mean_reversion, vol)))
    return option.NPV()


def bermudan_swaption(size, side, maturity, strike, mean_reversion, vol, **zeros):
    """A `size` of None integrates over the state, in place of a tree of so many steps."""
    swap, curve = _swap(side, 1, strike, zeros)
    option = ql.Swaption(swap, ql.BermudanExercise([TODAY + YEAR * x for x in range(1, 6)]))
    if size is None:
        quotes = ([ql.QuoteHandle(ql.SimpleQuote(x))] for x in (vol, mean_reversion))
        engine = ql.Gaussian1dSwaptionEngine(ql.Gsr(curve, [], *quotes, 7), 256)
    else:
        engine = ql.TreeSwaptionEngine(ql.HullWhite(curve, mean_reversion, vol), size)
    option.setPricingEngine(engine)
    return option.NPV()


def _swap(side, first_year, strike, zeros):
    """Its curve has our discount factors on the whole years, where all of its flows lie."""
    years = np.arange(8)
    factors = np.exp(-years * np.interp(years, HullWhite().tenors, list(zeros.values())))
    dates = [TODAY + YEAR * int(x) for x in years]
    curve = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, factors.tolist(), DAYS))
    terms = ql.USDCurrency(), ql.NullCalendar(), ql.Unadjusted, False, DAYS, curve
    index = ql.IborIndex("year", ql.Period(YEAR, ql.Days), 0, *terms)
    schedule = ql.Schedule(dates[first_year:7])
    kind = ql.Swap.Payer if side > 0 else ql.Swap.Receiver
    legs = schedule, strike, DAYS, schedule, index, 0, DAYS
    return ql.VanillaSwap(kind, 100, *legs), curve


def _asset(spot, maturity, rate, dividend, vol):
    return quantlib.black_scholes(spot, rate * maturity, dividend * maturity, vol * maturity**0.5)


def _two(p):
    return [
        _asset(p[f"spot{i}"], p["maturity"], p["rate"], p[f"dividend{i}"], p[f"vol{i}"])
        for i in "12"
    ]


def _best_of(strike):
    return ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, strike))


def _equally_spaced(count):
    return ql.BermudanExercise([TODAY + YEAR * i // count for i in range(1, count + 1)])
