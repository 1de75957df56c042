"""What happens when a GPU, its driver or its compiler cannot be trusted."""

import pytest
import torch
from torch.testing import assert_close

from lrv_lightning import LrvError
from lrv_lightning.compiler.backends import Backend, find_device
from lrv_lightning.compiler.backends.cuda import card, loop
from tests.gpu.simulation import GPU

PARAMS = torch.linspace(1, 2, 20, dtype=torch.float64)[:, None]
SAMPLES = torch.linspace(-2, 2, 300).reshape(150, 2)


def payoff(p, w):
    return torch.relu(p * w[0].exp() - w[1].cos())


def miscompile(card, monkeypatch, right, wrong):
    compile = card.compile
    monkeypatch.setattr(card, "compile", lambda name, x: compile(name, x.replace(right, wrong)))


def results(backend):
    kernel = backend.kernel(payoff, PARAMS[0], SAMPLES[0])
    linear = kernel.linearize(PARAMS, SAMPLES)
    return linear.values, linear.jacobian, kernel.pullback(PARAMS, SAMPLES, PARAMS)


FAULTS = {
    "a sum that misses lanes": ("distance = 16", "distance = 8"),
    "a function that is a little off": ("quick_exp2_32(", "1.01f * quick_exp2_32("),
    "slopes in the wrong order": ("* count + i;", "* count + count - 1 - i;"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_kernel_stops_a_named_gpu_and_sends_auto_to_the_cpu(
    fault, simulated, monkeypatch, caplog
):
    named, auto = (Backend.named("auto", x, torch.float32) for x in ("cuda", "auto"))
    miscompile(simulated.card, monkeypatch, *FAULTS[fault])
    with pytest.raises(LrvError, match=r"a kernel gives .* on the CPU. Or use device=cpu"):
        results(named)
    assert_close(results(auto), results(Backend()))
    assert len(caplog.messages) == 1 and "The CPU is used" in caplog.text


@pytest.mark.parametrize("fault", [*FAULTS.values(), ("a != a || a < b", "a < b")])
def test_a_card_that_computes_wrongly_is_not_chosen(fault, simulated, monkeypatch, caplog):
    miscompile(simulated.card, monkeypatch, *fault)
    assert find_device("auto").type == "cpu" and len(caplog.messages) == 1
    with pytest.raises(LrvError, match="device=cpu"):
        find_device("cuda")


def test_a_sample_within_rounding_of_a_jump_is_no_fault(simulated, monkeypatch):
    miscompile(simulated.card, monkeypatch, "1.0f < ", "0.9999999f < ")
    kernel = Backend(device=GPU).kernel(lambda p, w: p * (w[0] > 1), PARAMS[0], SAMPLES[0])
    assert_close(kernel.bind(torch.ones(3, 2))(PARAMS), PARAMS)  # and 0 on the CPU


def test_work_is_cut_to_fit_the_free_memory(simulated, monkeypatch):
    expected, launch, room = results(Backend(device=GPU)), loop.GpuLoop._launch, 3

    def limited(self, params, points):
        if len(params) > room:
            raise torch.OutOfMemoryError
        return launch(self, params, points)

    monkeypatch.setattr(loop.GpuLoop, "_launch", limited)
    assert_close(results(Backend(device=GPU)), expected, rtol=0, atol=0)
    room = 0
    with pytest.raises(LrvError, match="too little free memory"):
        results(Backend(device=GPU))


@pytest.mark.parametrize(
    ("capability", "version", "cause"),
    [
        ((9, 0), (11, 2), "NVRTC 11.2 is too old; install"),
        ((3, 5), None, "no code for compute capability 3.5"),
        pytest.param(
            *((9, 0), None, "a CUDA library is missing"),
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a driver"),
        ),
    ],
)
def test_what_is_missing_or_old_is_named(capability, version, cause, monkeypatch):
    pytest.importorskip("cuda.bindings")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    if version:
        monkeypatch.setattr(card, "_nvrtc_version", lambda: version)
    with pytest.raises(card.GpuFault, match=cause):
        card.Card(GPU)
