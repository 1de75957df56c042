"""Time and peak memory at ten times the usual M, batch and book, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from scripts.bench.shared import FOLDER, NAMES, contracts, default_pricer
from scripts.shared import markdown

_STEPS = 300

# A process inherits its parent's peak, so a small one starts the command and reports on it.
_MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _command(*arguments: object) -> tuple[float, float]:
    """Seconds and peak gigabytes."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "lrv_lightning"]
    start = time.perf_counter()
    peak = int(subprocess.check_output([*command, *map(str, arguments)]))
    return time.perf_counter() - start, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def _train(folder: Path, name: str, *overrides: str) -> tuple[float, float]:
    short = f"steps={_STEPS}", "test_size=256", "device=cpu", "overwrite=true"
    _, peak = _command(f"problem={name}", *short, f"hydra.run.dir={folder}", *overrides)
    return json.loads((folder / "metrics.json").read_text())["train_seconds"], peak


def _price(folder: Path, name: str, rows: int) -> tuple[float, float]:
    columns = dict(
        zip(default_pricer(name).parameter_names, contracts(name, rows).numpy().T, strict=True)
    )
    pyarrow.csv.write_csv(pa.table(columns), folder / "book.csv")
    os.sync()
    return _command("price", FOLDER / name, folder / "book.csv", "-o", folder / "prices.csv")


def report() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name in NAMES:
            settings, usual = default_pricer(name).metrics.settings, _train(folder, name)
            pairs = {
                f"{key} {settings[key]:,}": (
                    usual,
                    _train(folder, name, f"{key}={10 * settings[key]}"),
                )
                for key in ("M", "batch_size")
            }
            pairs["book of 100,000"] = _price(folder, name, 10**5), _price(folder, name, 10**6)
            for what, (small, large) in pairs.items():
                spans = [f"{small[0]:.1f} to {large[0]:.1f}", f"{small[1]:.2f} to {large[1]:.2f}"]
                rows.append([name, what, f"{large[0] / small[0]:.1f}", *spans])
    headers = ["", "ten times the", "time ratio", "seconds", "peak GB"]
    return (
        f"Training is {_STEPS} steps. A book is the whole `price` command, CSV to CSV, with "
        f"17 digits a number.\n\n{markdown.table(headers, rows)}"
    )
