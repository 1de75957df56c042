"""A trained pricer, as Python programs meet it."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.errors import LrvError
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.columns import as_contracts
from lrv_lightning.pricing.metrics import Metrics
from lrv_lightning.pricing.model import Model
from lrv_lightning.pricing.screening import Screening


class OutsideBoxWarning(UserWarning):
    """Some contracts lie outside the trained box, where the measured errors do not apply."""


class Pricer:
    """Prices contracts on learned points. Get one from `load` or `fit`.

    It is safe to share between threads, and it pickles.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._has_warned = model, False

    def __reduce__(self) -> tuple[Any, ...]:
        return Pricer, (self._model,)  # a copy gives its own warning

    def __repr__(self) -> str:
        run = self.metrics
        return f"<Pricer {run.problem}, {run.proposal}, M={run.M}, L2 error {run.errors.l2:.1e}>"

    @property
    def parameter_names(self) -> list[str]:
        return list(self._model.product.domain.names)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The ranges that were trained."""
        return dict(self._model.product.domain.ranges)

    @property
    def samples(self) -> Tensor:
        """A copy of the learned tensor."""
        return self._model.saved.samples.clone()

    @property
    def metrics(self) -> Metrics:
        """What the run measured: `metrics.errors.l2` and the rest of `metrics.json`."""
        return self._model.saved.header.metrics

    def __call__(self, params: Any, *, extrapolate: bool = False) -> Any:
        """Prices (n,), from an array or tensor (n, parameters) or from a mapping or DataFrame.

        Tensors in give a tensor out, differentiable in them; anything else gives NumPy. Raises
        for an invalid contract and, unless `extrapolate`, for one far outside the box.
        """
        given = as_contracts(self._model.product.domain, params)
        contracts = self._admit(given, extrapolate)
        model = self._model
        function = model.greeks.differentiable if contracts.requires_grad else model.values
        return _like(given, function(contracts), "price")

    def greeks(self, params: Any, *, extrapolate: bool = False) -> dict[str, Any]:
        """`d_<name>` for every parameter and `d2_<spot>` for every spot, each (n,)."""
        given = as_contracts(self._model.product.domain, params)
        greeks = self._model.greeks.by_name(self._admit(given, extrapolate).detach())
        return {name: _like(given, values, name) for name, values in greeks.items()}

    def status(self, params: Any) -> list[str]:
        """For each contract `ok`, `outside: ...` or `invalid: ...`. It prices none."""
        product = self._model.product
        screening = Screening(product, _array(as_contracts(product.domain, params)))
        return [screening.status(row, "extrapolate=True") for row in range(len(screening.verdicts))]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the file that `load` reads. A folder gets a `pricer.safetensors`."""
        path = Path(path)
        self._model.saved.write(path / storage.FILE_NAME if path.is_dir() else path)

    def _admit(self, given: np.ndarray | Tensor, extrapolate: bool) -> Tensor:
        screening = Screening(self._model.product, _array(given))
        if screening.verdicts.any():
            refused = np.flatnonzero(~screening.admitted(extrapolate))
            rows = refused if len(refused) else np.flatnonzero(screening.verdicts)
            status = screening.status(rows[0], None if extrapolate else "extrapolate=True")
            count = f"{len(rows):,} of {len(given):,} contracts"
            if len(refused):
                raise LrvError(f"no price for {count}. Row {rows[0]} is {status}.")
            if not self._has_warned:
                message = f"the measured errors do not apply to {count}. Row {rows[0]} is {status}."
                warnings.warn(message, OutsideBoxWarning, stacklevel=3)
                self._has_warned = True
        return torch.as_tensor(given, dtype=torch.float64, device=self._model.device)


def _array(contracts: np.ndarray | Tensor) -> np.ndarray:
    if isinstance(contracts, np.ndarray):
        return contracts
    return contracts.detach().to("cpu", torch.float64).numpy()


def _like(given: np.ndarray | Tensor, values: Tensor, what: str) -> np.ndarray | Tensor:
    """Finite `values` (batch, k) in the caller's container, without the last axis if k is 1."""
    array = _array(values)
    if not np.isfinite(array).all():
        row = np.isfinite(array).all(1).argmin()
        raise LrvError(f"no {what} for row {row}: the payoff overflows there. Check its units.")
    if isinstance(given, np.ndarray):
        return array[:, 0] if array.shape[1] == 1 else array
    return values.squeeze(1).to(given.device, given.dtype if given.is_floating_point() else None)
