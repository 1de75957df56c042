"""The fused backend against the torch one, which runs the same function in float64."""

import math
from functools import partial

import llvmlite.binding as llvm
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional
from torch.testing import assert_close

from lrv_lightning import LrvError
from lrv_lightning.compiler.backends import Backend, threads
from lrv_lightning.compiler.backends.fused import FusedKernel
from lrv_lightning.compiler.backends.llvm.emitter import Emitter
from lrv_lightning.compiler.backends.llvm.gram import gram
from lrv_lightning.compiler.backends.llvm.loop import CpuLoop
from lrv_lightning.compiler.backends.llvm.processor import Processor, host
from lrv_lightning.compiler.backends.program import Program
from lrv_lightning.compiler.passes.arithmetic import loosened
from lrv_lightning.compiler.tracing.tracer import trace
from tests.gpu.host_card import CUDA_COMPILERS
from tests.helpers import generator

PARAMS = torch.rand(5, 3, dtype=torch.float64, generator=generator("params")) + 0.5
ORACLE = Backend("torch", dtype=torch.float64)
X86 = "x86_64-unknown-linux-gnu"
AVX2, SSE2 = Processor(X86, "haswell", "+avx,+avx2,+fma"), Processor(X86, "x86-64", "")
RUNNABLE = [host(), *([SSE2] if host().is_x86 else []), *([AVX2] if host().has("avx2") else [])]
on_every_target = pytest.mark.parametrize(
    "compiler",
    [*(pytest.param(partial(CpuLoop, processor=x), id=x.name) for x in RUNNABLE), *CUDA_COMPILERS],
)


@pytest.fixture(params=[CpuLoop, *CUDA_COMPILERS], scope="module")
def compiler(request):
    return request.param


def normals(*shape):
    return torch.randn(*shape, generator=generator(*shape))


def vector(function):
    return lambda p, w: function(p, w).reshape(-1).to(w.dtype)


def fused(function, samples, compiler=CpuLoop, dtype=torch.float32):
    traced = loosened(trace(vector(function), PARAMS[0].to(dtype), samples[0].to(dtype)))
    return FusedKernel(traced, compiler)


def assert_agree(kernel, function, samples, tolerance=2e-5):
    oracle, wide = ORACLE.kernel(vector(function), PARAMS[0], samples[0]), samples.double()
    weights = normals(len(PARAMS), oracle.outputs).double()
    own = torch.stack([samples * (1 + i) for i in range(len(PARAMS))])
    linear, expected = kernel.linearize(PARAMS, samples), oracle.linearize(PARAMS, wide)
    for found, wanted in [
        (kernel.bind(samples)(PARAMS), oracle.bind(wide)(PARAMS)),
        (kernel.each(PARAMS, own / 5), oracle.each(PARAMS, own.double() / 5)),
        (linear.values, expected.values),
        (linear.jacobian * len(samples), expected.jacobian * len(samples)),
        (kernel.pullback(PARAMS, samples, weights), oracle.pullback(PARAMS, wide, weights)),
        (kernel.sensitivities(PARAMS, samples), oracle.sensitivities(PARAMS, wide)),
    ]:
        scale = max(1, float(wanted.abs().max()))
        assert_close(found.double(), wanted, atol=tolerance * scale, rtol=0)


def basket(p, w):
    return torch.relu(1.2 - (p * w[:3] + w[3] / 2).amin().exp())


def in_place(p, w):
    path = w * p[1]
    path[1:] += p * w[:-1]
    path[0] = p[0]
    return path.mul_(2).sum()


FUNCTIONS = {
    "arithmetic": lambda p, w: (2 - w[:3]) * p / (3 + w[3] ** 2) - (1 / p) + (-w[0]),
    "powers": lambda p, w: w[0] ** 3 + (w[1].abs() + 1) ** -1.5 + p[0] ** w[2] + 2 ** w[3],
    "logs": lambda p, w: (
        torch.log(p[0] + w**2) + torch.log1p(w.abs()) + torch.expm1(w) + p[1].log2()
    ),
    "roots": lambda p, w: (p[0] + w**2).sqrt() + (1 + w**2).rsqrt() + w.norm(),
    "waves": lambda p, w: torch.sin(9 * w * p[0]) + torch.cos(w) + torch.atan(w) + w.tanh(),
    "normal": lambda p, w: torch.erfc(w * p[0]) + torch.special.ndtr(w) + w.sigmoid(),
    "clamps": lambda p, w: w.clamp(-p[0], p[1]) + w.clamp(max=0.3) + torch.maximum(w, p[2]),
    "logic": lambda p, w: torch.where((w > 0) & ~(w > p[0]) | (w < -1), w * p[1], 0.5),
    "flags": lambda p, w: (w > 0).any() * w[0] + (w > 0).sum() * p[0] + (w > -2).all().float(),
    "scans": lambda p, w: w.cumsum(0) + (w * p[0]).cumprod(0) + w.cummax(0).values,
    "folds": lambda p, w: w.view(2, 2).max(1).values + w.view(2, 2).prod(0) + w.min() * p.mean(),
    "matrices": lambda p, w: (w.view(2, 2) @ w.view(2, 2).T).tril().sum(0) @ p[:2] + p.dot(w[1:]),
    "moves": lambda p, w: torch.cat([w.flip(0), w.roll(1)[[0, 2]], torch.stack([p[0], w[0]])]),
    "constants": lambda p, w: w * torch.linspace(0, 1, 4) + torch.tensor([1.0, 2, 3, 4]) * p[0],
    "padding": lambda p, w: functional.pad(w, (1, 0), value=0.3).diff() * p[0],
    "decomposed": lambda p, w: functional.softplus(w * p[0]) + w.softmax(0) + w.logsumexp(0),
    "einsum": lambda p, w: (
        torch.einsum("i,j->j", p, w) + torch.outer(p, w)[1] + torch.diag(w).sum()
    ),
    "factors": lambda p, w: -p[0] * (p * w[:3] - p[1] * w[3] * w[0] / 4).amax().neg().exp() / p[2],
    "in place": in_place,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_operators(name, compiler):
    samples = normals(37, 4)
    assert_agree(fused(FUNCTIONS[name], samples, compiler), FUNCTIONS[name], samples)


@pytest.mark.parametrize("count", [1, 15, 64, 65, 2049, 70_001])
def test_any_number_of_samples(count, compiler):
    samples = normals(count, 4)
    assert_agree(fused(basket, samples, compiler), basket, samples)


@pytest.mark.slow
def test_a_long_program_runs_in_stages(compiler):
    def walk(p, w):
        path = (w * p[1] / 20).cumsum(0).exp() * p[0]
        return torch.stack(
            [path.amax() - path.mean(), (path.double() > p[2]).sum() * path[0] / 500]
        )

    samples = normals(21, 500)
    assert_agree(fused(walk, samples, compiler), walk, samples)


def test_float64_loops(compiler):
    samples = normals(37, 4).double()
    function = FUNCTIONS["waves"]
    assert_agree(fused(function, samples, compiler, torch.float64), function, samples, 1e-13)


UNARY = [torch.neg, torch.abs, torch.sin, torch.sigmoid, torch.erfc, lambda x: (x / 4).exp()]
UNARY += [lambda x: (1 + x * x).log(), lambda x: (1 + x * x).sqrt(), lambda x: (x - 0.1).relu()]
BINARY = [torch.add, torch.sub, torch.mul, lambda a, b: a / (1 + b * b)]
BINARY += [lambda a, b: torch.minimum(a, b + 0.1), lambda a, b: torch.where(a > 0.2, a, b)]
LEAVES = [*(lambda p, w, i=i: p[i] for i in range(3)), *(lambda p, w, i=i: w[i] for i in range(4))]


def grow(children):
    def compose(operator, *parts):
        return lambda p, w: operator(*(part(p, w) for part in parts))

    unary = st.builds(compose, st.sampled_from(UNARY), children)
    return unary | st.builds(compose, st.sampled_from(BINARY), children, children)


@settings(max_examples=40)
@given(grow(st.recursive(st.sampled_from(LEAVES), grow, max_leaves=10)), st.integers(1, 150))
def test_generated_integrands(compiler, function, count):
    samples = normals(count, 4)
    assert_agree(fused(function, samples, compiler), function, samples)


EXTREMES = [0, 1e-30, 1e-3, 0.7, 1, 3.3, 9, 80, 200, 1e5, 1e30, math.inf]
EDGES = {
    "exp": torch.exp,
    "log": torch.log,
    "sqrt": torch.sqrt,
    "erf": torch.erf,
    "erfc": torch.erfc,
    "sigmoid": torch.sigmoid,
    "relu": torch.relu,
    "clamp": lambda x: x.clamp(-1, 1),
    "min": lambda x: torch.minimum(x.sqrt(), x.abs()),
    "max": lambda x: torch.maximum(x.abs(), x.sqrt()),
}


@on_every_target
@pytest.mark.parametrize("name", EDGES)
def test_extreme_inputs(name, compiler):
    x = torch.tensor([*EXTREMES, *(-x for x in EXTREMES), math.nan])
    kernel = fused(lambda p, w: EDGES[name](w), x[:, None], compiler)
    found = kernel.each(PARAMS[:1].expand(len(x), -1), x[:, None, None])[:, 0]
    assert_close(found.float(), EDGES[name](x), rtol=1e-5, atol=1e-37, equal_nan=True)


@pytest.mark.parametrize(
    "function", [torch.exp, torch.log, torch.erf, torch.erfc, torch.sin, torch.cos]
)
def test_inline_functions_hold_float32_precision(function, compiler):
    x = torch.linspace(0.001 if function is torch.log else -3, 3, 20_001)
    kernel = fused(lambda p, w: function(w), x[:, None], compiler)
    found = kernel.each(PARAMS[:1].expand(len(x), -1), x[:, None, None])[:, 0]
    assert_close(found, function(x.double()), rtol=4e-7, atol=2e-7)


@on_every_target
def test_every_target(compiler):
    samples = normals(101, 4)
    assert_agree(fused(basket, samples, compiler), basket, samples)


@pytest.mark.parametrize(
    ("processor", "register"),
    [
        (Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), ".4s"),
        (AVX2, "%ymm"),
        (Processor(X86, "skylake-avx512", "+avx,+avx512f"), "%zmm"),
    ],
)
def test_code_uses_the_vectors_of_its_processor(processor, register):
    traced = loosened(trace(vector(basket), PARAMS[0].float(), normals(4)))
    source = Emitter(Program(3, 4, traced.outputs, traced.outputs), 32, processor).source()
    assembly = processor.machine().emit_assembly(llvm.parse_assembly(source))
    products = [line for line in assembly.splitlines() if "fmadd" in line or "fmla" in line]
    assert products and all(register in line for line in products)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_derivatives_work_in_inference_mode(backend):
    samples = normals(9, 4)
    with torch.inference_mode():
        kernel = Backend(backend).kernel(vector(basket), PARAMS[0], samples[0])
        assert_agree(kernel, basket, samples)


def test_results_do_not_depend_on_the_threads():
    samples, params = normals(5000, 4), PARAMS.repeat(30, 1)
    kernel = fused(basket, samples)

    def results():
        jacobian = kernel.linearize(params, samples).jacobian[:, 0]
        return (
            kernel.bind(samples)(params),
            kernel.pullback(params, samples, params[:, :1]),
            gram(jacobian),
        )

    with threads.single():
        alone = results()
    with threads.limited(3):
        assert_close(results(), alone, rtol=0, atol=0)


@pytest.mark.parametrize("shape", [(1, 1), (13, 61), (128, 9000)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gram(shape, dtype):
    matrix = normals(*shape).to(dtype)
    tolerance = 4 * shape[1] * torch.finfo(dtype).eps
    exact = matrix.numpy().astype("longdouble")
    assert abs(gram(matrix).numpy() - exact @ exact.T).max() < tolerance


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda p, w: torch.lgamma(w.abs() + p[0]), "lgamma"),
        (lambda p, w: (w[:, None] * torch.arange(40_000)).sin().sum(), "scalar operations"),
    ],
)
def test_what_the_tracer_lacks_falls_back_with_one_line(function, reason, caplog):
    kernel = Backend().kernel(vector(function), PARAMS[0], normals(4))
    assert kernel.backend == "torch"
    assert [reason in message for message in caplog.messages] == [True]
    with pytest.raises(LrvError, match=reason):
        Backend("fused").kernel(vector(function), PARAMS[0], normals(4))


def test_a_very_wide_sample_is_not_compiled(caplog):
    kernel = Backend().kernel(vector(lambda p, w: w[0]), PARAMS[0], normals(2525))
    assert kernel.backend == "torch" and "2,000 coordinates" in caplog.text


@on_every_target
def test_a_payoff_of_hundreds_of_functions_agrees(compiler):
    def function(p, w):
        x = p[0] * w
        return (x.exp() + torch.erfc(x) + (1 + x * x).log()).mean()

    samples = normals(37, 40)
    assert_agree(fused(function, samples, compiler), function, samples)


def test_a_short_payoff_agrees_whichever_arm_its_contract_takes(compiler):
    def function(p, w):
        total = p[1]
        for noise in w:
            total = torch.where(p[0] > 1, (total + noise).sin() * p[2] + total / 2, total + noise)
        return total

    assert 0 < (PARAMS[:, 0] > 1).sum() < len(PARAMS)
    samples = normals(37, 20)
    assert_agree(fused(function, samples, compiler), function, samples)


@on_every_target
def test_erf_is_exactly_one_far_out(compiler):
    x = torch.tensor([-1e30, -6.5, -4.5, 4.5, 6.5, math.inf])
    kernel = fused(lambda p, w: torch.erf(w), x[:, None], compiler)
    assert kernel.each(PARAMS[:1].expand(6, -1), x[:, None, None])[:, 0].equal(x.sign().double())
