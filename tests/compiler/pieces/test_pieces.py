"""The pieces pass against quadrature of the plain function, in eager PyTorch."""

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.backends.torch.interpreter import Evaluator
from lrv_lightning.compiler.passes.derivatives import differentiated
from lrv_lightning.compiler.pieces.integrals import integrated, prepared_for_pieces
from tests.helpers import generator

WIDE = Backend(dtype=torch.float64)
DATES, WIDTH = 4, 0.8
DIRECTION = torch.full((DATES,), DATES**-0.5, dtype=torch.float64)
CONTRACT = torch.tensor([1.0, 0.3, 1.1], dtype=torch.float64)  # spot, deviation of a date, level
CENTRES = torch.randn(3, DATES, dtype=torch.float64, generator=generator("centres")) / 2
NODES = torch.linspace(-7, 7, 100_001, dtype=torch.float64)
STEP_ERROR = 3e-4  # a jump of about 1 can fall anywhere between two nodes


def on_path(pays):
    return lambda p, w: pays(p[0] * (p[1] * w).cumsum(0).exp(), p[2]).reshape(1).double()


def averaged(pays):
    trace = prepared_for_pieces(WIDE.graph(on_path(pays), CONTRACT, CENTRES[0]))
    params = CONTRACT * (0.5 + torch.rand(64, 3, generator=generator("box")))
    samples = torch.randn(64, DATES + 1, dtype=torch.float64, generator=generator("trial"))
    samples[:, -1] = WIDTH
    return integrated(trace, DIRECTION.tolist(), Evaluator(params, samples))


def by_pieces(trace, contract=CONTRACT, backend=WIDE):
    kernel = backend.run(trace)
    clouds = torch.cat([CENTRES, torch.full_like(CENTRES[:, :1], WIDTH)], 1)
    return torch.cat([kernel.bind(x[None])(contract[None]) for x in clouds])


def by_quadrature(pays, contract=CONTRACT):
    points = CENTRES[:, None] + WIDTH * NODES[:, None] * DIRECTION
    values = torch.vmap(on_path(pays), (None, 0))(contract, points.flatten(0, 1))
    return values.view(len(CENTRES), -1) @ (-NODES * NODES / 2).softmax(0)[:, None]


def first_hit(s, level):
    hits = s > level
    return torch.where(hits.any(), (hits.float().argmax() + 1) / DATES, s[-1] - 1)


def loop_of_calls(s, level):
    alive, total = 1, 0
    for date, fixing in enumerate(s):
        total = total + alive * (fixing >= level) * (1 + date / 10)
        alive = alive * (fixing < level)
    return total + alive * s[-1].clamp(max=1)


EXACT = {
    "digital": lambda s, k: s[-1] > k,
    "call": lambda s, k: (s[-1] - k).relu(),
    "straddle": lambda s, k: (s[-1] - k).abs(),
    "call spread": lambda s, k: (s[-1] - k).clamp(0, 0.3),
    "on the logarithm": lambda s, k: (s[-1] / k).log().relu(),
    "power": lambda s, k: s[-1] ** 0.7 * (s[1].sqrt() < k),
    "ratio": lambda s, k: (s[-1] / s[1] - 1).relu(),
    "two fixings": lambda s, k: s[0] * (s[-1] > s[1]),
    "up and out": lambda s, k: (s[-1] - 0.9).relu() * (s.amax() < 1.3 * k),
    "down and in": lambda s, k: (k - s[-1]).relu() * (s < 0.8).any(),
    "double no-touch": lambda s, k: ((s > 0.6) & (s < 1.4 * k)).all(),
    "range accrual": lambda s, k: ((s >= 0.8) & (s <= k)).double().mean(),
    "a count at its most": lambda s, k: (s < k).sum() == DATES,
    "flags by cumprod": lambda s, k: ((s < k).double().cumprod(0) * (s - 1)).sum(),
    "flags by argmax": first_hit,
    "flags by a loop": loop_of_calls,
    "a minimum of prices": lambda s, k: (k - s.amin()).relu(),
}


@pytest.mark.parametrize("name", EXACT)
def test_each_rule_is_the_integral_of_the_plain_payoff(name):
    found = averaged(EXACT[name])
    assert found.is_exact
    assert_close(by_pieces(found.trace), by_quadrature(EXACT[name]), atol=STEP_ERROR, rtol=0)


@pytest.mark.parametrize("spot", [1.0, 1.1, 1.2])
@pytest.mark.parametrize("pays", [lambda s, k: s[-1] > k, lambda s, k: s[-1] >= k, first_hit])
def test_without_a_slope_a_comparison_is_the_plain_one_even_at_a_tie(pays, spot):
    expiring = torch.tensor([spot, 0, 1.1], dtype=torch.float64)
    assert_close(by_pieces(averaged(pays).trace, expiring), by_quadrature(pays, expiring))


def test_what_has_no_closed_form_falls_back_and_says_so():
    def asian_digital(s, level):
        return s.mean() > level

    found = averaged(asian_digital)
    assert not found.is_exact
    true, at_centres = by_quadrature(asian_digital), torch.vmap(on_path(asian_digital), (None, 0))
    assert (by_pieces(found.trace) - true).norm() < (
        at_centres(CONTRACT, CENTRES) - true
    ).norm() / 4


@pytest.mark.parametrize("links", [110, 600])
def test_a_price_does_not_depend_on_the_depth_of_the_stack(links):
    def chained(s, level):
        last = s[-1]
        for _ in range(links):
            last = last * 1.0001 + 1e-4
        return last > level

    def from_depth(frames):
        return from_depth(frames - 1) if frames else by_pieces(averaged(chained).trace)

    assert from_depth(0).equal(from_depth(800))


def test_pieces_run_on_the_torch_backend_and_differentiate():
    pays = EXACT["up and out"]
    trace, eager = averaged(pays).trace, Backend("torch", dtype=torch.float64)
    assert_close(by_pieces(trace, backend=eager), by_pieces(averaged(pays).trace))
    slopes = by_pieces(differentiated(averaged(pays).trace, []))
    for column, bump in enumerate(0.01 * torch.eye(3)):
        up, down = (by_quadrature(pays, CONTRACT + x) for x in (bump, -bump))
        assert_close(slopes[:, column], (up - down)[:, 0] / 0.02, atol=0.01, rtol=0)


dates, levels = st.integers(0, DATES - 1), st.sampled_from([0.7, 0.9, 1.0, 1.25])
comparisons = st.one_of(
    st.builds(lambda i, x: lambda s, k: s[i] > x * k, dates, levels),
    st.builds(lambda i, x: lambda s, k: s[i:].amin() <= x, dates, levels),
    st.builds(lambda i, x: lambda s, k: (s[: i + 1] < x * k).all(), dates, levels),
)
flags = st.recursive(
    comparisons,
    lambda inner: st.one_of(
        st.builds(lambda a, b: lambda *x: a(*x) & b(*x), inner, inner),
        st.builds(lambda a, b: lambda *x: a(*x) | ~b(*x), inner, inner),
    ),
    max_leaves=3,
)
amounts = st.one_of(
    st.builds(lambda x: lambda s, k: x * k, levels),
    st.builds(lambda i, x: lambda s, k: (x - s[i]).relu(), dates, levels),
    st.builds(lambda i: lambda s, k: torch.minimum(s[i], k), dates),
)
generated = st.recursive(
    amounts,
    lambda inner: st.one_of(
        st.builds(lambda f, a, b: lambda *x: torch.where(f(*x), a(*x), b(*x)), flags, inner, inner),
        st.builds(lambda f, a, b: lambda *x: f(*x) * a(*x) - b(*x), flags, inner, inner),
    ),
    max_leaves=4,
)


@settings(max_examples=30)
@given(generated)
def test_a_generated_payoff_that_is_called_exact_is_so(pays):
    found = averaged(pays)
    assume(found.is_exact)
    assert_close(by_pieces(found.trace), by_quadrature(pays), atol=2 * STEP_ERROR, rtol=0)
