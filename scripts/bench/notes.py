"""Three notes over their whole life, against Sobol points at equal error."""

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
_GREEKS = ("d_spot1", "d2_spot1", "d_vol1")


def report() -> str:
    speeds, errors = [], []
    for title, (terms, model) in _CASES.items():
        found = run("note", f"problem.terms={terms}", f"model={model}", *_THREE)
        metrics, gap = found.pricer.metrics, found.pricer.metrics.exercise_gap
        sizes = metrics.greek_reference.sizes
        speeds.append([title, *fine_sobol.columns(found)])
        figures = metrics.reference.error, metrics.edge_errors.l2, metrics.hard_errors.l2
        shares = (f"{metrics.greek_errors[name].l2 / sizes[name]:.0%}" for name in _GREEKS)
        errors.append(
            [title, *map(markdown.error, figures), markdown.error(gap.mean) if gap else "", *shares]
        )
    headers = ["", "reference's error", "edge L2", "near a date and a level", "mean gap"]
    return (
        f"Each is on three assets with spots 66..120, over its whole life. {fine_sobol.METHOD}\n\n"
        + markdown.table(["", *fine_sobol.HEADERS], speeds)
        + "\nThe first asset's Greeks have relative errors, which count the days before a date.\n\n"
        + markdown.table([*headers, "delta", "gamma", "vega"], errors)
    )
