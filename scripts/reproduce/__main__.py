"""The paper's four experiments with our recipe, and an ablation. Run it again to continue.

Writes outputs/reproduce/README.md with its plots. With --publish they go to docs/ too.
"""

import argparse
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from lrv_lightning.core.metrics import Metrics
from lrv_lightning.reports import evidence, figures, text
from scripts.reproduce import paper
from scripts.shared import markdown

FOLDER = Path("outputs/reproduce")
DOCS = Path(__file__).parents[2] / "docs"
RIVALS = "baselines=[antithetic_mc,plain_sobol,antithetic_sobol,network]"
RIVALS_AT = 1024
SECTIONS = (*paper.RESULTS, "ablation")

HEADERS = ["M", "L2", "paper's L2", "Sobol's L2", "max", "paper's max"]
HEADERS += ["seconds", "paper's seconds", ""]

ABLATION_SECONDS, TIME_TOLERANCE, MOST_TRIES = 30, 0.05, 6
_SMALL_BATCHES = ["init=random", "optimizer=adam", "optimizer.lr=0.01", "batch_size=128"]
ABLATION = {
    "the paper's recipe": ["experiment=paper_worst_of_put"],
    "+ batches of 128, rate 0.01, quadratic decay": [
        *_SMALL_BATCHES,
        *("reference=mc", "reference.samples=8192", "reference.shared=false"),
    ],
    "+ Sobol targets, shared by the batch": _SMALL_BATCHES,
    "+ Sobol start": _SMALL_BATCHES[1:],
    "+ Gauss-Newton: our recipe": [],
}


def train(*arguments: str) -> None:
    command = [
        sys.executable,
        "-m",
        "lrv_lightning",
        *arguments,
        "resume=true",
        "measure_greeks=false",
    ]
    if status := subprocess.run(command, stdout=sys.stderr).returncode:
        sys.exit(status)


def overrides(problem: str, M: int) -> tuple[str, ...]:
    """All that differs from the defaults."""
    tests = ["test_size=128000"] if problem in ("european_call", "worst_of_put") else []
    shorter = ["steps=100"] if problem == "lorenz" and M > RIVALS_AT else []
    return *tests, *shorter, *[RIVALS] * (M == RIVALS_AT)


def sweep(problem: str) -> dict[int, Metrics]:
    for extra in dict.fromkeys(overrides(problem, M) for M in paper.SIZES):
        sizes = ",".join(str(M) for M in paper.SIZES if overrides(problem, M) == extra)
        place = f"hydra.sweep.dir={FOLDER / problem}", "hydra.sweep.subdir=${M}"
        train("-m", f"problem={problem}", f"M={sizes}", *extra, *place)
    return {M: evidence.read_metrics(FOLDER / problem / str(M)) for M in paper.SIZES}


def section(problem: str, runs: dict[int, Metrics]) -> str:
    theirs, compared = paper.RESULTS[problem], runs[RIVALS_AT]
    plot(problem, runs)
    rows = map(row, runs.values(), theirs.l2, theirs.linf, theirs.seconds)
    others = ", ".join(
        f"{text.BASELINES[x]} {markdown.error(y.l2)}" for x, y in compared.baselines.items()
    )
    return (
        f"## {problem}\n\n![L2 error against M](images/{problem}.png)\n\n"
        f"{markdown.table(HEADERS, rows)}\n"
        f"Maxima: ours over {compared.test_size:,} contracts, the paper's over "
        f"{theirs.test_size:,}. L2 of the baselines at M={RIVALS_AT}: {others}. "
        f"Run on {setting(runs.values())}.\n"
    )


def row(run: Metrics, l2: float, linf: float, seconds: int) -> list[object]:
    """A run beside the paper's figures."""
    marks = {
        "L2 above the paper's": run.errors.l2 > l2,
        "max above the paper's": run.errors.linf > linf,
        "Sobol does as well": not text.beats_sobol(run),
        "limited by the reference": run.reference.limits_errors,
    }
    errors = run.errors.l2, l2, run.baselines["sobol"].l2, run.errors.linf, linf
    note = "; ".join(words for words, applies in marks.items() if applies)
    return [run.M, *map(markdown.error, errors), f"{run.train_seconds:.0f}", f"{seconds:,}", note]


def plot(problem: str, runs: dict[int, Metrics]) -> None:
    ours = {text.LEARNED: [(M, run.errors.l2) for M, run in runs.items()]}
    rivals = {
        text.BASELINES[name]: [(M, run.baselines[name].l2) for M, run in runs.items()]
        for name in ("sobol", "mc")
    }
    rivals["the paper"] = list(zip(paper.SIZES, paper.RESULTS[problem].l2, strict=True))
    figure = figures.convergence(ours, rivals)
    figure.suptitle(problem)
    figure.savefig(FOLDER / "images" / f"{problem}.png", dpi=110)


def timed_run(recipe: list[str], steps: int, folder: Path) -> Metrics:
    """Trains again with rescaled steps until the time is right. Errors play no part in that."""

    def miss(run: Metrics) -> float:
        return abs(run.train_seconds / ABLATION_SECONDS - 1)

    runs: list[Metrics] = []
    while len(runs) < MOST_TRIES and not (runs and miss(runs[-1]) <= TIME_TOLERANCE):
        place = folder / str(len(runs))
        train(*recipe, "baselines=[]", f"steps={steps}", f"hydra.run.dir={place}")
        runs.append(evidence.read_metrics(place))
        steps = max(round(steps * ABLATION_SECONDS / runs[-1].train_seconds), 1)
    return min(runs, key=miss)


def ablation() -> str:
    rows = []
    for number, (label, recipe) in enumerate(ABLATION.items()):
        run = timed_run(recipe, 1000 if number else 10, FOLDER / "ablation" / str(number))
        errors = map(markdown.error, (run.initial_errors.l2, run.errors.l2, run.errors.linf))
        rows.append([label, *errors, f"{run.settings['steps']:,}", f"{run.train_seconds:.0f}"])
    table = markdown.table(["", "L2 at the start", "L2", "max", "steps", "seconds"], rows)
    return (
        "## Where the gain comes from\n\nThe worst-of put at M=4096, with as many steps as fill "
        f"{ABLATION_SECONDS} seconds. Each row keeps the changes above it. The paper's recipe is "
        "made for 30,000 steps on a GPU, so this shows its cost on a CPU, not its best."
        f"\n\n{table}"
    )


def setting(runs: Iterable[Metrics]) -> str:
    """Every version and processor used, since a sweep may continue on another machine."""
    used = dict.fromkeys(item for run in runs for item in run.versions.items())
    return ", ".join(f"{name} {version}" for name, version in used)


def main() -> None:
    parser = argparse.ArgumentParser("python -m scripts.reproduce", description=__doc__)
    parser.add_argument(
        "--publish",
        action="store_true",
        help="replace these sections of docs/paper.md, and their plots",
    )
    parser.add_argument(
        "sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; all by default"
    )
    options = parser.parse_args()
    if not set(options.sections) <= set(SECTIONS):
        parser.error(f"choose from {', '.join(SECTIONS)}")
    (FOLDER / "images").mkdir(parents=True, exist_ok=True)
    introduction, *published = re.split(r"\n(?=## )", (DOCS / "paper.md").read_text())
    fresh = {
        name: ablation() if name == "ablation" else section(name, sweep(name))
        for name in options.sections or SECTIONS
    }
    (FOLDER / "README.md").write_text("\n".join([introduction, *fresh.values()]))
    if options.publish:
        sections = dict(zip(SECTIONS, published, strict=True)) | fresh
        (DOCS / "paper.md").write_text("\n".join([introduction, *sections.values()]))
        shutil.copytree(FOLDER / "images", DOCS / "images", dirs_exist_ok=True)
    print("\n".join(fresh.values()))


if __name__ == "__main__":
    main()
