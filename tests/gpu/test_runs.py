"""Whole runs and pricers on a GPU: a simulated one always, and a real one where there is one."""

import json
import signal
from collections import Counter

import pytest
import torch
from torch.testing import assert_close

import lrv_lightning
from lrv_lightning.models import Heston, LocalVol
from lrv_lightning.problems import BermudanOption, Note
from lrv_lightning.proposals import Proposal
from lrv_lightning.training.rule_learner import RuleLearner
from tests import payoffs
from tests.conftest import NOTE_TERMS
from tests.helpers import CALL, ROOT, draw, fit, prices
from tests.path_payoffs import Vanilla
from tests.training.test_contracts import CASES

BRIEF = {"steps": 40, "batch_size": 16, "test_size": 16, "device": "cuda"}
TINY = {"M": 16, "reference": {"samples": 64}}
KINDS = {
    "a formula's targets": ("european_call", {"M": 16, "measure_greeks": True}),
    "Sobol targets": ("worst_of_put", TINY),
    "own random targets": (
        "asian_call",
        {"M": 16, "optimizer": "adam", "reference": {"name": "mc", "samples": 64, "shared": False}},
    ),
    "a user's jump by Adam": (
        payoffs.CashOrNothing,
        TINY | {"proposal": "cloud", "optimizer": "adam"},
    ),
    "float64": ("european_option", TINY | {"dtype": "float64"}),
    "an exercise rule": (
        BermudanOption(exercise_dates=3, domain={"kind": "put"}),
        TINY | {"rule_steps": 200},
    ),
}
SLOW_KINDS = {
    **{name: (name.split()[0], case) for name, case in CASES.items()},
    "a user's jump": (payoffs.CashOrNothing, TINY | {"measure_greeks": True}),
    "eager": ("worst_of_put", TINY | {"backend": "torch"}),
    "eager clouds": ("european_option", TINY | {"backend": "torch", "optimizer": "adam"}),
    "a fine grid": (Vanilla(Heston()), TINY | {"proposal": "mc"}),
    "a tolerance": ("european_call", {"tolerance": 0.2, "max_M": 64}),
    "a network": ("european_call", TINY | {"baselines": ["network"], "network": {"steps": 5}}),
    "a note": (
        Note(dates=[0.25, 0.5], model=LocalVol(2), **NOTE_TERMS),
        TINY | {"measure_greeks": True},
    ),
}


@pytest.fixture(autouse=True)
def _few_points(monkeypatch, request):
    """The host runs a kernel's threads one by one, so a simulated run gets a rough reference."""
    if "real" not in request.node.name:
        monkeypatch.setattr("lrv_lightning.estimators.reference._MOST_WORK", 1)
        monkeypatch.setattr("lrv_lightning.training.references._TEST_RATIO", 16)


@pytest.fixture
def waits_by_step(gpu, monkeypatch):
    """For each learner, the lines that waited for a simulated device from each step to the next."""
    found = {}
    for module in (Proposal, RuleLearner) if gpu else ():

        def step(self, *arguments, original=module.training_step):
            found.setdefault(self, []).append(set(gpu.waits))
            gpu.waits.clear()
            return original(self, *arguments)

        monkeypatch.setattr(module, "training_step", step)
    return found


@pytest.mark.parametrize(
    "kind", [*KINDS, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW_KINDS)]
)
def test_a_run_trains_there_and_prices_alike_on_the_cpu(kind, gpu, waits_by_step, tmp_path):
    problem, settings = (KINDS | SLOW_KINDS)[kind]
    pricer = fit(problem, folder=tmp_path / "run", init="random", **BRIEF | settings)
    metrics = pricer.metrics
    assert metrics.backend == settings.get("backend", "fused")
    assert metrics.versions["processor"] == torch.cuda.get_device_name(0)
    assert metrics.errors.l2 < max(metrics.initial_errors.l2, 1e-4)  # exact pieces start there

    for steps in waits_by_step.values():
        waits = Counter(line for lines in steps[2:] for line in lines)
        always = [line for line, count in waits.items() if count >= len(steps) - 2 > 20]
        assert not always or metrics.backend == "torch"

    product = pricer._engine.product
    own = None if product.is_built_in else type(product)
    on_gpu, params = lrv_lightning.load(tmp_path / "run", own, device="cuda"), draw(product, 8)
    found, expected = on_gpu(params.cuda()), pricer(params)
    assert found.is_cuda
    assert_close(found.cpu(), expected, rtol=0, atol=2e-5 * float(expected.abs().max()))


@pytest.mark.parametrize(
    "name",
    [
        "format_3/worst_of_put-bumped",
        "format_2/european_option-cloud",
        pytest.param("format_4/note-local_vol", marks=pytest.mark.slow),
        pytest.param("format_4/bermudan_swaption-cloud", marks=pytest.mark.slow),
    ],
)
def test_greeks_are_those_of_the_cpu_but_for_rounding(name, gpu):
    path = ROOT / f"tests/fixtures/{name}.safetensors"
    on_cpu, on_gpu = (lrv_lightning.load(path, device=x) for x in ("cpu", "cuda"))
    params = draw(on_cpu._engine.product, 6)
    expected = on_cpu.greeks(params)
    for contracts in (params.cuda(), params.numpy()):
        for name, values in on_gpu.greeks(contracts).items():
            assert isinstance(values, type(contracts))
            slack = 2e-3 * float(expected[name].nan_to_num().abs().max()) + 1e-5
            found = torch.as_tensor(values).cpu()
            assert_close(found, expected[name], rtol=0, atol=slack, equal_nan=True)


def test_contracts_on_the_card_stay_there(simulated):
    run = ROOT / "tests/fixtures/format_3/worst_of_put-bumped.safetensors"
    pricer = lrv_lightning.load(run, device="cuda")
    params = draw(pricer._engine.product, 50).float().cuda()
    columns = dict(zip(pricer.parameter_names, params.T, strict=True))
    for contracts in (params, columns):
        pricer(contracts), pricer.greeks(contracts)  # each kernel is compared with the CPU's
        simulated.downloaded = 0
        found, greeks = pricer(contracts), pricer.greeks(contracts)
        assert found.is_cuda and all(x.is_cuda for x in greeks.values())
        assert simulated.downloaded == 0


def test_a_pricer_there_differentiates_checks_and_refuses(call_run, gpu):
    pricer = lrv_lightning.load(call_run, device="cuda")
    params = torch.tensor([list(CALL.values())], device="cuda", requires_grad=True)
    pricer(params).sum().backward()
    assert float(params.grad[0, 0]) == pytest.approx(0.6368, abs=2e-3)  # Black and Scholes
    assert float(pricer.check(params).reference) == pytest.approx(10.4506, abs=1e-4)
    with pytest.raises(lrv_lightning.LrvError, match="Row 0 is invalid: spot"):
        pricer(-params)


def test_a_book_gets_the_same_prices_there(price_lines, gpu):
    run = ROOT / "tests/fixtures/format_3/worst_of_put-bumped.safetensors"
    pricer = lrv_lightning.load(run)
    contracts = draw(pricer._engine.product, 3)
    contracts[2, pricer.parameter_names.index("vol1")] = 0.7  # outside
    lines = [",".join(pricer.parameter_names), *(",".join(map(str, x)) for x in contracts.tolist())]
    on_cpu, on_gpu = (
        price_lines(*lines, flags=f"--device {x} --check", on=run) for x in ("cpu", "cuda")
    )
    assert on_gpu.status == 0 and prices(on_gpu) == pytest.approx(prices(on_cpu), rel=1e-5)


def test_a_run_is_sized_for_the_card_and_stores_those_sizes(gpu):
    brief = {"M": 8, "steps": 2, "test_size": 8}
    on_cpu, on_gpu = (
        fit("worst_of_put", **brief, device=x).metrics.settings for x in ("cpu", "auto")
    )
    assert on_gpu["batch_size"] == on_gpu["optimizer"]["block"] > on_cpu["batch_size"]
    assert on_gpu["reference"]["samples"] > on_cpu["reference"]["samples"]


def test_a_stopped_run_resumes_bit_for_bit(cli, gpu, monkeypatch, tmp_path):
    run = "problem=asian_call", "M=16", "steps=12", "batch_size=8", "test_size=8", "device=cuda"
    run += "reference.samples=64", "measure_greeks=false"
    assert cli(*run, "hydra.run.dir=whole").status == 0
    step = Proposal.training_step

    def interrupted(self, *arguments):
        if self.steps_done == 4:
            signal.raise_signal(signal.SIGTERM)
        return step(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Proposal, "training_step", interrupted)
        assert cli(*run, "hydra.run.dir=broken").status == 143
    assert cli("resume=broken").status == 0
    whole, resumed = (lrv_lightning.load(tmp_path / x).samples for x in ("whole", "broken"))
    assert torch.equal(whole, resumed)


def test_a_sweep_runs_there(cli, gpu, tmp_path):
    sweep = "-m", "problem=european_call", "M=8,16", "steps=3", "test_size=16", "device=cuda"
    assert cli(*sweep, "measure_greeks=false", "hydra.sweep.dir=sweep").status == 0
    runs = [json.loads(x.read_text()) for x in (tmp_path / "sweep").glob("*/metrics.json")]
    assert [x["versions"]["processor"] for x in runs] == [torch.cuda.get_device_name(0)] * 2


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA GPUs")
def test_two_gpus_train_under_one_rule():
    problem, settings = KINDS["an exercise rule"]
    metrics = fit(problem, init="random", trainer={"devices": 2}, **BRIEF | settings).metrics
    assert metrics.errors.l2 < metrics.initial_errors.l2
