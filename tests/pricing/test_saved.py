import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import lrv_lightning
from lrv_lightning import LrvError
from tests.helpers import code_blocks

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"
PRICER = FIXTURES / "worst_of_put-mc.safetensors"
PRICES = json.loads((FIXTURES / "prices.json").read_text())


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


def test_the_documented_format_is_enough_to_price():
    names = {}
    exec(code_blocks("docs/format.md", "python")[0], names)
    saved = PRICES["worst_of_put-mc"]
    prices = [
        names["worst_of_put"](names["read"](PRICER)[1], contract) for contract in saved["params"]
    ]
    assert np.array(prices) == pytest.approx(saved["prices"], abs=2e-5)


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
