import json
import random

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.problems import WorstOfPut
from lrv_lightning.proposals.optimizers import OPTIMIZERS
from lrv_lightning.reports import text
from tests.helpers import draw, fit, formula


def test_the_headline_figures_hold_on_contracts_of_our_own(worst_of):
    metrics, product = worst_of.metrics, WorstOfPut()
    params = draw(product, 16_384)
    errors = (worst_of(params) - formula(product, params)).abs()
    assert errors.square().mean().sqrt() == pytest.approx(metrics.errors.l2, rel=0.05)
    assert metrics.errors.l2 < 1e-3 and max(errors.max(), metrics.errors.linf) < 1e-2
    assert metrics.baselines["mc"].l2 == pytest.approx(0.184, rel=0.04)  # the paper's
    assert metrics.baselines["sobol"].l2 < 3.5e-3
    assert (metrics.backend, metrics.settings["reference"]["name"]) == ("fused", "qmc")


def test_the_call_figures(call):
    assert call.metrics.errors.l2 < 4e-5 and call.metrics.errors.linf < 1e-3


def test_the_run_folder(call_run, call):
    metrics = json.loads((call_run / "metrics.json").read_text())
    assert metrics["errors"] == dict(call.metrics.errors)
    assert set(metrics["baselines"]["sobol"]) == {"l1", "l2", "linf"}
    checkpoint = torch.load(call_run / "checkpoints" / "last.ckpt", weights_only=True)
    assert torch.equal(checkpoint["state_dict"]["samples"], call.samples)


def test_tensorboard_has_curves_pictures_and_hparams(tmp_path):
    pricer = fit("european_call", 16, steps=103, folder=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert {"train/loss", "train/lr", "held_out/l2", "final/l2"} <= set(events.Tags()["scalars"])
    assert "hp_metric" not in events.Tags()["scalars"] and "error_map" in events.Tags()["images"]
    last = events.Scalars("held_out/l2")[-1]  # of a step that is off the interval
    assert (last.step, last.value) == (103, pytest.approx(pricer.metrics.errors.l2))
    start = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    hparams = metadata.parse_session_start_info_plugin_data(start).hparams
    assert (hparams["M"].number_value, hparams["proposal"].string_value) == (16, "mc")


def test_the_worst_of_put_never_trains_on_its_formula():
    class Wrong(WorstOfPut):
        def exact(self, p):
            return p.strike

    assert torch.equal(fit(Wrong, 32, steps=5).samples, fit(WorstOfPut, 32, steps=5).samples)


def test_one_seed_gives_one_result_and_no_global_state_changes():
    def state():
        return torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()

    before, threads = state(), torch.get_num_threads()
    first, again, other = (fit("worst_of_put", 32, steps=5, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(first.samples, again.samples) and not torch.equal(
        first.samples, other.samples
    )
    assert (state(), torch.get_num_threads()) == (before, threads)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_learns_at_its_default_rate(name):
    metrics = fit("european_call", 64, steps=200, optimizer=name, init="random").metrics
    assert metrics.errors.l2 < metrics.initial_errors.l2 / 3


@pytest.mark.slow
def test_adam_does_not_wreck_a_very_good_start():
    metrics = fit("lorenz", steps=150, optimizer="adam", test_size=64).metrics
    assert metrics.errors.l2 < metrics.initial_errors.l2


@pytest.mark.parametrize(
    "reference",
    ["qmc", "mc", {"name": "mc", "samples": 512, "antithetic": True, "shared": False}],
    ids=str,
)
def test_simulated_targets_teach(reference):
    metrics = fit("european_call", 64, steps=200, reference=reference, init="random").metrics
    assert metrics.errors.l2 < metrics.initial_errors.l2 / 3


def test_the_torch_backend_trains_to_the_same_error():
    runs = [fit("european_call", 32, steps=60, backend=x).metrics for x in ("fused", "torch")]
    assert [run.backend for run in runs] == ["fused", "torch"]
    assert runs[0].errors.l2 == pytest.approx(runs[1].errors.l2, rel=0.1)


def test_a_batch_of_many_blocks_is_worth_its_contracts():
    one, ten = (fit("worst_of_put", 256, steps=60, batch_size=n).metrics for n in (128, 1275))
    assert ten.errors.l2 < 0.8 * one.errors.l2


def test_training_works_inside_inference_mode():
    with torch.inference_mode():
        metrics = fit("european_call", 16, steps=100, optimizer="adam").metrics
    assert metrics.errors.l2 < metrics.initial_errors.l2


def test_the_papers_rivals():
    """Its tables count antithetic pairs, so its M=512 costs what our 1024 does."""
    names = ["antithetic_mc", "plain_sobol", "antithetic_sobol", "network"]
    network = {"steps": 1000, "width": 32}
    run = fit("european_call", 1024, steps=1, baselines=names, network=network, test_size=8192)
    found = {name: errors.l2 for name, errors in run.metrics.baselines.items()}
    assert (found["mc"], found["antithetic_mc"]) == pytest.approx((0.463, 0.361), rel=0.06)
    # The paper does not say where its Sobol sequence starts, and one point in the tail decides.
    assert found["antithetic_sobol"] < found["plain_sobol"] < found["mc"] / 5
    assert run.metrics.baselines["network"].l2 < 0.463


def test_baselines_get_as_many_evaluations_as_the_proposal():
    pairs, points = (
        fit("european_call", M, steps=1, proposal=x).metrics
        for M, x in [(32, "antithetic"), (64, "mc")]
    )
    assert pairs.evaluations == 64 and pairs.baselines["mc"] == points.baselines["mc"]


def test_a_simulated_reference_states_its_true_error():
    class Unsolved(WorstOfPut):
        has_formula = False

    simulated, exact = (fit(kind, 64, steps=50).metrics for kind in (Unsolved, WorstOfPut))
    assert (
        simulated.reference.kind == "qmc"
        and 0 < simulated.reference.error < simulated.errors.l2 / 4
    )
    assert simulated.errors.l2 == pytest.approx(exact.errors.l2, abs=3 * simulated.reference.error)


def test_a_run_that_does_not_beat_sobol_says_so():
    assert "did not beat" in text.run_summary(
        fit("european_call", 64, steps=1, init="random").metrics
    )


def test_a_loss_that_stops_being_finite_saves_no_pricer(tmp_path):
    with pytest.raises(LrvError, match=r"stopped being finite.*optimizer\.lr"):
        fit("european_call", 16, steps=50, optimizer={"name": "adam", "lr": 1e6}, folder=tmp_path)
    assert not list(tmp_path.glob("*.safetensors")) and not (tmp_path / "metrics.json").exists()


def test_the_public_names_all_resolve():
    assert all(callable(getattr(lrv_lightning, name)) for name in lrv_lightning.__all__)
