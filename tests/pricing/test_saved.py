import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import lrv_lightning
from lrv_lightning import LrvError
from lrv_lightning.products import EuropeanCall
from tests.helpers import assert_greeks_stay

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"
PRICER = FIXTURES / "worst_of_put-mc.safetensors"
PRICES = json.loads((FIXTURES / "prices.json").read_text())
CLOUDS = json.loads((FIXTURES.with_name("format_2") / "prices.json").read_text())
ANSWERS = {
    f"{release}/{name}": stored
    for release in ("format_3", "format_4", "format_5")
    for name, stored in json.loads(
        (FIXTURES.with_name(release) / "answers.json").read_text()
    ).items()
}


def edited(**changes):
    with safetensors.safe_open(PRICER, "pt") as file:
        metadata = file.metadata() | {key: json.dumps(value) for key, value in changes.items()}
    return safetensors.torch.save(safetensors.torch.load_file(PRICER), metadata)


@pytest.mark.parametrize("name", PRICES)
def test_format_1_opens_and_gives_its_prices(name):
    """These files are never regenerated: every release must open them."""
    pricer = lrv_lightning.load(FIXTURES / f"{name}.safetensors")
    assert pricer(PRICES[name]["params"]) == pytest.approx(
        PRICES[name]["prices"], rel=1e-5, abs=2e-5
    )


@pytest.mark.parametrize("name", CLOUDS)
def test_format_2_opens_and_gives_its_prices(name):
    pricer = lrv_lightning.load(FIXTURES.with_name("format_2") / f"{name}.safetensors")
    assert pricer(CLOUDS[name]["params"]) == pytest.approx(
        CLOUDS[name]["prices"], rel=1e-5, abs=2e-5
    )
    assert pricer.widths.shape == pricer.weights.shape == pricer.samples.shape[:1]


@pytest.mark.parametrize("name", ANSWERS)
def test_formats_3_to_5_open_and_give_their_prices_and_greeks(name):
    pricer, stored = lrv_lightning.load(FIXTURES.parent / f"{name}.safetensors"), ANSWERS[name]
    if name == "format_4/note-local_vol":  # its first row has missed a coupon before any date
        assert "dates before today" in pricer.status(stored["params"])[0]
        later = {greek: values[1:] for greek, values in stored["greeks"].items()}
        stored = {"params": stored["params"][1:], "prices": stored["prices"][1:], "greeks": later}
    assert pricer(stored["params"]) == pytest.approx(stored["prices"], rel=1e-5, abs=2e-5)
    assert_greeks_stay(pricer, stored["params"], stored["greeks"])


@pytest.mark.parametrize("release", ["format_2", "format_3"])
def test_a_checkpoint_of_clouds_resumes(cli, release):
    shutil.copytree(FIXTURES.with_name(release) / "run", "run")
    assert cli("resume=run").status == 0
    run = lrv_lightning.load("run").metrics
    assert run.proposal == "cloud" and run.errors.l2 < run.initial_errors.l2 / 2


def test_a_checkpoint_of_an_exercise_rule_resumes(cli):
    shutil.copytree(FIXTURES.with_name("format_4") / "run", "run")
    assert cli("resume=run").status == 0
    assert lrv_lightning.load("run").metrics.exercise_gap.mean < 0.05


def test_a_checkpoint_of_a_note_under_a_surface_resumes(cli):
    shutil.copytree(FIXTURES.with_name("format_5") / "run", "run")
    assert cli("resume=run").status == 0
    run = lrv_lightning.load("run").metrics
    assert run.errors.l2 < run.initial_errors.l2


def test_the_documented_format_is_enough_to_price():
    content, saved = PRICER.read_bytes(), PRICES["worst_of_put-mc"]
    samples = np.frombuffer(content[8 + int.from_bytes(content[:8], "little") :], "<f4")
    for contract, price in zip(saved["params"], saved["prices"], strict=True):
        spot, (t, rate), dividend, vol, (a, b, c), strike = np.split(contract, [3, 5, 8, 11, 14])
        shocks = samples.reshape(-1, 3) @ np.linalg.cholesky([[1, a, b], [a, 1, c], [b, c, 1]]).T
        final = spot * np.exp((rate - dividend - vol**2 / 2) * t + vol * t**0.5 * shocks)
        payoffs = np.exp(-rate * t) * np.maximum(strike - final.min(1), 0)
        assert payoffs.mean() == pytest.approx(price, abs=2e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: PRICER.read_bytes()[:-5], "truncated"),
        (lambda: PRICER.read_bytes()[:200], "truncated"),
        (lambda: b"", "truncated"),
        (lambda: PRICER.read_bytes()[:-4] + b"\0\0\0\0", "damaged.*checksum"),
        (lambda: b"spot,strike\n100,100\n", "not a pricer"),
        (lambda: safetensors.torch.save({"weight": torch.ones(2)}), "not a pricer"),
        (lambda: edited(format_version=9), "format 9, newer.*upgrade"),
        (lambda: edited(M="many"), "damaged"),
        (
            lambda: edited(problem={"name": "this.s", "built_in": True, "settings": {}}),
            "no problem",
        ),
        (
            lambda: edited(problem={"name": "this.s", "built_in": False, "settings": {}}),
            "never runs",
        ),
    ],
)
def test_a_bad_file_is_named_for_what_it_is(content, message):
    Path("pricer.safetensors").write_bytes(content())
    with pytest.raises(LrvError, match=message):
        lrv_lightning.load(".")
    assert "this" not in sys.modules


def test_pricing_imports_neither_lightning_nor_hydra():
    script = (
        f"import sys, lrv_lightning; pricer = lrv_lightning.load({str(PRICER)!r}); "
        f"pricer.greeks({PRICES['worst_of_put-mc']['params']}); "
        "print([x for x in ('lightning', 'hydra', 'torch._dynamo') if x in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_any_changed_byte_is_refused_in_one_line():
    lrv_lightning.load(FIXTURES / "european_call-mc.safetensors").save("sound")
    sound = Path("sound").read_bytes()
    version = re.search(rb'"format_version":"(5)', sound).start(1)
    changes = [(i, 1 << i % 8) for i in range(len(sound))]
    changes += [(version, bits) for bits in (4, 6, 7)]  # which make it 1, 3 and 2
    for position, bit in changes:
        content = bytearray(sound)
        content[position] ^= bit
        Path("changed").write_bytes(content)
        with pytest.raises(LrvError, match=r"^changed (is|has) [^\n]*$"):
            lrv_lightning.load("changed")


@pytest.mark.parametrize(
    ("before", "after"),
    [("[0.004, 5.0]", "[0.004, 0.5]"), ("[0.004, 5.0]", "[0.004,25.0]")],
)
def test_an_earlier_format_is_checked_against_its_probes(before, after):
    content = (FIXTURES.with_name("format_2") / "european_option-cloud.safetensors").read_bytes()
    Path("changed").write_bytes(content.replace(before.encode(), after.encode()))
    with pytest.raises(LrvError, match=r"damaged.*maturity"):
        lrv_lightning.load("changed")


def test_an_earlier_format_must_give_its_saved_prices():
    problem = {"name": "worst_of_put", "built_in": True, "settings": {"assets": 3}}
    proposal = {"name": "antithetic", "built_in": True, "settings": {}}
    Path("changed").write_bytes(edited(problem=problem, proposal=proposal))
    with pytest.raises(LrvError, match=r"damaged.*prices that were saved"):
        lrv_lightning.load("changed")


def test_every_load_reprices_the_probes(monkeypatch, call_run):
    payoff = EuropeanCall.payoff
    monkeypatch.setattr(EuropeanCall, "payoff", lambda *x: 1.01 * payoff(*x))
    with pytest.raises(LrvError, match="prices that were saved"):
        lrv_lightning.load(call_run)


def test_a_checkpoint_with_a_changed_number_is_refused(cli):
    shutil.copytree(FIXTURES / "run", "run")
    path = Path("run/checkpoints/last.ckpt")
    samples = torch.load(path)["state_dict"]["samples"].numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(samples, bytes(4) + samples[4:]))
    assert "damaged" in cli("resume=run").err
