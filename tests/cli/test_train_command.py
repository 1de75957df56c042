import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
import yaml

import lrv_lightning
from lrv_lightning.core.settings import Settings
from lrv_lightning.proposals.optimizers import OPTIMIZERS
from tests.helpers import ROOT, fit, shell

SMALL = ("problem=european_call", "M=16", "steps=20", "test_size=256", "measure_greeks=false")


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_a_run_prints_its_table_and_nothing_of_lightnings():
    result = shell(*SMALL)
    (folder,) = Path("outputs").glob("*/*")
    assert result.returncode == 0 and result.stdout.endswith(f"Run folder: {folder.resolve()}\n")
    assert all(
        x in result.stdout for x in ("256 unseen", "before training", "best untrained Sobol")
    )
    lines = [line for line in result.stderr.splitlines() if line]
    assert all(line.startswith("Training") for line in lines[1:]) and "L2 error" in lines[-1]
    assert (folder / ".hydra" / "config.yaml").exists() and (folder / "report.html").exists()
    assert torch.equal(
        lrv_lightning.load(folder).samples, fit("european_call", 16, steps=20).samples
    )


def test_two_runs_get_two_folders(cli):
    assert [cli(*SMALL).status for _ in range(2)] == [0, 0]
    assert len(list(Path("outputs").glob("*/*/metrics.json"))) == 2


def test_a_finished_run_is_never_overwritten_unasked(cli):
    folder = "hydra.run.dir=my run (1)"
    cli(*SMALL, folder)
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    result = cli(*SMALL, folder, "seed=1")
    assert result.status == 2 and "overwrite=true" in result.err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
    assert cli(*SMALL, folder, "seed=1", "overwrite=true").status == 0
    assert metrics("my run (1)")["settings"]["seed"] == 1


def test_hydras_odd_types_are_converted_rightly(cli):
    overrides = (
        "M=1e2",
        "trainer.progress=no",
        "problem.domain.vol=[0.2,0.2]",
        "hydra.run.dir=run",
    )
    result = cli(*SMALL, *overrides)
    pricer = lrv_lightning.load("run")
    assert (
        "Training" not in result.err
        and len(pricer.samples) == 100
        and pricer.box["vol"] == (0.2, 0.2)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stepz=3", "unknown key 'stepz'. Did you mean 'steps'?"),
        ("+stepz=3", "unknown key 'stepz'. Did you mean 'steps'?"),
        ("problme=lorenz", "Did you mean 'problem'?"),
        ("problem=worst_of_putt", "Did you mean 'worst_of_put'?"),
        ("optimizer=adamw", "Did you mean 'adam'?"),
        ("optimizer.rl=1", "Did you mean 'optimizer.lr'?"),
        ("optimizer=adam optimizer.damping=1", "optimizer.damping"),
        ("problem=barrier_put optimizer.damping=1", "adam has no such setting"),
        ("problem.asets=2", "Did you mean 'problem.assets'?"),
        ("problem.assets=11", "problem.assets=11 is not allowed: use a whole number from 2 to 10"),
        ("problem.domain.strik=[1,2]", "Did you mean 'strike'?"),
        ("problem.domain.vol1=[0.5,0.1]", "problem.domain.vol1=[0.5,0.1] has its ends reversed"),
        ("problem.domain.vol1=[-0.1,0.1]", "must not be negative"),
        ("problem.domain.rho12=[0,2]", "must lie in -1..1"),
        ("problem.domain.vol1=[1,2,3]", "is not a range"),
        ("problem.domain.rho=[-0.9,-0.8]", "no valid contract"),
        ("M=0", "M=0 is not allowed"),
        ("M=1.5", "M=1.5 is not allowed"),
        ("M=true", "M=True is not allowed"),
        ("M=2**12", "M=2**12 is not allowed: write a whole number"),
        ("M=2^12", "cannot read M=2^12"),
        ("M=1e12", "GB of memory"),
        ("M=64,256", "add -m"),
        ("seed=None", "seed=None is not allowed"),
        ("optimizer.lr=nan", "optimizer.lr=nan is not allowed"),
        ("backend=fast", "unknown backend 'fast'"),
        ("baselines=[nets]", "unknown baselines 'nets'"),
        ("problem=barrier_put reference=exact", "has none: use reference=qmc"),
        ("problem=european_call proposal=mlp", "takes mc, antithetic, euler, mlmc, weighted"),
        ("problem=lorenz proposal=euler proposal.steps=8", "fewer than 16"),
        ("problem=semilinear_heat problem.dimension=100 reference=qmc", "21,201. Use reference=mc"),
        ("reference.level=3", "has no levels"),
        ("resume=nowhere", "resume=nowhere is no run"),
        ("prize run book.csv", "Did you mean 'price'?"),
        ("hydra/launcher=slurm", "extra `launchers`"),
        *[
            (f"device={x}", "no CUDA GPU")
            for x in ("cuda", "cuda:1")
            if not torch.cuda.is_available()
        ],
    ],
)
def test_bad_settings_get_one_line_and_leave_no_folder(cli, arguments, message):
    result = cli(*arguments.split())
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err and not list(Path().glob("outputs/*/*"))


def test_help_fits_a_screen():
    text = shell("--help").stdout
    assert len(text.splitlines()) < 36
    assert all(x in text for x in ("price", "report", "worst_of_put", "gauss_newton", "batch_size"))


def test_the_yaml_defaults_are_those_of_fit():
    config = yaml.safe_load((ROOT / "configs" / "config.yaml").read_text())
    for key in ("defaults", "hydra", "model", "resume", "overwrite"):
        del config[key]
    assert Settings.check(config) == Settings()
    assert {x.stem for x in (ROOT / "configs" / "optimizer").iterdir()} == {"auto", *OPTIMIZERS}


@pytest.mark.parametrize(
    ("name", "samples", "antithetic"),
    [
        ("european_call", 4096, True),
        ("worst_of_put", 8192, False),
        ("barrier_put", 1024, False),
        ("lorenz", 512, False),
    ],
)
def test_the_papers_presets(cli, name, samples, antithetic):
    small = (
        "M=8",
        "steps=3",
        "batch_size=8",
        "test_size=16",
        "measure_greeks=false",
        "hydra.run.dir=run",
    )
    assert cli(f"experiment=paper_{name}", *small).status == 0
    run = metrics("run")
    chosen = [run["settings"][group]["name"] for group in ("init", "optimizer", "schedule")]
    assert (run["problem"], chosen) == (name, ["random", "adam", "piecewise"])
    reference = {
        "name": "mc",
        "samples": samples,
        "antithetic": antithetic,
        "level": None,
        "shared": False,
    }
    assert run["settings"]["reference"] == reference


def test_a_sweep_goes_on_past_a_failed_job_and_can_be_continued(cli):
    sweep = ("-m", *SMALL[2:], "problem=european_call,worst_of_put", "M=0,16", "hydra.sweep.dir=s")
    result = cli(*sweep)
    assert result.status == 1 and "Job 2 failed" in result.out
    assert [metrics(f"s/{job}")["problem"] for job in (1, 3)] == ["european_call", "worst_of_put"]
    before = metrics("s/1")
    Path("s/3/metrics.json").unlink()
    assert cli(*sweep, "resume=true").err.count("finished already") == 1
    assert metrics("s/1") == before and metrics("s/3")["M"] == 16


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
def test_launchers_give_the_numbers_of_a_plain_run(launcher):
    sweep = (
        "-m",
        "M=512",
        "steps=30",
        "batch_size=256",
        "measure_greeks=false",
        "test_size=256",
        "optimizer=adam,gauss_newton",
    )
    assert shell(*sweep, f"hydra/launcher={launcher}", "hydra.sweep.dir=s").returncode == 0
    for job, optimizer in enumerate(("adam", "gauss_newton")):
        plain = fit("worst_of_put", 512, steps=30, batch_size=256, optimizer=optimizer)
        assert torch.equal(lrv_lightning.load(f"s/{job}").samples, plain.samples)
        assert metrics(f"s/{job}")["errors"] == dict(plain.metrics.errors)


def test_the_wheel_runs_from_any_folder(tmp_path, monkeypatch):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall("site")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    assert shell(*SMALL, "hydra.run.dir=run").returncode == 0
    assert (
        str(tmp_path / "site" / "lrv_lightning" / "configs")
        in Path("run/.hydra/hydra.yaml").read_text()
    )
