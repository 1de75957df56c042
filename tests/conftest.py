import logging
import os
import sys
from types import SimpleNamespace

import pytest
import torch
from filelock import FileLock
from hypothesis import settings

import lrv_lightning
from lrv_lightning.cli import main
from tests.helpers import ROOT, fit

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

IS_WORKER = "PYTEST_XDIST_WORKER" in os.environ
if IS_WORKER:  # each has a core, and OpenMP's spinning threads would starve the others
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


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


@pytest.fixture
def cli(capfd):
    """Runs the command in this process."""

    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def shared_run(tmp_path_factory):
    """The folder of a run, which the first worker that asks for its `name` trains."""
    base = tmp_path_factory.getbasetemp()

    def run(name, problem=None, M=None, **settings):
        folder = (base.parent if IS_WORKER else base) / name
        with FileLock(f"{folder}.lock"):
            if not folder.exists():
                defaults = {"test_size": None, "measure_greeks": True}
                fit(problem or name, M, folder=folder, **defaults | settings)
        return folder

    return run


@pytest.fixture(scope="session")
def call_run(shared_run):
    return shared_run("european_call")


@pytest.fixture(scope="session")
def worst_of_run(shared_run):
    return shared_run("worst_of_put")


@pytest.fixture(scope="session")
def heston_run(shared_run):
    return shared_run("heston_call")


@pytest.fixture(scope="session")
def option_run(shared_run):
    return shared_run("european_option")


@pytest.fixture(scope="session")
def asian_run(shared_run):
    return shared_run("asian_option", M=128, steps=300, test_size=256, measure_greeks=False)


@pytest.fixture(scope="session")
def phoenix_run(shared_run):
    return shared_run("phoenix", M=128, steps=200, test_size=128, measure_greeks=False)


@pytest.fixture
def call(call_run):
    return lrv_lightning.load(call_run)


@pytest.fixture
def worst_of(worst_of_run):
    return lrv_lightning.load(worst_of_run)
