"""The errors of each problem's default run."""

from lrv_lightning.reports.text import first_with_a_gamma
from scripts.bench.shared import run
from scripts.shared import markdown

_RUNS = """european_option
    asian_option
    phoenix
    worst_of_put
    asian_call
    heston_call
    autocallable
    european_call proposal=cloud M=64
    european_call proposal=weighted
    worst_of_put problem.assets=10 M=1024
    ornstein_uhlenbeck proposal=euler init=random
    ornstein_uhlenbeck proposal=mlmc init=random
    semilinear_heat init=random
    semilinear_black_scholes init=random"""
_HEADERS = ["`problem=`", "L2", "max", "edge L2", "edge max", "Sobol L2", "Monte Carlo L2"]
_HEADERS += ["reference's error", "delta L2", "gamma L2", "loop, s", "whole run, s"]


def report() -> str:
    return (
        "Each row is `python -m lrv_lightning problem=...`. Edges are faces and corners of the "
        "box. Sobol is the best untrained set of equal cost. Errors against a formula are over "
        "16,384 contracts, and the others over 1,024. Delta and gamma are the first spot's.\n\n"
        + markdown.table(_HEADERS, (_row(*line.split()) for line in _RUNS.splitlines()))
    )


def _row(*arguments: str) -> list[str]:
    done = run(*arguments)
    found, greeks = done.pricer.metrics, done.pricer.metrics.greek_errors
    errors = [found.errors.l2, found.errors.linf, found.edge_errors.l2, found.edge_errors.linf]
    errors += [found.baselines[name].l2 for name in ("sobol", "mc")]
    own = markdown.error(found.reference.error) if found.reference.error else "formula"
    spot = first_with_a_gamma(found)
    risk = [markdown.error(greeks[f"{x}_{spot}"].l2) if spot else "" for x in ("d", "d2")]
    times = f"{found.train_seconds:.0f}", f"{done.seconds:.0f}"
    return [f"`{' '.join(arguments)}`", *map(markdown.error, errors), own, *risk, *times]
