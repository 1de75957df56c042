"""Installing and starting on machines unlike ours."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lrv_lightning import LrvError
from lrv_lightning.compiler.backends import find_device
from scripts.setup import make_venv
from tests.helpers import ROOT, shell


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """`make_venv` in an empty folder, with a record of the environments that it would build."""
    Path("pyproject.toml").write_text((ROOT / "pyproject.toml").read_text())
    built = []
    monkeypatch.setattr(make_venv, "ROOT", tmp_path)
    monkeypatch.setattr(make_venv.venv, "create", lambda _, **options: built.append(options))
    return built


@pytest.mark.parametrize("minor", [10, 14])
def test_another_python_gets_one_line_before_any_work(checkout, minor):
    with pytest.raises(SystemExit, match=rf"^Python 3.{minor} is not .* 3.11 to 3.13.*PYTHON="):
        make_venv.main(minor)
    assert not checkout


def test_an_environment_is_kept_only_for_its_own_interpreter(checkout):
    python = Path(".venv/bin/python")
    python.parent.mkdir(parents=True)
    python.with_name("pip").touch()
    python.symlink_to(sys.executable)
    make_venv.main(12)
    assert not checkout
    python.unlink()
    python.write_text("#!/bin/sh\necho /another 3 10")
    python.chmod(0o755)
    make_venv.main(12)
    assert checkout[0]["clear"]


def test_a_gpu_that_this_torch_cannot_drive(monkeypatch, caplog):
    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nand more")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", no_kernel)
    assert find_device("auto").type == "cpu"
    assert caplog.text.count("\n") == 1 and "no kernel image" in caplog.text
    with pytest.raises(LrvError, match="use device=cpu"):
        find_device("cuda")


@pytest.mark.slow
def test_one_task_of_a_slurm_job_writes_its_events():
    task = os.environ | {"SLURM_PROCID": "1", "SLURM_NTASKS": "2"}
    run = "problem=european_call", "M=16", "steps=20", "test_size=64", "hydra.run.dir=run"
    assert shell(*run, env=task).returncode == 0
    assert "final/edge_l2" in EventAccumulator("run").Reload().Tags()["scalars"]


def test_the_problems_are_an_attribute_of_the_package():
    script = "import lrv_lightning; print(lrv_lightning.problems.HestonCall().scheme)"
    assert subprocess.check_output([sys.executable, "-c", script]) == b"quadratic_exponential\n"
