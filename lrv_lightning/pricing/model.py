"""Saved points joined to the code that prices with them."""

from typing import Any

from lrv_lightning.errors import LrvError
from lrv_lightning.estimators import Estimator
from lrv_lightning.kernels import Backend
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.greeks import Greeks
from lrv_lightning.products import Product


class Model:
    """`values` and `greeks` take contracts (batch, parameters) that have been screened."""

    def __init__(
        self,
        saved: storage.Saved,
        product: Product,
        estimator_class: type[Estimator],
        backend: Backend,
    ) -> None:
        self.saved, self.product, self.device = saved, product, backend.device
        self._arguments = saved, product, estimator_class, backend
        header = saved.header
        estimator = estimator_class(product, header.M, backend, **header.proposal.settings)
        if estimator.shape != saved.samples.shape:
            raise LrvError(
                f"the saved samples have shape {tuple(saved.samples.shape)}, but {product.title} "
                f"now needs {estimator.shape}: restore its noise_shape, or train again."
            )
        samples = saved.samples.to(backend.device, backend.dtype)
        self.values = estimator.bind(samples)
        self.greeks = Greeks(estimator, samples, self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, self._arguments
