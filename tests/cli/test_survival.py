"""Signals, checkpoints, resuming, and several processes."""

import json
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.proposals import Proposal
from lrv_lightning.training import checkpoint
from tests.helpers import COMMAND, ROOT, fit, shell

RUN = ("M=64", "steps=60", "test_size=256", "measure_greeks=false", "hydra.run.dir=run")
OWN = """
import lrv_lightning
class Mine(lrv_lightning.Problem):
    box, noise_shape = {"spot": (1, 2)}, (1,)
    def payoff(self, p, w):
        return (p.spot + w).relu()
"""


@pytest.fixture
def interrupted(cli, monkeypatch):
    """Runs the command, with a signal in the middle of step 25."""

    def run(*arguments):
        step = Proposal.training_step

        def signalling(self, batch, index):
            if self.steps_done == 24:
                signal.raise_signal(signal.SIGTERM)
            return step(self, batch, index)

        with monkeypatch.context() as patch:
            patch.setattr(Proposal, "training_step", signalling)
            result = cli(*arguments)
        assert result.status == 143
        return shlex.split(result.err.splitlines()[-1])[3:]

    return run


def samples(folder):
    return lrv_lightning.load(folder).samples


def stop_in_training(number, *arguments):
    command = [*COMMAND, *arguments, "trainer.checkpoint_seconds=0.05", "hydra.run.dir=a=b c"]
    path, deadline = Path("a=b c", checkpoint.FILE_NAME), time.time() + 120
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not (path.exists() and checkpoint.read(Path("a=b c")).global_step):
            assert process.poll() is None and time.time() < deadline
            time.sleep(0.02)
        process.send_signal(number)
        return process.communicate()[1], process.returncode


@pytest.mark.parametrize(
    ("number", "status", "optimizer", "devices"),
    [
        (signal.SIGTERM, 143, "gauss_newton", 2),
        (signal.SIGINT, 130, "adam", 1),
        (signal.SIGKILL, -9, "gauss_newton", 1),
    ],
)
@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_bits(cli, number, status, optimizer, devices):
    arguments = (
        "M=64",
        "steps=300",
        "measure_greeks=false",
        "test_size=256",
        f"optimizer={optimizer}",
        f"trainer.devices={devices}",
    )
    errors, found = stop_in_training(number, *arguments)
    assert found == status and "Traceback" not in errors and not Path("a=b c/metrics.json").exists()
    assert 0 < checkpoint.read(Path("a=b c")).global_step < 300
    again = ["resume=a=b c"] if status < 0 else shlex.split(errors.splitlines()[-1])[3:]
    assert cli(*again).status == 0
    unbroken = fit("worst_of_put", 64, steps=300, optimizer=optimizer, trainer={"devices": devices})
    assert torch.equal(samples("a=b c"), unbroken.samples)


def test_resume_refuses_only_what_would_change_the_run(cli, interrupted):
    interrupted(*RUN)
    assert checkpoint.read(Path("run")).global_step == 25
    for change in (
        "M=128",
        "optimizer=adam",
        "problem=lorenz",
        "problem.domain.rate=[0,0]",
        "seed=1",
    ):
        result = cli("resume=run", change)
        assert result.status == 2 and f"{change} would change the run" in result.err
    assert "unfinished run" in cli(*RUN).err
    assert cli("resume=run", "M=64", "problem=worst_of_put", "trainer.progress=false").status == 0
    assert "finished already" in cli("resume=run").err


def test_clouds_resume_to_the_same_bits(cli, interrupted):
    clouds = (
        "problem=asian_call",
        "proposal=cloud",
        "proposal.weighted=true",
    )
    assert cli(*interrupted(*RUN, *clouds)).status == 0
    unbroken = fit("asian_call", 64, steps=60, proposal={"name": "cloud", "weighted": True})
    resumed = lrv_lightning.load("run")
    for name in ("samples", "widths", "weights"):
        assert torch.equal(getattr(resumed, name), getattr(unbroken, name))


def test_a_users_class_is_named_again(cli, interrupted):
    Path("mine.py").write_text(OWN)
    Path("conf/problem").mkdir(parents=True)
    Path("conf/problem/mine.yaml").write_text("_target_: mine.Mine")
    named = ("--config-dir", "conf", "problem=mine")
    printed = interrupted(*RUN, *named)
    assert "'Mine'" in cli("resume=run").err
    assert cli(*printed).status == 0
    assert "finished already" in cli("resume=run", *named).err


def test_a_run_from_before_the_recipe_changed_keeps_its_own(cli, interrupted):
    command = "M=4096", "test_size=16", "measure_greeks=false", "hydra.run.dir=run"
    interrupted(*command, "steps=30", "optimizer.block=128")
    state = checkpoint.read(Path("run"))
    for key in ("tolerance", "max_M", "max_seconds"):
        del state.settings[key]
    del state.settings["optimizer"]["block"]
    state.write(Path("run"))
    assert "resume=FOLDER" in cli(*command, "resume=true").err and cli("resume=run").status == 0
    settings = lrv_lightning.load("run").metrics.settings
    assert (settings["steps"], settings["optimizer"]["block"]) == (30, 128)


def test_a_damaged_checkpoint_is_refused(cli, interrupted):
    interrupted(*RUN)
    path = Path("run", checkpoint.FILE_NAME)
    path.write_bytes(path.read_bytes()[:-100])
    assert "damaged" in cli("resume=run").err


def test_a_full_disk_does_not_end_the_training(monkeypatch, tmp_path, caplog):
    write = checkpoint.Checkpoint.write

    def failing(state, folder):
        if state.global_step:
            raise LrvError("No space left on device")
        write(state, folder)

    monkeypatch.setattr(checkpoint.Checkpoint, "write", failing)
    fit("european_call", 16, steps=5, folder=tmp_path)
    assert "stays as it was" in caplog.text and checkpoint.read(tmp_path).global_step == 0


def test_a_checkpoint_of_format_1_resumes(cli):
    """The fixture is never regenerated: every release must continue it."""
    shutil.copytree(ROOT / "tests" / "fixtures" / "format_1" / "run", "run")
    assert cli("resume=run").status == 0
    run = lrv_lightning.load("run").metrics
    assert run.errors.l2 < run.initial_errors.l2 / 2


@pytest.mark.parametrize("optimizer", ["gauss_newton", "adam"])
@pytest.mark.slow
def test_two_processes_reach_the_error_of_one_on_the_same_total_batch(optimizer):
    def error(batch_size, devices):
        options = {
            "steps": 400,
            "optimizer": optimizer,
            "test_size": 4096,
            "batch_size": batch_size,
        }
        return fit("worst_of_put", 128, **options, trainer={"devices": devices}).metrics.errors.l2

    two, one, half = error(16, 2), error(32, 1), error(16, 1)
    assert two == pytest.approx(one, rel=0.1) and two < half


@pytest.mark.slow
def test_torchrun_and_a_sweep_on_two_processes_write_one_folder_a_job():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}", "-m", "lrv_lightning", *RUN[:-1]]
    output = subprocess.run(launch, capture_output=True, text=True, timeout=300, check=True).stdout
    (folder,) = Path("outputs").glob("*/*")
    assert output.count("Run folder") == 1
    assert json.loads((folder / "metrics.json").read_text())["settings"]["trainer"]["devices"] == 2

    sweep = shell("-m", *RUN[:-1], "seed=0,1", "trainer.devices=2", "hydra.sweep.dir=s")
    assert sweep.returncode == 0 and sweep.stdout.count("Run folder") == 2
    assert torch.equal(samples("s/0"), samples(folder))
