"""A full disk, a long name and too little memory each give one line, and leave nothing behind."""

import os
import resource
import signal
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import CALL, shell

LONG = "x" * 300


def assert_refused(status, err, *kept):
    assert status == 2 and err.startswith("error: ") and err.count("\n") == 1, err
    assert sorted(map(str, Path().rglob("*"))) == sorted(kept)


@pytest.mark.parametrize(
    "command",
    [
        f"M=8 steps=1 hydra.run.dir=a/b/{LONG}",
        f"-m M=8,16 steps=1 hydra.sweep.dir=a/{LONG}",
        f"resume={LONG}",
        f"report {LONG}",
        f"price {LONG} book.csv",
        f"price RUN {LONG}",
        f"price RUN book.csv -o {LONG}/x.csv",
        f"price RUN book.csv -o {LONG}.csv",
        f"export RUN -o a/{LONG}",
    ],
    ids=lambda command: command.replace(LONG, "LONG"),
)
def test_a_name_that_is_too_long(cli, call_run, command):
    pd.DataFrame([CALL]).to_csv("book.csv", index=False)
    result = cli(*command.replace("RUN", str(call_run)).split())
    assert_refused(result.status, result.err, "book.csv")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_a_full_disk(call_run, suffix):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    pd.DataFrame(CALL | {"spot": [90 + i / 100 for i in range(2000)]}).to_csv(
        "book.csv", index=False
    )
    Path("scratch").mkdir()
    variables = os.environ | {"TMPDIR": "scratch", "PYTHONDONTWRITEBYTECODE": "1"}
    result = shell(
        "price", call_run, "book.csv", "-o", f"x.{suffix}", preexec_fn=limit_files, env=variables
    )
    assert_refused(result.returncode, result.stderr, "book.csv", "scratch")


def test_a_run_too_large_for_ulimit():
    def limit_memory():
        resource.setrlimit(resource.RLIMIT_AS, (8 << 30, 8 << 30))

    result = shell(
        "problem=european_call",
        "M=134217728",
        "optimizer=adam",
        "batch_size=8",
        preexec_fn=limit_memory,
    )
    assert_refused(result.returncode, result.stderr)
    assert "lower M" in result.stderr
