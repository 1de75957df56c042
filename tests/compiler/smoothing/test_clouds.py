"""The cloud pass against quadrature of the plain function, in eager PyTorch."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.backends.torch.interpreter import interpreter
from lrv_lightning.compiler.passes.derivatives import differentiated
from lrv_lightning.compiler.smoothing.clouds import clouded, prepared
from tests.compiler.backends.test_backends import FUNCTIONS, PARAMS, vector
from tests.helpers import generator

WIDE = Backend(dtype=torch.float64)
CONTRACT = torch.tensor([1.3, 0.7, 0.4], dtype=torch.float64)
CENTRES = torch.linspace(-1.5, 1.5, 61, dtype=torch.float64)[:, None]


def graph(function, size, backend=WIDE):
    return backend.graph(vector(function), CONTRACT, torch.zeros(size))


def cloud_values(function, points, width, basis=((1,),), params=CONTRACT):
    averaged = interpreter(clouded(prepared(graph(function, points.shape[1])), basis))
    return averaged(params, torch.cat([points, torch.full_like(points[:, :1], width)], 1))


def plain_values(function, points, params=CONTRACT):
    return torch.vmap(vector(function), (None, 0))(params, points)


def quadrature(function, width, density):
    z = torch.linspace(-6, 6, 4001, dtype=torch.float64)
    values = plain_values(function, (CENTRES + width * z).reshape(-1, 1)).view(len(CENTRES), -1)
    return (values @ (density(z) / density(z).sum()))[:, None]


def gaussian(z):
    return torch.exp(-z * z / 2)


def biweight(z):
    return (1 - z * z / 7).relu() ** 2


SMOOTH = {
    "product": lambda p, w: (p[0] * w + 1) * (w - p[1]) - w,
    "quotient": lambda p, w: (w + p[1]) / (w + 3),
    "exp": lambda p, w: torch.exp(p[0] * w) - torch.expm1(-w / 2),
    "root": lambda p, w: (w + 3).sqrt(),
    "power": lambda p, w: (w + 3) ** p[0],
    "exponent": lambda p, w: (w + 3) ** (w / 2),
    **{x: lambda p, w, x=x: getattr(w + 3, x)() for x in ("log", "log1p", "log2", "log10")},
    **{
        x: lambda p, w, x=x: getattr(p[0] * w, x)()
        for x in ("erf", "erfc", "sigmoid", "tanh", "sin", "cos", "atan")
    },
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_rule_is_right_to_the_fourth_order(name):
    """The plain value at the centre misses by the second."""
    function = SMOOTH[name]
    wide, narrow = (
        (cloud_values(function, CENTRES, h) - quadrature(function, h, gaussian)).abs().max()
        for h in (0.1, 0.05)
    )
    plain = (plain_values(function, CENTRES) - quadrature(function, 0.1, gaussian)).abs().max()
    assert wide < plain / 20 and narrow < wide / 12 + 1e-8


SHARP = {
    "less": lambda p, w: p[0] * w < p[2],
    "at least": lambda p, w: w >= p[2] - w,
    "max": lambda p, w: torch.maximum(p[0] * w, p[2] - w),
    "min": lambda p, w: w.clamp(max=p[2]),
    "abs": lambda p, w: (w - p[2]).abs(),
    "where": lambda p, w: torch.where(w > p[2], p[0], -p[1]),
    "floor": lambda p, w: (p[0] * w).floor(),
    "round": lambda p, w: (p[0] * w).round(),
    "trunc": lambda p, w: (p[0] * w).trunc(),
    "fmod": lambda p, w: torch.fmod(w + 2, p[1]),
}


@pytest.mark.parametrize("name", SHARP)
def test_a_jump_or_kink_is_averaged_over_the_biweight(name):
    expected = quadrature(SHARP[name], 0.08, biweight)
    assert_close(cloud_values(SHARP[name], CENTRES, 0.08), expected, rtol=0, atol=2e-3)
    assert (plain_values(SHARP[name], CENTRES) - expected).abs().max() > 2e-2


def test_a_cloud_in_two_directions_has_their_joint_variance():
    points = torch.cat([CENTRES, 0 * CENTRES], 1)
    found = cloud_values(lambda p, w: 0.6 * w[0] + 0.8 * w[1] > 0.3, points, 0.2, np.eye(2))
    expected = quadrature(lambda p, w: w > 0.5, 0.2 / 0.6, biweight)
    assert_close(found, expected, rtol=0, atol=1e-3)


def capped(p, w):
    paid = torch.zeros(())
    for gain in w.relu():
        paid = paid + (paid < p[0]) * torch.minimum(gain, p[0] - paid)
    return (paid >= p[0] - 1e-9) + paid


TIES = {
    "all of a count": lambda p, w: (w > -1).sum() >= 4,
    "a share": lambda p, w: (w > 0).float().mean() > 0.5,
    "an exact count": lambda p, w: (w > 0).sum() == 2,
    "two counts": lambda p, w: (w[:2] > 0).sum() >= (w[2:] > 0).sum(),
    "a paid option": lambda p, w: w[0].relu() > 0,
    "steps of an option": lambda p, w: (w[0].relu() / p[2]).floor(),
    "a cap": lambda p, w: w[0].clamp(max=p[1]) >= p[1],
    "a target": capped,
    "a guarded root": lambda p, w: torch.where(w[0] > 0, w[0].sqrt(), w[1]),
}


@pytest.mark.parametrize("name", [*FUNCTIONS, *TIES])
def test_tiny_clouds_give_the_plain_function(name):
    function = (FUNCTIONS | TIES)[name]
    points = torch.randn(256, 4, generator=generator(), dtype=torch.float64)
    expected = plain_values(function, points)
    assert_close(interpreter(prepared(graph(function, 4)))(CONTRACT, points), expected)
    for basis in ([[0.5] * 4], np.eye(4)):
        assert_close(cloud_values(function, points, 1e-7, basis), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", TIES)
def test_a_tie_that_has_a_chance_is_not_halved(name):
    points = torch.randn(20_000, 4, generator=generator(), dtype=torch.float64)
    change = cloud_values(TIES[name], points, 0.01, np.eye(4)) - plain_values(TIES[name], points)
    assert change.mean().abs() < 4 * change.std() / math.sqrt(len(points)) + 0.01


@pytest.mark.parametrize("level", [0.0, 1.0, 100.0])
def test_without_slopes_a_comparison_is_exact(level):
    def both(p, w):
        final = p[0] * torch.exp(p[1].sqrt() * w[0])
        return torch.stack([final > p[2], final >= p[2], (final - p[2]).relu(), final.floor()])

    params = torch.tensor([level, 0, level], dtype=torch.float64)
    found = cloud_values(both, CENTRES, 0.3, params=params)
    assert found.tolist() == [[0, 1, 0, level]] * len(CENTRES)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_the_differentiated_graph_is_autograds(backend):
    def knock_out(p, w):
        path = p[0] * (p[1] * w / 2).cumsum(0).exp()
        return (path[-1] - p[2]).relu() * (path.amax() < 2)

    def averaged():
        return clouded(prepared(graph(knock_out, 4)), [[0.5] * 4])

    samples = torch.randn(50, 5, generator=generator(), dtype=torch.float64)
    samples[:, -1], params = 0.3, PARAMS.clone().requires_grad_()
    price = interpreter(averaged())(params[:, None], samples).mean(1)
    (slopes,) = torch.autograd.grad(price.sum(), params, create_graph=True)
    (bends,) = torch.autograd.grad(slopes[:, 0].sum(), params)
    kernel = Backend(backend, dtype=torch.float64).run(differentiated(averaged(), [0]))
    assert_close(kernel.bind(samples)(PARAMS), torch.cat([slopes.detach(), bends[:, :1]], 1))
