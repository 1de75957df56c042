"""That the work leaves the loop. test_backends checks the values."""

import pytest
import torch

from lrv_lightning.compiler.graph import topological_order
from lrv_lightning.compiler.passes.arithmetic import in_base_two, loosened, split_factor
from lrv_lightning.compiler.tracing.tracer import trace


def traced(function):
    return loosened(trace(function, torch.ones(3), torch.ones(2))).outputs


def work(outputs):
    return sorted(node.op for node in topological_order(outputs) if node.varies and node.inputs)


def test_the_contracts_factors_leave_the_mean():
    factor, rest = split_factor(*traced(lambda p, w: p[0] * (w[0] * w[1] * p[1]) / p[2]))
    assert (work([factor]), work([rest])) == ([], ["mul"])


def test_coefficients_take_the_factor_of_exp():
    outputs = traced(lambda p, w: (p[0] - p[1:] * w).amin().exp())
    assert work(in_base_two(outputs)) == ["exp2", "min", "mul", "mul", "sub", "sub"]


@pytest.mark.parametrize(
    "function",
    [lambda p, w: (p[0] + w[0]).exp(), lambda p, w: (p[0] * w[0]).exp() + p[0] * w[0]],
    ids=["no coefficient", "used twice"],
)
def test_exp_stays_where_the_factor_would_add_work(function):
    outputs = traced(function)
    assert in_base_two(outputs) == outputs
