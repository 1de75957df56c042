"""The Greeks of a price, in Python.

Clouds are differentiated exactly, twice over. So is a continuous payoff on plain points, but only
once: their mean is piecewise linear. Narrow bumps give the rest, and a run may choose wide ones for
any Greek. What does not exist is NaN.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lrv_lightning.core.caching import cached_property
from lrv_lightning.core.errors import LrvError
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.terms import Function
from lrv_lightning.greeks.kinks import Kinks
from lrv_lightning.greeks.method import Exactness, Method, greek_names
from lrv_lightning.greeks.routines import BatchRunner
from lrv_lightning.greeks.stencils import FIVE_PRICES, TWO_PRICES, Differences
from lrv_lightning.greeks.table import routines_of

# It gives the kernels of exact derivatives that a method may call, by name.
Exact = Callable[[Method], dict[str, Function]]


def exactness_of(estimator: Estimator) -> Exactness:
    if estimator.cloud_kernels:
        return "all"
    return "none" if any(kernel.may_jump for kernel in estimator.compiled.kernels) else "slopes"


def kernel_outputs(method: Method, kinks: Kinks) -> dict[str, int]:
    """Returns how many numbers each kernel gives that a routine may call."""
    exact = method.outputs * (method.parameters + len(method.exact_curvatures))
    sizes = {"value": method.outputs, "exact": exact, "deltas": len(method.product.gamma_columns)}
    return sizes | {"validity": 1} | kinks.outputs


class Greeks:
    """This class takes the Greeks of a price.

    `values` maps contracts (batch, parameters), in float64, to prices (batch, k).
    """

    def __init__(self, method: Method, values: Function, exact: Exact | None, kinks: Kinks) -> None:
        self.method = method
        self.values = values
        self._exact = exact
        self._kinks = kinks

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        samples: Tensor,
        outputs: int = 1,
        kinks: Kinks | None = None,
        values: Function | None = None,
        **choices: Any,
    ) -> "Greeks":
        """Returns those of an estimator on these samples. `choices` are fields of `Method`."""
        kinks = kinks or Kinks.of(estimator)
        method = Method(
            estimator.product, outputs, exactness_of(estimator), kinks.are_known, **choices
        )
        values = values or estimator.compiled.bind(samples)
        return cls(method, values, partial(_exact, estimator, samples), kinks)

    def changed(self, **choices: Any) -> "Greeks":
        """Returns those of the same prices, with other fields of `Method`."""
        return Greeks(replace(self.method, **choices), self.values, self._exact, self._kinks)

    def by_name(self, params: Tensor) -> dict[str, Tensor]:
        return dict(
            zip(greek_names(self.method.product), self.table(params).unbind(-1), strict=True)
        )

    def table(self, params: Tensor) -> Tensor:
        """Returns (batch, k, Greeks), in the order of `greek_names`."""
        shape = len(self.method.greek_places), self.method.outputs
        return self.runner.call("greeks", params).unflatten(1, shape).mT

    def slopes(self, params: Tensor) -> Tensor:
        """Returns (batch, k, parameters). At a kink they are those of one side, as in autograd."""
        examined = self.changed(has_gammas=False).runner.call("examined", params)
        slopes, _ = examined.unflatten(1, (2, self.method.outputs, -1)).unbind(1)
        return slopes

    def along(
        self,
        params: Tensor,
        price: Tensor,
        direction: Tensor,
        step: Tensor,
        bend: Tensor | float = 0,
    ) -> list[Tensor]:
        """Returns the slope and the curvature (batch, k) along a direction, by five prices."""
        stencils = Differences(self.method)
        return stencils.along(self.runner, FIVE_PRICES, params, direction, step, price, bend)

    def slope_along(self, params: Tensor, direction: Tensor, step: Tensor) -> Tensor:
        """Returns the slope alone, by two prices."""
        return Differences(self.method).along(self.runner, TWO_PRICES, params, direction, step)[0]

    def differentiable(self, params: Tensor) -> Tensor:
        """Returns the values, with `slopes` as their gradient."""
        return _DifferentiablePrices.apply(self.values, self.slopes, params)

    @cached_property
    def runner(self) -> BatchRunner:
        method, exact, domain = self.method, self._exact, self.method.product.domain
        kernels: dict[str, Function] = {x: partial(self._kinks.probe, x) for x in Kinks.PROBES}
        kernels |= {"value": self.values, "validity": lambda x: domain.is_valid(x)[:, None]}
        if exact:
            kernels |= exact(method)
        return BatchRunner(routines_of(method), kernel_outputs(method, self._kinks), kernels)


def _exact(estimator: Estimator, samples: Tensor, method: Method) -> dict[str, Function]:
    """Returns the kernels of exact derivatives. Each kernel is compiled when it is first called."""
    if not (clouds := estimator.cloud_kernels):
        return {"exact": lambda x: estimator.compiled.sensitivities(x, samples).flatten(1)}
    twice = [method.columns[x] for x in method.exact_curvatures]
    return {
        "exact": lambda x: estimator.combine(clouds.derivatives(twice).bind(samples)(x)),
        "deltas": lambda x: estimator.combine(clouds.deltas.bind(samples)(x)),
    }


class _DifferentiablePrices(torch.autograd.Function):
    """This function gives autograd the prices, with our own slopes as their gradient."""

    @staticmethod
    def forward(ctx: Any, values: Function, slopes: Any, params: Tensor) -> Tensor:
        ctx.slopes = slopes
        ctx.save_for_backward(params)
        return values(params)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[None, None, Tensor]:
        slopes = _Slopes.apply(ctx.slopes, *ctx.saved_tensors)
        return None, None, (weights[..., None] * slopes).sum(1)


class _Slopes(torch.autograd.Function):
    """This function gives the slopes, and refuses to be differentiated once more."""

    @staticmethod
    def forward(ctx: Any, slopes: Function, params: Tensor) -> Tensor:
        return slopes(params)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise LrvError(
            "autograd misses the second derivative at a kink: use pricer.greeks(params)."
        )
