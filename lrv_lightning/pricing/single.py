"""One plain contract in the box, priced without the machinery of tables.

It answers only where the general way would give the same price and have nothing to say.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from lrv_lightning.estimators import Estimator, Weighted
from lrv_lightning.products import Product

_PLAIN = {float, int, np.float64}


class SinglePricer:
    """This short cut calls the kernel directly, if the estimator is one mean or a weighted one."""

    def __init__(self, estimator: Estimator, samples: Tensor) -> None:
        product, domain = estimator.product, estimator.product.domain
        points = estimator.on_points()
        self._is_weighted = type(points) is Weighted
        self._names = domain.names
        self._shapes = (len(domain.names),), (1, len(domain.names))
        self._choices = {i: kind.names for i, kind in domain.discrete.items() if kind.names}
        self._defaults = {x: product.if_omitted(x) for x in domain.names if product.may_omit(x)}
        self._means = self._is_member = None

        kernel = estimator.kernels[0]
        is_plain = estimator.compiled.combine is None or self._is_weighted
        has_no_blanks = type(product).fill_unused is Product.fill_unused
        means_of_a_price = 2 if self._is_weighted else 1
        gives_one_price = len(estimator.kernels) == 1 and kernel.outputs == means_of_a_price
        if is_plain and has_no_blanks and gives_one_price:
            self._means = kernel.bind_for_one(estimator.layout.split(samples)[0])
            self._is_member = domain.membership_of_one()

    def __call__(self, params: Any) -> np.ndarray | None:
        """Returns the price as (1,), or None if the general way must judge."""
        if self._means is None or self._is_member is None:
            return None
        contract = self._numbers(params)
        if contract is None or not self._is_member(contract)[0] > 0:
            return None
        means = self._means(contract)
        price = means[0] / means[1] if self._is_weighted else means[0]
        return np.array([price]) if math.isfinite(price) else None

    def _numbers(self, params: Any) -> Sequence[float] | None:
        """Returns the parameters of one array, dict or list of plain numbers, and else None."""
        if type(params) is np.ndarray:
            is_one_row = params.shape in self._shapes and params.dtype == np.float64
            return params.ravel().tolist() if is_one_row else None
        if type(params) is dict:
            given = self._defaults | params
            if len(given) != len(self._names):
                return None
            params = list(map(given.get, self._names))
            for i, names in self._choices.items():
                params[i] = names.get(params[i]) if type(params[i]) is str else params[i]
        is_row = type(params) is list and len(params) == len(self._names)
        return params if is_row and _PLAIN.issuperset(map(type, params)) else None
