import pytest
import torch
from torch.testing import assert_close

from lrv_lightning.compiler.backends import Backend
from lrv_lightning.compiler.graph import topological_order
from lrv_lightning.compiler.smoothing.clouds import prepared
from tests.compiler.backends.test_backends import vector
from tests.helpers import generator

FUNCTIONS = {
    "lowest": lambda p, s: s.amin(),
    "range": lambda p, s: s.amax() - s.amin(),
    "never below": lambda p, s: (s > p[1]).all(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_paths_extreme_takes_one_exponential_whatever_its_sign(name):
    function = vector(lambda p, w: FUNCTIONS[name](p, p[0] * (w / 4).cumsum(0).exp()))
    params = torch.tensor([[2, 1], [-2, -3], [0, 0], [1, 1]], dtype=torch.float64)
    points = torch.randn(50, 20, generator=generator())
    points[0] = 0
    graph = prepared(Backend().graph(function, params[0], points[0]))
    assert sum(node.op == "exp" for node in topological_order(graph.outputs)) <= 2
    expected = [torch.stack([function(p.float(), w) for w in points]).mean(0) for p in params]
    assert_close(Backend().run(graph).bind(points)(params).float(), torch.stack(expected))
