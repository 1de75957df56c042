"""Three notes over their whole life, against Sobol points at equal error."""

from lrv_lightning.domain import seeds
from lrv_lightning.estimators import Mean
from lrv_lightning.estimators.point_sets import Design
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import greek_names
from lrv_lightning.greeks.reference import Simulation, denoised, root_mean_square
from lrv_lightning.pricing.engine import PointsEngine
from scripts.bench import fine_sobol
from scripts.bench.shared import run
from scripts.shared import markdown

_THREE = "model.assets=3", "problem.domain.spot=[66,120]"
_CASES = {
    "step-down, daily barrier, Black-Scholes": (
        "scripts/bench/daily_step_down.yaml",
        "black_scholes",
    ),
    "step-down, local vol": ("examples/step_down.yaml", "local_vol"),
    "issuer's call, daily barrier, Black-Scholes": ("examples/callable.yaml", "black_scholes"),
}
_CONTRACTS, _POINTS, _REPLICATES, _WEEK = 192, 1024, 4, 7 / 365
_DELTAS, _GAMMAS, _VEGAS = ([f"{x}{i}" for i in (1, 2, 3)] for x in ("d_spot", "d2_spot", "d_vol"))
_RATIO_FOR_SPOTS, _RATIO_FOR_VEGA = 32, 8  # a bump of a vol must walk the paths again


def report() -> str:
    speeds, errors = [], []
    for title, (terms, model) in _CASES.items():
        found = run("note", f"problem.terms={terms}", f"model={model}", *_THREE)
        metrics, gap = found.pricer.metrics, found.pricer.metrics.exercise_gap
        speeds.append([title, *fine_sobol.columns(found)])
        figures = metrics.reference.error, metrics.edge_errors.l2, metrics.hard_errors.l2
        shares = (f"{x:.1%}" for x in _errors_of_greeks(found.pricer._engine))
        errors.append(
            [title, *map(markdown.error, figures), markdown.error(gap.mean) if gap else "", *shares]
        )
    headers = ["", "reference's error", "edge L2", "near a date and a level", "mean gap"]
    return (
        f"Each is on three assets with spots 66..120, over its whole life. {fine_sobol.METHOD}\n\n"
        + markdown.table(["", *fine_sobol.HEADERS], speeds)
        + f"\nGreeks have relative L2 errors, on those of {_CONTRACTS} contracts that lie over a "
        "week before their next date. Each counts all three assets. "
        f"The reference is bumps of the true payoff on {_REPLICATES * _POINTS * _RATIO_FOR_SPOTS:,}"
        " points, or a quarter as many for vega, and its noise is taken out.\n\n"
        + markdown.table([*headers, "delta", "gamma", "vega"], errors)
    )


def _errors_of_greeks(engine: PointsEngine) -> list[float]:
    """Returns the relative errors of delta, gamma and vega, away from the dates."""
    note, names = engine.product, greek_names(engine.product)
    params = engine.draws(_CONTRACTS, seeds.generator("bench"))
    maturity = params[:, [note.domain.names.index("maturity")]]
    dates = maturity - params.new_tensor(note.sheet.years_before_the_end)
    params = params[~((dates > 0) & (dates < _WEEK)).any(1)]

    fine = Mean(note.true_product(), _POINTS, engine.estimator.backend)
    design = Design("sobol", "components")
    simulation = Simulation(fine, Kinks.of(engine.estimator), 1, design, _REPLICATES, params)
    of_spots = simulation.greeks(params, _DELTAS + _GAMMAS, _RATIO_FOR_SPOTS, "bench")
    of_vol = simulation.greeks(params, _VEGAS, _RATIO_FOR_VEGA, "bench")
    ours, errors = engine.greeks.table(params), []
    for group, truth in ((_DELTAS, of_spots), (_GAMMAS, of_spots), (_VEGAS, of_vol)):
        places = [names.index(name) for name in group]
        error, size, noise = (
            root_mean_square(x[:, 0, places])
            for x in (ours - truth.values, truth.values, truth.errors)
        )
        errors.append(denoised(error, noise) / denoised(size, noise))
    return errors
