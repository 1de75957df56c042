"""A payoff means what eager PyTorch says: one contract and one sample at a time, with no vmap."""

import itertools
import random

import pytest
import torch
from torch.testing import assert_close

from lrv_lightning import LrvError
from lrv_lightning.compiler.backends import Backend
from tests.gpu.host_card import CUDA_COMPILERS, CompiledBy
from tests.helpers import generator

# spot, maturity, vol and level: box ends and round numbers
CONTRACTS = torch.tensor(
    [
        [spot, maturity, vol, level]
        for (spot, level), maturity, vol in itertools.product(
            [(100, 70), (110, 110), (90, 0.7 * 90), (107, 107)],
            [0, 0.1, 0.3, 4 / 12, 7 / 12, 0.7, 1],
            [0, 0.2],
        )
    ],
    dtype=torch.float64,
)


def tripled_through_an_alias(x):
    y = x * 1
    y.detach().mul_(3)
    return y


def tail_doubled(x):
    y = x.clone()
    y[1:].mul_(2)
    y.unsqueeze_(0).add_(1)
    return y[0]


def floored_in_place(x, level):
    y = x.clone()
    y.view(-1, 1).sub_(level).relu_().add_(level)
    return y


# Each kind of expression, and the ways to make one. All have `n` elements or are 0-d.
GRAMMAR = {
    "level": ["s", "s", "s.double()", "s.flip(0)", "s.cummin(0).values", "floored_in_place(s, K)"],
    "date": ["(torch.arange(1, n + 1) / n)", "(torch.arange(n) * 0.1)", "(T * torch.ones(n))"],
    "flag": [
        "({level} {than} K)",
        "({level} / S {than} 0.7)",
        "({level} / K {than} 1)",
        "({level} * 0.7 - K {than} 0)",
        "({level}.log() {than} K.log())",
        "({date} {than} T)",
        "({date}.double() {than} 0.3)",
        "({flag} & {flag})",
        "({flag} | ~{flag})",
        "({flag} + {flag})",
        "({level} - K).relu().bool()",
        "({count} {than} n // 2)",
        "({share} {than} 1)",
        "({share} {than} T)",
        "({share} == 0.5)",
    ],
    "count": [
        "{flag}.sum()",
        "{flag}.reshape(-1).cumsum(0)",
        "{flag}.int().sum()",
        "({count} * 2 - 1)",
        "({count} // 3)",
        "({count} % 4)",
        "({level} / 40).sum(dtype=torch.int64)",
        "({date} * 12).long()",
        "tail_doubled({flag}.long().expand(n))",
    ],
    "share": [
        "{flag}.float().mean()",
        "{flag}.double().mean()",
        "({count} / n)",
        "({count} * (1 / n))",
        "({flag} / n).reshape(-1).cumsum(0)",
    ],
    "money": [
        "torch.where({flag}, {level}, K / 2)",
        "({flag} * {level})",
        "{count}",
        "({share} * 10).floor()",
        "({date} * 10).ceil()",
        "({date} * 15).round()",
        "tripled_through_an_alias({level})",
        "tail_doubled({level})",
    ],
    "than": ["<", "<=", ">", ">="],
}


class Expander(dict):
    """Fills in a rule's kinds at random, and from a depth on only with rules that end."""

    def __init__(self, chance, depth=0):
        self.chance, self.depth = chance, depth

    def __missing__(self, kind):
        rules = GRAMMAR[kind][: 7 if kind == "flag" else 3] if self.depth > 3 else GRAMMAR[kind]
        return self.chance.choice(rules).format_map(Expander(self.chance, self.depth + 1))


def generated(seed):
    chance = random.Random(seed)
    size, source = chance.choice([2, 10, 12, 41, 61]), Expander(chance)
    code = "[" + ", ".join(source["money"] for _ in range(3)) + "]"

    def payoff(p, w):
        S, T, vol, K = p
        path = S * (vol * (T / size).sqrt() * w).cumsum(0).exp()
        values = eval(compiled, globals() | {"s": path, "S": S, "T": T, "K": K, "n": size})
        return torch.stack([x.to(w.dtype).mean() for x in values])

    compiled = compile(code, "generated", "eval")
    return payoff, size, code


def eager(payoff, contracts, samples):
    pairs = zip(contracts.to(samples.dtype), samples, strict=True)
    return torch.stack([payoff(p.clone(), w.clone()).reshape(-1) for p, w in pairs]).double()


def kernel_of(payoff, size, backend="auto", dtype=torch.float32):
    def integrand(p, w):
        return payoff(p, w).reshape(-1).to(w.dtype)

    is_named = isinstance(backend, str)  # and else it is a compiler of CUDA source
    where = Backend(backend, dtype=dtype) if is_named else CompiledBy(dtype=dtype, compiler=backend)
    return where.kernel(integrand, CONTRACTS[-1], torch.zeros(size))


def assert_means_what_eager_says(payoff, size, backend="auto", dtype=torch.float32, rtol=1e-5):
    kernel = kernel_of(payoff, size, backend, dtype)
    samples = torch.randn(len(CONTRACTS), size, generator=generator(size), dtype=dtype)
    found = kernel.each(CONTRACTS, samples[:, None])
    assert_close(found, eager(payoff, CONTRACTS, samples), rtol=rtol, atol=1e-6)
    return kernel


@pytest.mark.parametrize("backend", ["auto", "torch", *CUDA_COMPILERS])
@pytest.mark.parametrize("seed", range(120))
def test_generated_payoffs(seed, backend):
    payoff, size, code = generated(seed)
    print(code)
    dtype = torch.float64 if seed % 4 == 3 else torch.float32
    kernel = assert_means_what_eager_says(payoff, size, backend, dtype)
    assert kernel.backend == "fused" or "alias" in code or backend == "torch"


def into_a_constant(p, w):
    total = torch.zeros_like(w * p[0])
    total[::2] += w[::2] * p[0]
    total[1].fill_(3)
    return torch.cat([total, torch.arange(2)])


FUSED = {
    "a mean of 61 flags": lambda p, w: (w > -9).float().mean() >= 1,
    "monthly dates": lambda p, w: (torch.arange(1, 13) / 12 <= p[1]).sum(),
    "dates that add up": lambda p, w: ((p[1] / 10).expand(10).cumsum(0) <= p[1]).sum(),
    "the root of the time since a date": lambda p, w: (p[1] - torch.arange(13) / 12).relu().sqrt(),
    "the root of the time since 0.1": lambda p, w: (p[1].clamp(min=0.1) - 0.1).sqrt(),
    "coupons up to a target": lambda p, w: (((w > -1) * 0.1).cumsum(0) >= p[1]).sum(),
    "a cast to float64": lambda p, w: (1 + (0.05 + w[0] / 99).double() / 86400) ** 86400,
    "a float64 table": lambda p, w: (1 + w[:2] * torch.tensor([1e-9, 2e-9], dtype=float)) ** 1e8,
    "a sum as whole numbers": lambda p, w: (w * 3).sum(dtype=torch.int64),
    "large whole numbers": lambda p, w: ((w > 0).sum() + 2**24) % 2,
    "erf near 0": lambda p, w: torch.erf(w * 1e-6) / (w * 1e-6),
    "functions at 0": lambda p, w: torch.stack(
        [f(p[2] * w[0]) == 1 for f in (torch.exp, torch.cos, torch.erfc, torch.cosh)]
    ),
    "the median of a normal": lambda p, w: torch.special.ndtr(p[2] * w) >= 0.5,
    "whole logarithms": lambda p, w: (10.0 ** (w[:7] > 0).sum()).log10().floor(),
    "twins": lambda p, w: p[0] * w[0] + p[3] >= torch.stack([w[0], w[1] * 0]).sum() * p[0] + p[3],
    "whole months": lambda p, w: torch.stack([p[1] // (1 / 12), p[1] % 0.1, (p[1] * 12).trunc()]),
    "cents": lambda p, w: (p[3] * 1.005 + p[2] * w[0]).round(decimals=1),
    "writing into a constant": into_a_constant,
}


@pytest.mark.parametrize("backend", ["fused", *CUDA_COMPILERS])
@pytest.mark.parametrize("name", FUSED)
def test_what_the_fused_backend_honours(name, backend):
    assert assert_means_what_eager_says(FUSED[name], 61, backend).backend == "fused"


class Rounded(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x.round())
    setup_context = staticmethod(lambda *_: None)
    backward = staticmethod(lambda _, slope: slope)


class Reversed(Rounded):
    forward = staticmethod(lambda x: x)
    backward = staticmethod(lambda _, slope: -slope)


@pytest.mark.parametrize(
    "payoff",
    [
        lambda p, w: tripled_through_an_alias(w * p[0]),
        lambda p, w: (w > 0).to(torch.uint8) - 1,
        lambda p, w: w.half() * p[0],
        lambda p, w: Rounded.apply(w),
    ],
)
def test_what_it_cannot_honour_goes_to_torch_or_names_the_line(payoff):
    assert assert_means_what_eager_says(payoff, 3).backend == "torch"
    with pytest.raises(LrvError, match=r"test_meaning.py, line \d+"):
        kernel_of(payoff, 3, "fused")


def frozen(x):
    with torch.no_grad():
        return x * 2


def slopes(kernel, samples):
    contracts = CONTRACTS[-1:]
    by_sample = kernel.linearize(contracts, samples).jacobian[0, 0] * len(samples)
    pulled = kernel.pullback(contracts, samples, contracts[:, :1] * 0 + len(samples))
    assert_close(by_sample, pulled.T.flatten())
    return pulled, kernel.sensitivities(contracts, samples)[0, 0].float()


@pytest.mark.parametrize("backend", ["auto", "torch", *CUDA_COMPILERS])
@pytest.mark.parametrize(
    "payoff",
    [
        lambda p, w: frozen(w * p[0]) @ w,
        lambda p, w: (w * p[0]).detach()[0] * w[1] * p[1] + p[2].detach(),
        lambda p, w: torch.stack([w[0].detach(), w[1]]).prod() * p[0],
        lambda p, w: tripled_through_an_alias(w * p[0]).sum(),
        lambda p, w: Rounded.apply(w * p[0]).sum(),
        lambda p, w: Reversed.apply(w).sum() * p[0],
    ],
)
def test_derivatives_are_autograds(payoff, backend):
    contract, sample = CONTRACTS[-1].float(), torch.tensor([0.7, -1.3])
    expected = torch.autograd.functional.jacobian(payoff, (contract, sample))
    by_sample, by_contract = slopes(kernel_of(payoff, 2, backend), sample[None])
    assert_close((by_contract, by_sample[0]), expected)


@pytest.mark.parametrize("backend", ["fused", "torch", *CUDA_COMPILERS])
@pytest.mark.parametrize(
    "branch",
    [
        lambda p, w: w.sqrt() + w.log(),
        lambda p, w: w.sqrt() * w * p[0],
        lambda p, w: (p[2] * w.log()).tanh().exp(),
        lambda p, w: w ** p[2] / torch.where(w > 1, w.sqrt(), 1),
    ],
)
def test_a_discarded_branch_has_no_slope(branch, backend):
    """The oracle never evaluates it."""
    samples = torch.tensor([[0.7], [-1.3], [0], [2]])
    contract, points = CONTRACTS[-1].float().requires_grad_(), samples.clone().requires_grad_()
    total = sum((branch(contract, w) if w > 0 else 0) + w * contract[0] for w in points)
    by_contract, by_sample = torch.autograd.grad(total.sum(), (contract, points))
    kernel = kernel_of(lambda p, w: torch.where(w > 0, branch(p, w), 0) + w * p[0], 1, backend)
    assert_close(slopes(kernel, samples), (by_sample, by_contract / len(samples)))


@pytest.mark.parametrize("backend", ["fused", "torch", *CUDA_COMPILERS])
def test_contracts_and_points_are_never_changed(backend):
    kernel = kernel_of(lambda p, w: w.mul_(0.5).sum() * p.add_(1)[0], 2, backend, torch.float64)
    contracts, samples = CONTRACTS.clone(), torch.ones(3, 2, dtype=torch.float64)
    for _ in range(2):
        assert_close(kernel.bind(samples)(contracts), CONTRACTS[:, :1] + 1)
        assert_close(kernel.linearize(contracts, samples).values, CONTRACTS[:, :1] + 1)
    assert torch.equal(contracts, CONTRACTS) and (samples == 1).all()


def test_a_change_in_place_that_autograd_refuses_is_explained():
    kernel = kernel_of(lambda p, w: w.exp().mul_(2), 1, "torch")
    with pytest.raises(LrvError, match="changes a tensor in place"):
        kernel.linearize(CONTRACTS, torch.ones(3, 1))


def test_constants_follow_the_device():
    """`meta` stands in for a GPU: like it, it refuses to mix with the CPU."""
    table, device = torch.ones(3), torch.device("meta")

    def payoff(p, w):
        return (w * torch.arange(3) + torch.tensor([1.0, 2, 3]) * table * p[0]).sum()[None]

    kernel = Backend("torch", device).kernel(payoff, CONTRACTS[0], torch.zeros(3))
    means = kernel.bind(torch.zeros(5, 3, device=device))(CONTRACTS.to(device))
    assert (means.device, means.shape) == (device, (len(CONTRACTS), 1))
