"""NVRTC needs no GPU, so every kind of kernel is compiled here."""

from concurrent.futures import Future

import pytest
import torch
from torch.testing import assert_close

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.backends.cuda import card
from lrv_lightning.compiler.backends.cuda.loop import GpuLoop
from lrv_lightning.estimators import Cloud, Mean
from lrv_lightning.models import Heston, LocalVol
from lrv_lightning.problems import BarrierPut, Note
from tests.compiler.backends.test_backends import FUNCTIONS, PARAMS, vector
from tests.conftest import NOTE_TERMS
from tests.gpu.host_card import CompiledBy, on_host
from tests.helpers import draw, generator
from tests.path_payoffs import Vanilla

pytest.importorskip("cuda.bindings")
TURING, HOPPER = 75, 90


class CompilingCard:
    device = torch.device("cpu")

    def __init__(self, architecture):
        self.architecture, self.names = architecture, []

    def compile(self, name, source):
        code = card.cubin(source, self.architecture)
        assert code.startswith(b"\x7fELF") and name.encode() in code
        self.names.append(name)
        return Future()

    def backend(self, dtype=torch.float32):
        return CompiledBy(dtype=dtype, compiler=lambda program: GpuLoop(program, self))


@pytest.mark.parametrize(
    ("dtype", "architecture"), [(torch.float32, HOPPER), (torch.float64, TURING)]
)
def test_every_operation_compiles(dtype, architecture):
    def everything(p, w):
        free = torch.cat([function(p, w).reshape(-1) for function in FUNCTIONS.values()])
        exact = torch.stack([x(w[0]) for x in (torch.exp, torch.log, torch.erf, torch.floor)])
        return torch.cat([free, (exact.sum() > w.log10() % 2) * torch.inf])

    compiler = CompilingCard(architecture)
    kernel = compiler.backend(dtype).kernel(vector(everything), PARAMS[0], torch.zeros(4))
    kernel.start_compiling(jacobian=True)
    assert compiler.names == ["contracts", "samples"] * 2


def test_gradients_and_greeks_compile():
    compiler, product = CompilingCard(HOPPER), BarrierPut()
    (kernel,) = Mean(product, 4, compiler.backend()).kernels
    params, samples = product.domain.centre[None][:0], torch.zeros(4, 30)
    kernel.sensitivities(params, samples), kernel.pullback(params, samples, params[:, :1])
    assert compiler.names == ["contracts", "samples"] * 2


def test_clouds_with_skipped_stages_and_fine_grids_compile():
    compiler = CompilingCard(HOPPER)
    note = Note(dates=[0.25, 0.5], model=LocalVol(2), time_steps=2, **NOTE_TERMS)
    Cloud(note, 4, compiler.backend(), rule="pieces").compiled.start_compiling(jacobian=True)
    for product in (note, Vanilla(Heston())):
        Mean(product.true_product(), 4, compiler.backend()).compiled.start_compiling()
    assert compiler.names[4:] == ["contracts", "legs", "steps", "samples"] * 2


def test_a_source_that_fails_is_named():
    with pytest.raises(card.GpuFault, match=r"NVRTC cannot compile .*nonsense"):
        card.cubin("__device__ int x = nonsense;", HOPPER)


def test_a_fine_grid_gives_the_cpus_values():
    for product in (Note(dates=[0.25, 0.5], model=LocalVol(2), **NOTE_TERMS), Vanilla(Heston())):
        fine = product.true_product()
        samples = torch.randn(40, *fine.noise_shape, generator=generator()).flatten(1)
        found, expected = (
            Mean(fine, 40, backend).kernels[0].bind(samples)(draw(fine, 5))
            for backend in (CompiledBy(compiler=on_host), Backend())
        )
        assert_close(found, expected, rtol=1e-4, atol=1e-4)
