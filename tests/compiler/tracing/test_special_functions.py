"""Special functions of the contract, in fused kernels, against PyTorch's own."""

import pytest
import torch
from torch import special
from torch.testing import assert_close

from lrv_lightning.compiler.backends import Backend

CHANCES = [1e-200, 1e-12, 1e-4, 0.025, 0.3, 0.5, 0.75, 0.999, 1 - 1e-12]
SINES = [-0.999, -0.5, 0, 1e-9, 0.3, 0.999999]
REALS = [-25.5, -3.25, -1.5, -0.1, 1e-9, 0.5, 1, 2, 7.5, 19.9, 20.1, 300]
CASES = {
    "ndtri": (special.ndtri, CHANCES),
    "icdf": (lambda x: torch.distributions.Normal(0, 1).icdf(x), CHANCES[2:-1]),
    "erfinv": (torch.erfinv, SINES),
    "erfcx": (special.erfcx, REALS[1:]),
    "log_ndtr": (special.log_ndtr, REALS),
    "lgamma": (torch.lgamma, REALS),
    "tan": (torch.tan, REALS),
    "asin": (torch.asin, SINES),
    "acos": (torch.acos, SINES),
    "atan2 of x": (lambda x: torch.atan2(x * 0 - 2, x), REALS),
    "atan2 of y": (lambda y: torch.atan2(y, y * 0 - 2), REALS),
    "asinh": (torch.asinh, [*REALS, 0]),
    "acosh": (torch.acosh, [1.001, 2, 300]),
    "atanh": (torch.atanh, SINES),
    "exp2": (torch.exp2, REALS),
    "hypot": (lambda x: torch.hypot(x, x + 1), REALS),
    "logit": (torch.logit, CHANCES),
    "logaddexp": (lambda x: torch.logaddexp(x, x * x / 50), REALS),
}
ONE = torch.ones(1, 1, dtype=torch.float64)


def kernel_of(function):
    backend = Backend("fused", dtype=torch.float64)
    return backend.kernel(lambda p, w: function(p) * w, ONE[0] / 2 + 1, ONE[0])


@pytest.mark.parametrize("name", CASES)
def test_a_function_and_its_slope_are_pytorchs(name):
    function, arguments = CASES[name]
    x = torch.tensor(arguments, dtype=torch.float64)[:, None]
    kernel, wanted = kernel_of(function), function(x.requires_grad_())
    (slopes,) = torch.autograd.grad(wanted.sum(), x)
    x = x.detach()
    assert_close(kernel.bind(ONE)(x), wanted.detach(), rtol=1e-11, atol=1e-13)
    assert_close(kernel.sensitivities(x, ONE)[:, 0], slopes, rtol=1e-7, atol=1e-10)


def test_a_quantile_is_infinite_at_certainty_and_no_number_beyond():
    x = torch.tensor([[0], [1], [-0.1], [1.1]], dtype=torch.float64)
    assert_close(kernel_of(special.ndtri).bind(ONE)(x), special.ndtri(x), equal_nan=True)
