"""Sorting, searching and looking up: fused and under clouds, against plain calls of PyTorch."""

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import norm
from torch.testing import assert_close

from lrv_lightning import LrvError, interpolate, uniform
from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.smoothing.clouds import clouded, prepared
from tests.compiler.backends.test_backends import PARAMS, vector
from tests.helpers import generator

KNOTS, TABLE = torch.tensor([-1, -0.5, 0, 1.0]), torch.arange(20.0).view(5, 4).sin()


def bucket(x):
    return torch.bucketize(x, KNOTS)


FUNCTIONS = {
    "sort": lambda p, w: torch.cat([w.sort().values * p[0], w.sort(descending=True)[0]]),
    "sort rows": lambda p, w: w.view(2, 3).sort(0).values + w.view(2, 3).sort(1).values,
    "argsort": lambda p, w: torch.cat(
        [w.argsort(stable=True), w.argsort(descending=True, stable=True)]
    ),
    "topk": lambda p, w: w.topk(2).values.mean() + w.view(3, 2).topk(2, 0, largest=False).values,
    "ranks": lambda p, w: w.median() + w.kthvalue(2).values + w.view(2, 3).median(1).values,
    "argmax": lambda p, w: torch.stack([w.argmax(), w.view(2, 3).argmin(), p.argmax()]),
    "max": lambda p, w: w.view(2, 3).max(0).indices + w.view(3, 2).argmin(1),
    "cummax": lambda p, w: w.cummax(0).indices * p[0],
    "first hit": lambda p, w: KNOTS[(w[:4] > 0.5).int().argmax()],
    "the worst's vol": lambda p, w: p[w[:3].argmin()] * w[3],
    "search": lambda p, w: torch.searchsorted(KNOTS, w) + torch.searchsorted(KNOTS, w, right=True),
    "search rows": lambda p, w: torch.searchsorted(KNOTS.view(2, 2), w.view(2, 3), side="right"),
    "bucketize": lambda p, w: TABLE[bucket(w)] * p[0],
    "two positions": lambda p, w: TABLE[bucket(w[:2]), w.view(2, 3).argmax(1)],
    "single positions": lambda p, w: (
        TABLE[bucket(p[0] - 1), w[:4].argmax()] + TABLE[..., w[:2].argmin()]
    ),
    "from the end": lambda p, w: KNOTS[bucket(w) - 1],
    "cells": lambda p, w: TABLE[1:, (w * p[0] + 2).long().clamp(0, 3)],
    "unclamped": lambda p, w: KNOTS[(4 * uniform(w)).long()],
    "gather": lambda p, w: w.view(2, 3).gather(1, (-w).view(2, 3).argmax(1, keepdim=True)),
    "select": lambda p, w: TABLE.index_select(0, bucket(w[:2])) + TABLE.take(bucket(w[2])),
    "lerp": lambda p, w: torch.lerp(w, w.flip(0), p[0] - 0.5) + torch.lerp(p[0], p[1], w),
    "interpolate": lambda p, w: interpolate(w, KNOTS * p[0], interpolate(p[1], range(5), TABLE)),
}


def cases(ties):
    points = torch.randn(200, 1, 6, generator=generator(), dtype=torch.float32)
    return PARAMS.repeat(40, 1), (2 * points).round() / 2 if ties else points


def eager(function, params, points):
    rows = zip(params.float(), points[:, 0], strict=True)
    return torch.stack([vector(function)(*row) for row in rows]).double()


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_what_pytorch_gives_at_ties_too(name, backend):
    for params, points in (cases(False), cases(True)):
        kernel = Backend(backend).kernel(vector(FUNCTIONS[name]), params[0], points[0, 0])
        expected = eager(FUNCTIONS[name], params, points)
        assert_close(kernel.each(params, points), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_clouds_tend_to_it_and_stay_finite(name):
    params, points = cases(False)
    graph = Backend().graph(vector(FUNCTIONS[name]), params[0], points[0, 0])
    kernel = Backend().run(clouded(prepared(graph), [np.arange(1, 7) / 91**0.5]))
    tiny, wide = (torch.cat([points, 0 * points[..., :1] + h], 2) for h in (1e-6, 0.3))
    expected = eager(FUNCTIONS[name], params, points)
    assert_close(kernel.each(params, tiny), expected, rtol=1e-4, atol=1e-4)
    assert kernel.each(params, wide).isfinite().all()


@pytest.mark.parametrize("count", [1, 2, 5, 8, 13, 100])
def test_a_sort_of_any_length_has_pytorchs_slopes(count):
    points = torch.randn(9, count, generator=generator(), requires_grad=True)
    weights = torch.arange(1.0, count + 1)
    kernel = Backend("fused").kernel(
        vector(lambda p, w: w.sort()[0] @ weights), PARAMS[0], points[0]
    )
    (slopes,) = torch.autograd.grad((points.sort()[0] @ weights).mean(), points)
    assert_close(kernel.linearize(PARAMS[:1], points).jacobian.view(count, 9).T, slopes)
    assert not kernel.may_jump


def test_a_position_beyond_the_table_is_no_price():
    function = vector(lambda p, w: KNOTS[w.long()])
    kernel = Backend("fused").kernel(function, PARAMS[0], torch.zeros(1))
    found = kernel.each(PARAMS[:4], torch.tensor([-5.0, -4, 3, 4]).view(4, 1, 1))
    assert found.isnan().flatten().tolist() == [True, False, False, True]


def test_interpolate_is_numpys_and_scipys():
    x, ys = torch.linspace(-2, 2, 41, dtype=torch.float64), [3, 1, 1.5, 7]
    assert interpolate(x, KNOTS.numpy(), ys) == pytest.approx(np.interp(x, KNOTS, ys))
    assert interpolate(x, [0.5], [2]).tolist() == [2] * 41
    surface = RegularGridInterpolator((np.arange(5), KNOTS.numpy()), TABLE.double().numpy())
    found = interpolate(x.new_tensor(0.3), KNOTS, interpolate(x.new_tensor(2.5), range(5), TABLE))
    assert found.item() == pytest.approx(surface([2.5, 0.3]).item())
    for xs, message in (([0, 2, 1, 3], "rising"), ([0, 1], "shape")):
        with pytest.raises(LrvError, match=message):
            interpolate(x, xs, ys)


def test_uniform_is_the_normal_cdf_and_never_an_end():
    w = torch.linspace(-8, 8, 33)
    assert uniform(w) == pytest.approx(norm.cdf(w), rel=1e-5)
    assert ((uniform(w) > 0) & (uniform(w) < 1)).all()
