"""Results as words and plain tables."""

import math
from collections.abc import Sequence

from lrv_lightning.core.metrics import Errors, GreekReference, Metrics, Search, Trial, figure
from lrv_lightning.reports.sweep import Job, labels

LEARNED = "learned points"
EDGES = "learned points, on the edges"
INITIAL = "before training"
HARD = "learned points, near a date and a level"
ORDINARY = "learned points, on ordinary markets"
BASELINES = {
    "sobol": "best untrained Sobol",
    "mc": "plain Monte Carlo",
    "antithetic_mc": "antithetic Monte Carlo",
    "plain_sobol": "plain Sobol",
    "antithetic_sobol": "antithetic Sobol",
    "network": "GELU network",
}
SWEEP_HEADERS = ("job", "run", "M", "L2", "max", "Sobol L2", "MC L2", "gain", "tests", "seconds")


def table(rows: Sequence[Sequence[str]], words: int = 1) -> str:
    """The first `words` columns are aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = [
        [x.ljust(widths[i]) if i < words else x.rjust(widths[i]) for i, x in enumerate(row)]
        for row in rows
    ]
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def error_rows(metrics: Metrics) -> list[tuple[str, Errors]]:
    rows = {
        LEARNED: metrics.errors,
        EDGES: metrics.edge_errors,
        HARD: metrics.hard_errors,
        ORDINARY: metrics.ordinary_errors,
        INITIAL: metrics.initial_errors,
    }
    rows |= {label: metrics.baselines.get(name) for name, label in BASELINES.items()}
    return [(label, errors) for label, errors in rows.items() if errors]


def gain(metrics: Metrics) -> float:
    """Returns the best untrained L2 error over the learned one."""
    return (metrics.baselines["sobol"].l2 + 1e-300) / (metrics.errors.l2 + 1e-300)


def beats_sobol(metrics: Metrics) -> bool:
    """Says whether it wins by more than one scramble differs from the next."""
    return gain(metrics) >= 1.05


def is_disappointing(metrics: Metrics) -> bool:
    """A start that meets a tolerance, as exact pieces do, has left nothing to learn."""
    is_short = metrics.search.shortfall if metrics.search else metrics.kept_start
    return bool(is_short or metrics.kept_sobol) or not beats_sobol(metrics)


def search_verdict(search: Search) -> str:
    if search.shortfall:
        return f"The tolerance {search.tolerance:g} was not met: {search.shortfall}."
    return f"The tolerance {search.tolerance:g} is met, after {len(search.trials)} trials."


def trial_rows(trials: Sequence[Trial]) -> list[tuple[str, ...]]:
    rows = [
        (
            x.proposal,
            f"{x.M:,}",
            f"{x.steps:,}",
            f"{x.cost:,.0f}",
            f"{figure(x.l2)}",
            f"{x.seconds:.0f}",
        )
        for x in trials
    ]
    return [("Trial", "M", "steps", "cost of a price", "validation L2", "seconds"), *rows]


def verdict(metrics: Metrics) -> str:
    searched = f"{search_verdict(metrics.search)} " if metrics.search else ""
    return searched + _beside_sobol(metrics)


def choice_notes(metrics: Metrics) -> list[str]:
    if not metrics.proposal_trials:
        return []
    choice = metrics.settings["proposal"].get("rule", metrics.proposal)
    tried = ", ".join(
        f"{x.proposal} {figure(x.l2)} at {x.cost:,.0f}" for x in metrics.proposal_trials
    )
    chose = "made a short trial" if metrics.kept_sobol else f"chose {choice} in a short trial"
    return [f"proposal=auto {chose} (L2 error at the cost of a price: {tried})."]


def _beside_sobol(metrics: Metrics) -> str:
    if metrics.kept_sobol:
        return "The clouds were worse than as many untrained Sobol points, so those are kept."
    kept = ""
    if metrics.kept_start:
        kept = "Training made the points worse, so those of its start are kept. "
    if not beats_sobol(metrics):
        return f"{kept}Training did not beat the best untrained Sobol set of equal cost."
    return f"{kept}The L2 error is {gain(metrics):.1f} times below the best untrained Sobol set's."


def reference_notes(metrics: Metrics) -> list[str]:
    """Words what the errors were measured against, how sure they are, and any bias."""
    reference = metrics.reference
    own = f" Its own error is {figure(reference.error)}." if reference.error else ""
    notes = [f"Reference: {reference.description}.{own}"]
    if sure := metrics.certainty:
        notes.append(
            f"The L2 error lies between {figure(sure.low)} and {figure(sure.high)} (95%): it "
            f"rests on about {sure.effective_contracts:,.0f} of the contracts."
        )
    if reference.limits_errors:
        notes.append("The learned error is limited by the reference's: the true one may be lower.")
    if reference.scheme_bias is not None:
        is_counted = reference.kind == "exact" or reference.has_fine_grid
        counted = "count it" if is_counted else "leave it out"
        notes.append(
            f"Untrained, the scheme is biased by {figure(reference.scheme_bias)} (L2). "
            f"The errors here {counted}."
        )
    if reference.grid_bias is not None:
        notes.append(f"The fine grid has a bias of about {figure(reference.grid_bias)} left (L2).")
    return notes


def greek_rows(metrics: Metrics) -> list[tuple[str, ...]]:
    """Returns a header and rows, or nothing at all.

    A star marks a figure that its reference limits.
    """
    if not (metrics.greek_errors and (reference := metrics.greek_reference)):
        return []
    bumps = metrics.greek_bumps or {}
    rows = [
        (
            f"{name} *" if name in reference.limited else name,
            *(f"{figure(x)}" for x in dict(errors).values()),
            _interval(reference, name),
            f"{figure(reference.sizes[name])}",
            f"{figure(reference.errors[name])}",
            f"{bumps[name]:g}" if name in bumps else "none",
        )
        for name, errors in metrics.greek_errors.items()
    ]
    title = f"Error on {reference.test_size:,} unseen contracts"
    of_error, others = ("L1", "L2", "max", "L2 lies in"), ("its own L2", "reference's error")
    return [(title, *of_error, *others, "wide bump"), *rows]


def greek_notes(metrics: Metrics) -> list[str]:
    if not (reference := metrics.greek_reference):
        return [
            "The errors of the Greeks were not measured: train again, with measure_greeks=true."
        ]
    limited = "* The reference's own error is larger than this figure, so go by its interval."
    return [
        f"Reference of the Greeks: {reference.description}.",
        *([limited] if reference.limited else []),
        *_ordinary(metrics),
        *_roughness(metrics),
    ]


def _roughness(metrics: Metrics) -> list[str]:
    return [metrics.roughness] if metrics.roughness else []


def greek_accuracy(metrics: Metrics) -> str:
    rows = greek_rows(metrics)
    return "\n".join([table(rows), *greek_notes(metrics)] if rows else greek_notes(metrics))


def _interval(reference: GreekReference, name: str) -> str:
    ends = reference.intervals.get(name)
    return " to ".join(map(figure, ends)) if ends else ""


def first_with_a_gamma(metrics: Metrics) -> str | None:
    """Returns the first parameter whose gamma was measured, which is usually the first spot."""
    gammas = (name for name in metrics.greek_errors or {} if name.startswith("d2_"))
    return next((name.removeprefix("d2_") for name in gammas), None)


def _spot_greeks(metrics: Metrics) -> list[str]:
    """Words the first spot's delta and gamma in one line."""
    errors = metrics.greek_errors or {}
    reference = metrics.greek_reference
    spot = first_with_a_gamma(metrics)
    if reference and "theta" in errors:  # the Greeks of a market
        sizes = {x: y for x, y in reference.sizes.items() if y and "_" not in x}
        shares = ", ".join(f"{name} {errors[name].l2 / size:.1%}" for name, size in sizes.items())
        return [f"On ordinary markets, the L2 error of each Greek over its size is: {shares}."]
    if not (reference and f"d_{spot}" in errors):
        return []
    figures = (
        f"{name} {figure(errors[name].l2)}"
        + (f" ({_interval(reference, name)})" if name in reference.intervals else "")
        + (" (limited by its reference)" if name in reference.limited else "")
        for name in (f"d_{spot}", f"d2_{spot}")
    )
    return [
        f"L2 error of {', of '.join(figures)}. The report has every Greek.",
        *_ordinary(metrics),
    ]


def _ordinary(metrics: Metrics) -> list[str]:
    """Words the errors of the deltas and the gammas where most trades lie, against their size."""
    shares = []
    for title, order in (("delta", "d_"), ("gamma", "d2_")):
        greeks = [
            x for name, x in (metrics.ordinary_greeks or {}).items() if name.startswith(order)
        ]
        if size := math.hypot(*(x.size for x in greeks)):
            figures = zip(*((x.l2, *x.interval) for x in greeks), strict=True)
            l2, low, high = (math.hypot(*x) / size for x in figures)
            shares.append(f"{title} {l2:.1%} ({low:.1%} to {high:.1%})")
    where = "On ordinary markets, from a week before a date"
    return [f"{where}, the L2 error is: {', '.join(shares)}."] if shares else []


def error_table(metrics: Metrics) -> list[tuple[str, ...]]:
    rows = [(label, *(figure(x) for _, x in errors)) for label, errors in error_rows(metrics)]
    return [(f"Error on {metrics.test_size:,} unseen parameters", "L1", "L2", "max"), *rows]


def note_rows(metrics: Metrics) -> list[tuple[str, ...]]:
    """Returns a header and each note of a folder, the worst first, or nothing at all."""
    notes = (metrics.errors_by_value or {}).get("note", {}) if metrics.problem == "note" else {}
    ordered = sorted(notes.items(), key=lambda item: -item[1].l2)
    rows = [(name, *(figure(x) for _, x in errors)) for name, errors in ordered]
    return [("Error of each note", "L1", "L2", "max"), *rows] if rows else []


def run_summary(metrics: Metrics) -> str:
    """Returns what a run prints when it ends."""
    notes = note_rows(metrics)
    lines = [
        f"{metrics.problem} by {metrics.proposal}: M={metrics.M} {metrics.meaning_of_m}, "
        f"{metrics.evaluations:,} evaluations a price, trained in {metrics.train_seconds:.0f} s",
        table(error_table(metrics)),
        *([table(notes)] if notes else []),
        *reference_notes(metrics),
        *metrics.gap_notes,
        *choice_notes(metrics),
        *_spot_greeks(metrics),
        *_roughness(metrics),
        verdict(metrics),
    ]
    return "\n".join(lines)


def accuracy(metrics: Metrics) -> str:
    """Words the errors of the prices, as `price` prints them beside a book."""
    lines = [
        f"Measured errors in the box, at its scale: {_figures(metrics.errors)} "
        f"over {metrics.test_size:,} unseen contracts."
    ]
    if metrics.edge_errors:
        lines.append(f"On its edges (faces and corners): {_figures(metrics.edge_errors)}.")
    else:
        lines.append("Errors on its edges were not measured, and may be far larger: use --check.")
    if metrics.hard_errors:
        lines.append(f"Near a date and a level: {_figures(metrics.hard_errors)}.")
    if metrics.ordinary_errors:
        lines.append(f"On ordinary markets: {_figures(metrics.ordinary_errors)}.")
    lines += metrics.gap_notes
    if metrics.reference.kind != "exact":
        lines += reference_notes(metrics)
    return "\n".join(lines)


def _figures(errors: Errors) -> str:
    return f"L1 {figure(errors.l1)}, L2 {figure(errors.l2)}, max {figure(errors.linf)}"


def sweep_rows(jobs: Sequence[Job]) -> list[tuple[str, ...]]:
    rows = []
    for job, label in zip(jobs, labels(jobs), strict=True):
        if run := job.metrics:
            errors = (
                run.errors.l2,
                run.errors.linf,
                run.baselines["sobol"].l2,
                run.baselines["mc"].l2,
            )
            rest = f"{gain(run):.1f}", f"{run.test_size:,}", f"{run.train_seconds:.0f}"
            rows.append((job.name, label, str(run.M), *(f"{figure(x)}" for x in errors), *rest))
    return rows


def sweep_summary(jobs: Sequence[Job]) -> str:
    rows = sweep_rows(jobs)
    troubles = [f"Job {job.name} {job.trouble}" for job in jobs if job.trouble]
    return "\n".join([table([SWEEP_HEADERS, *rows], words=2), *troubles] if rows else troubles)
