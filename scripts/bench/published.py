"""Trades with early exercise beside their published values."""

from collections.abc import Mapping
from typing import NamedTuple

from scripts.bench.exercise import MAX_CALL, PUT, domain_overrides
from scripts.bench.shared import run
from scripts.shared import markdown

_HEADERS = ["Trade", "Source", "Values", "Largest difference", "Reported L2", "Mean gap"]
_BECKER = "Becker, Cheridito and Jentzen (arXiv 1804.05394), Table {}"
_HESTON_PUT = ["kind=put", "spot=[78,122]", "maturity=[0.2,0.3]", "rate=[0.08,0.12]", "dividend=0"]
_HESTON_PUT += ["v0=[0.05,0.08]", "kappa=[4,6]", "theta=[0.14,0.18]", "vol_of_vol=[0.8,1]"]
_HESTON_PUT += ["rho=[0,0.2]"]
_SPOTS_ALONE = ["kind=call", "maturity=3", "rate=0.05", "dividend=0.1", "vol=0.2", "rho=0"]


class Case(NamedTuple):
    title: str
    source: str
    arguments: list[str]  # of the run
    terms: Mapping[str, object]  # that all its contracts share
    values: Mapping[float, float]  # by spot


def _put(vol: float, values: list[float]) -> Case:
    return Case(
        f"Puts on 50 dates, strike 40, vol {vol}",
        "Longstaff and Schwartz (2001), Table 1",
        ["bermudan_option", "problem.exercise_dates=50", *domain_overrides(PUT)],
        {"kind": "put", "strike": 40, "maturity": 1, "rate": 0.06, "dividend": 0, "vol": vol},
        dict(zip(range(36, 45, 2), values, strict=True)),
    )


def _heston_put(values: list[float]) -> Case:
    model = {"v0": 0.0625, "kappa": 5, "theta": 0.16, "vol_of_vol": 0.9, "rho": 0.1}
    arguments = ["bermudan_option", "model=heston", "problem.exercise_dates=10"]
    return Case(
        "Heston puts on 10 dates, strike 10",
        "Derived from Fang and Oosterlee (2011), Table 4",
        [*arguments, *domain_overrides(_HESTON_PUT)],
        {"kind": "put", "strike": 10, "maturity": 0.25, "rate": 0.1, "dividend": 0, **model},
        dict(zip(range(8, 13), values, strict=True)),
    )


def _max_call(assets: int, values: list[float], box: list[str] = MAX_CALL) -> Case:
    model = ["model=black_scholes", f"model.assets={assets}", "problem.exercise_dates=9"]
    market = {"rate": 0.05, "dividend": 0.1, "vol": 0.2, "rho": 0}
    return Case(
        f"Max-calls on {assets} assets" + ("" if box is MAX_CALL else ", in a box of spots alone"),
        _BECKER.format(1),
        ["bermudan_option", *model, *domain_overrides(box)],
        {"kind": "call", "strike": 100, "maturity": 3, **market},
        dict(zip((90, 100, 110), values, strict=True)),
    )


def _callable_note(name: str, assets: int, value: float) -> Case:
    return Case(
        f"An issuer's call on {assets} assets and 252 closes",
        _BECKER.format(3),
        [f"scripts.bench.trades.{name}"],
        {"vol": 0.2, "rho": 0.6},
        {100: value},
    )


CASES = [
    _put(0.2, [4.478, 3.250, 2.314, 1.617, 1.110]),
    _put(0.4, [7.101, 6.148, 5.312, 4.582, 3.948]),
    _heston_put([1.982, 1.102831, 0.51718, 0.212367, 0.081526]),
    _max_call(2, [8.074, 13.899, 21.349]),
    _max_call(3, [11.287, 18.690, 27.573]),
    _max_call(5, [16.644, 26.159, 36.772]),
    _max_call(5, [16.644, 26.159, 36.772], _SPOTS_ALONE),
    _callable_note("CallableOnThree", 3, 96.933),
    _callable_note("CallableOnTwo", 2, 98.243),
]


def report() -> str:
    return (
        "Each run covers a box at the default M and steps, and a difference includes the "
        "rule's loss. The reported error and the gap are over that box, whose strike is 100.\n\n"
        + markdown.table(_HEADERS, map(row, CASES))
    )


def row(case: Case) -> list[str]:
    found = run(*case.arguments, "measure_greeks=false")
    metrics = found.pricer.metrics
    differences = [
        abs(found.pricer({**case.terms, "spot": spot}).item() - value)
        for spot, value in case.values.items()
    ]
    errors = map(markdown.error, (max(differences), metrics.errors.l2, metrics.exercise_gap.mean))
    return [case.title, case.source, str(len(differences)), *errors]
