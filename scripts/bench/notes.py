"""Notes over their whole life, against Sobol points at equal error, and as their dates multiply."""

from functools import partial

from lrv_lightning.domain import seeds
from lrv_lightning.reports import text
from scripts.bench import fine_sobol
from scripts.bench.shared import FOLDER, Run, race, run
from scripts.shared import markdown

_CASES = {
    "step-down, surface": ("examples/step_down.yaml", "surface"),
    "step-down, local vol": ("examples/step_down.yaml", "local_vol"),
    "step-down, daily barrier, Black-Scholes": (
        "scripts/bench/daily_step_down.yaml",
        "black_scholes",
    ),
    "issuer's call, daily barrier, Black-Scholes": ("examples/callable.yaml", "black_scholes"),
}
# The same small run on any number of dates, so that its time shows how the work grows.
_BRIEF = "M=256", "steps=40", "test_size=32", "measure_greeks=false", "problem.time_steps=1"
_ONE_DIRECTION = "proposal=cloud", "proposal.rule=moments", "proposal.directions=1"


def on_three_assets(terms: object, model: str, *overrides: str) -> Run:
    return run("note", f"problem.terms={terms}", f"model={model}", "model.assets=3", *overrides)


def monthly(dates: int, *overrides: str) -> Run:
    sheet = FOLDER / f"monthly_{dates}.yaml"
    sheet.parent.mkdir(parents=True, exist_ok=True)
    sheet.write_text(
        f"dates: [{', '.join(f'{month + 1}m' for month in range(dates))}]\n"
        "coupon: 0.75\ncoupon_barrier: 70\nmemory: true\ntrigger: 100\nbarrier: 60\n"
    )
    return on_three_assets(sheet, "local_vol", *overrides)


def report() -> str:
    runs = {title: on_three_assets(*case) for title, case in _CASES.items()}
    speeds = [[title, *fine_sobol.columns(found)] for title, found in runs.items()]
    runs["five years of monthly dates, local vol"] = monthly(60)
    summaries = (
        f"{title}, in {found.seconds:.0f} s and {found.peak:.1f} GB:\n\n"
        f"```text\n{text.run_summary(found.pricer.metrics)}\n```\n\n"
        for title, found in runs.items()
    )
    return (
        f"Each is on three assets, in the default box. {fine_sobol.METHOD}\n\n"
        + markdown.table(["", *fine_sobol.HEADERS], speeds)
        + f"\n{''.join(summaries)}Monthly dates, with {' '.join(_BRIEF + _ONE_DIRECTION)}:\n\n"
        + markdown.table(
            ["dates", "run, s", "peak GB", "µs a price"], [_growth(x) for x in (12, 120)]
        )
    )


def _growth(dates: int) -> list[str]:
    found = monthly(dates, *_BRIEF, *_ONE_DIRECTION)
    engine = found.pricer._engine
    book = engine.draws(256, seeds.generator("bench"))
    (seconds,) = race([partial(engine.greeks.values, book)], 3)
    return list(map(markdown.figure, (dates, found.seconds, found.peak, 1e6 * seconds / len(book))))
