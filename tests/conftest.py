import gc
import logging
import os
import shlex
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from filelock import FileLock, Timeout
from hypothesis import settings
from matplotlib.figure import Figure

import lrv_lightning
from lrv_lightning.cli import main
from lrv_lightning.compiler.backends import cache
from lrv_lightning.models import LocalVol
from lrv_lightning.problems import BermudanOption, Note
from lrv_lightning.reports import pages
from lrv_lightning.training import run
from tests import payoffs
from tests.helpers import ROOT, fit
from tests.path_payoffs import Vanilla

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

BLANK = pages.rendered(Figure((1, 1)))
IS_WORKER = "PYTEST_XDIST_WORKER" in os.environ
if IS_WORKER:  # each has a core, and OpenMP's spinning threads would starve the others
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip each test that trains")


def pytest_collection_finish():
    """The libraries' objects live to the end, so the garbage collector need not visit them."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _no_training(request):
    """Under `--quick`, a test is skipped as soon as it or its fixture would start a run."""
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--quick"):
            patch.setattr(run, "with_rule", lambda *_: pytest.skip("it trains"))
        yield


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """The workers share one cache of compiled code, which starts empty."""
    base = tmp_path_factory.getbasetemp()
    os.environ[cache.VARIABLE] = str((base.parent if IS_WORKER else base) / "kernels")


@pytest.fixture(autouse=True)
def _leave_no_trace(tmp_path, monkeypatch):
    """Each test has its own folder, and the command line's changes to the process are undone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(sys, "argv", ["lrv"])
    monkeypatch.setattr(sys, "path", list(sys.path))
    log = logging.getLogger("lrv_lightning")
    monkeypatch.setattr(log, "handlers", [])
    monkeypatch.setattr(log, "propagate", True)
    yield
    logging.root.handlers = [
        x for x in logging.root.handlers if type(x) is not logging.StreamHandler
    ]


@pytest.fixture(autouse=True)
def _one_picture(request, monkeypatch):
    """A report's pictures take longer than a small run. Tests of the reports get the real ones."""
    if "reports" not in request.path.parts:
        monkeypatch.setattr(pages, "rendered", lambda _: BLANK)


@pytest.fixture
def cli(capfd):
    """Runs the command in this process."""

    def command(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return command


WHOLE = {"test_size": None, "measure_greeks": True}
NOTE_DATES = ["2027-03-22", "2027-06-21", "2027-09-21"]
NOTE_TERMS = {"coupon": 2, "coupon_barrier": 70, "memory": True, "trigger": 100, "barrier": 60}
RUNS = {
    "call": ("european_call", WHOLE),
    "worst_of": ("worst_of_put", WHOLE),
    "heston": ("heston_call", {"steps": 1200, "test_size": 4096}),
    "option": ("european_option", {"test_size": 4096}),
    "asian": ("asian_option", {"M": 128, "steps": 300}),
    "phoenix": ("phoenix", {"M": 128, "steps": 200, "test_size": 128}),
    "digital": (payoffs.CashOrNothing, WHOLE | {"M": 256, "proposal": "cloud"}),
    "swap": (payoffs.Swap, WHOLE | {"M": 256, "proposal": "cloud"}),
    "smile": (Vanilla(LocalVol()), {"M": 64, "proposal": "mc", "steps": 150, "test_size": 64}),
    "bermudan": (
        BermudanOption(exercise_dates=4, domain={"kind": "put"}),
        {"M": 128, "steps": 100, "rule_steps": 400, "test_size": 64},
    ),
    "note": (
        Note(dates=NOTE_DATES, payment_lag=5, **NOTE_TERMS),
        {"M": 64, "steps": 60, "test_size": 32},
    ),
}


def shared_run(name):
    """A fixture for the folder of a run. Sooner than wait for it, a worker trains another."""

    @pytest.fixture(scope="session")
    def folder(tmp_path_factory):
        base = tmp_path_factory.getbasetemp()
        base = base.parent if IS_WORKER else base

        def is_trained(name, patience):
            with suppress(Timeout), FileLock(base / f"{name}.lock", timeout=patience):
                if not (base / name).exists():
                    fit(RUNS[name][0], folder=base / name, **RUNS[name][1])
                return True
            return False

        others = iter(RUNS)
        while not is_trained(name, 0 if (other := next(others, None)) else -1):
            is_trained(other, 0)
        return base / name

    return folder


call_run, worst_of_run, heston_run = map(shared_run, ("call", "worst_of", "heston"))
option_run, asian_run, phoenix_run = map(shared_run, ("option", "asian", "phoenix"))
digital_run, swap_run, smile_run = map(shared_run, ("digital", "swap", "smile"))
bermudan_run, note_run = map(shared_run, ("bermudan", "note"))


@pytest.fixture
def price_lines(cli, option_run):
    """Prices a CSV of these lines, by default as European options."""

    def price(*lines, flags="", on=option_run):
        Path("book.csv").write_text("\n".join(lines))
        return cli(
            "price", on, "book.csv", *(shlex.split(flags) if isinstance(flags, str) else flags)
        )

    return price


@pytest.fixture
def call(call_run):
    return lrv_lightning.load(call_run)


@pytest.fixture
def worst_of(worst_of_run):
    return lrv_lightning.load(worst_of_run)
