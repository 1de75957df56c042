"""A trained pricer, and loading one."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.errors import LrvError, listing
from lrv_lightning.estimators import ESTIMATORS, Estimator
from lrv_lightning.kernels import Backend, find_device
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.columns import as_contracts
from lrv_lightning.pricing.greeks import Greeks
from lrv_lightning.pricing.metrics import Metrics
from lrv_lightning.pricing.screening import Screening
from lrv_lightning.products import PRODUCTS, Product
from lrv_lightning.products.base import build

Part = TypeVar("Part", Product, Estimator)
_PROBE_TOLERANCE = 2e-5  # of the values' size: well above what another processor's rounding gives


class OutsideBoxWarning(UserWarning):
    """Some contracts lie outside the trained box, where the measured errors do not apply."""


class Pricer:
    """Prices contracts on learned points. Get one from `load` or `fit`.

    It is safe to share between threads, and it pickles.
    """

    def __init__(
        self,
        saved: storage.Saved,
        product: Product,
        estimator_class: type[Estimator],
        backend: Backend,
    ) -> None:
        self._saved, self._product, self._backend = saved, product, backend
        header = saved.header
        self._estimator = estimator_class(product, header.M, backend, **header.proposal.settings)
        if self._estimator.shape != saved.samples.shape:
            raise LrvError(
                f"the saved samples have shape {tuple(saved.samples.shape)}, but {product.title} "
                f"now needs {self._estimator.shape}: restore its noise_shape, or train again."
            )
        samples = saved.samples.to(backend.device, backend.dtype)
        self._bound = self._estimator.bind(samples)
        self._greeks = Greeks(self._estimator, samples, self._bound)
        self._has_warned = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Pricer, (self._saved, self._product, type(self._estimator), self._backend)

    def __repr__(self) -> str:
        run = self.metrics
        return f"<Pricer {run.problem}, {run.proposal}, M={run.M}, L2 error {run.errors.l2:.1e}>"

    @property
    def parameter_names(self) -> list[str]:
        return list(self._product.domain.names)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """The ranges that were trained."""
        return dict(self._product.domain.ranges)

    @property
    def samples(self) -> Tensor:
        """A copy of the learned tensor."""
        return self._saved.samples.clone()

    @property
    def metrics(self) -> Metrics:
        """What the run measured: `metrics.errors.l2` and the rest of `metrics.json`."""
        return self._saved.header.metrics

    def __call__(self, params: Any, *, extrapolate: bool = False) -> Any:
        """Prices (n,), from an array or tensor (n, parameters) or from a mapping or DataFrame.

        Tensors in give a tensor out, differentiable in them; anything else gives NumPy. Raises
        for an invalid contract and, unless `extrapolate`, for one far outside the box.
        """
        given = as_contracts(self._product.domain, params)
        contracts = self._admit(given, extrapolate)
        function = self._greeks.differentiable if contracts.requires_grad else self._bound
        return _like(given, function(contracts), "price")

    def greeks(self, params: Any, *, extrapolate: bool = False) -> dict[str, Any]:
        """`d_<name>` for every parameter and `d2_<spot>` for every spot, each (n,)."""
        given = as_contracts(self._product.domain, params)
        greeks = self._greeks.by_name(self._admit(given, extrapolate).detach())
        return {name: _like(given, values, name) for name, values in greeks.items()}

    def status(self, params: Any) -> list[str]:
        """For each contract `ok`, `outside: ...` or `invalid: ...`. It prices none."""
        screening = Screening(self._product, _array(as_contracts(self._product.domain, params)))
        return [screening.status(row, "extrapolate=True") for row in range(len(screening.verdicts))]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the file that `load` reads. A folder gets a `pricer.safetensors`."""
        path = Path(path)
        self._saved.write(path / storage.FILE_NAME if path.is_dir() else path)

    def _admit(self, given: np.ndarray | Tensor, extrapolate: bool) -> Tensor:
        screening = Screening(self._product, _array(given))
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
        return torch.as_tensor(given, dtype=torch.float64, device=self._backend.device)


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


def load(
    run: str | os.PathLike[str],
    problem: Any = None,
    *,
    proposal: type[Estimator] | None = None,
    device: str = "cpu",
    backend: str = "auto",
    dtype: torch.dtype | None = None,
) -> Pricer:
    """The pricer in a run's folder, or in a file.

    Nothing that the file names is imported, so a `problem` or `proposal` of your own is passed
    here as its class. `dtype=torch.float64` prices in double precision, more slowly.
    """
    if dtype not in (None, torch.float32, torch.float64):
        raise LrvError(f"dtype={dtype} is not allowed: use torch.float32 or torch.float64.")
    path = storage.locate(run)
    saved = storage.read(path)
    header = saved.header
    product_class = _find_class("problem", header.problem, problem, PRODUCTS, Product)
    estimator_class = _find_class("proposal", header.proposal, proposal, ESTIMATORS, Estimator)
    product = build(product_class, header.problem.settings)
    if list(product.domain.names) != list(header.box):
        raise LrvError(
            f"{path} was trained on the parameters {listing(header.box)}, but {product.title} has "
            f"{listing(product.domain.names)}: pass the class that was trained, or train again."
        )
    product.set_domain(header.box)
    where = Backend(backend, find_device(device), dtype or saved.samples.dtype)
    try:
        pricer = Pricer(saved, product, estimator_class, where)
    except TypeError:
        raise storage.damaged(path, "its settings do not fit its proposal") from None
    if problem is not None or proposal is not None:
        _check_probes(pricer, header.probes)
    return pricer


def _find_class(
    role: str, part: storage.Part, given: Any, built_in: Mapping[str, type[Part]], base: type[Part]
) -> type[Part]:
    if given is not None:
        kind = given if isinstance(given, type) else type(given)
        if not issubclass(kind, base):
            raise LrvError(f"{role}={given!r} is not allowed: pass the class {part.name!r} itself.")
        return kind
    if not part.built_in:
        raise LrvError(
            f"this pricer has a {role} of your own, {part.name!r}, and a saved file "
            f"never runs code: use load(run, {role}=CLASS), or --{role} MODULE:CLASS."
        )
    if part.name not in built_in:
        raise LrvError(f"this release has no {role} {part.name!r}: upgrade lrv_lightning.")
    return built_in[part.name]


def _check_probes(pricer: Pricer, probes: storage.Probes) -> None:
    params = torch.tensor(probes.params, dtype=torch.float64, device=pricer._backend.device)
    now, then = _array(pricer._bound(params)), np.array(probes.values)
    if now.shape != then.shape or not abs(now - then).max() <= _PROBE_TOLERANCE * abs(then).max():
        raise LrvError(
            f"the payoff of {pricer._product.title} has changed since it was trained: it no longer "
            "gives the prices saved with these points. Restore it, or train again."
        )
