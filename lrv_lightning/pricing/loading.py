"""From a saved file to a pricer, with the classes that it names."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch

from lrv_lightning.errors import AccuracyWarning, LrvError, listing
from lrv_lightning.estimators import ESTIMATORS, Estimator
from lrv_lightning.kernels import Backend, threads
from lrv_lightning.payoff_checks.backends import trusted_backend
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.engine import Engine
from lrv_lightning.pricing.pricer import Pricer
from lrv_lightning.pricing.probes import check_box, check_probes
from lrv_lightning.products import PRODUCTS, Product
from lrv_lightning.products.building import build

Part = TypeVar("Part", Product, Estimator)


def load(
    run: str | os.PathLike[str],
    problem: Any = None,
    *,
    proposal: type[Estimator] | None = None,
    device: str = "cpu",
    backend: str = "auto",
    dtype: torch.dtype | None = None,
) -> Pricer:
    """Returns the pricer that a run saved. Nothing that the file names is ever imported.

    Args:
        run: A run's folder, or its `pricer.safetensors`.
        problem: The class of a problem of your own.
        proposal: The class of an estimator of your own.
        device: `"cpu"`, `"cuda"`, `"cuda:1"`, or `"auto"` for a GPU if there is one that works.
        backend: `"fused"`, `"torch"`, or `"auto"` for the first wherever it can run.
        dtype: `torch.float64` prices in double precision, more slowly.

    >>> load("outputs/call").parameter_names
    ['spot', 'maturity', 'rate', 'vol', 'strike']
    """
    return Pricer(load_engine(run, problem, proposal, device, backend, dtype))


@threads.limited()
def load_engine(
    run: str | os.PathLike[str],
    problem: Any,
    proposal: type[Estimator] | None,
    device: str = "cpu",
    backend: str = "auto",
    dtype: torch.dtype | None = None,
) -> Engine:
    """Does as `load`. It reprices the saved contracts, since the graph is derived anew."""
    if dtype not in (None, torch.float32, torch.float64):
        raise LrvError(f"dtype={dtype} is not allowed: use torch.float32 or torch.float64.")
    path = storage.locate(run)
    saved = storage.read(path)
    header = saved.header
    product_class = _find_class("problem", header.problem, problem, PRODUCTS, Product)
    estimator_class = _find_class("proposal", header.proposal, proposal, ESTIMATORS, Estimator)
    product = _product(product_class, header, path).with_exercise_rule(saved.rule)
    if product.outdated:
        message = (
            f"this {product.title} would now train to other prices: {product.outdated}. It keeps "
            "its old ones, so train it again."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    where = Backend.named(backend, device, dtype or saved.samples.dtype)
    try:
        engine = Engine(saved, product, estimator_class, where)
    except TypeError:
        raise storage.damaged(path, "its settings do not fit its proposal") from None
    if not saved.is_sealed:
        check_box(engine, path)
    if problem is not None or proposal is not None or product.runs_users_code:
        if (trusted := trusted_backend(engine.estimator, engine.draws)) != where:
            engine = Engine(saved, product, estimator_class, trusted)
        check_probes(engine)
    elif not engine.gives_its_probes():
        if not saved.is_sealed:
            raise storage.damaged(path, "it does not give the prices that were saved with it")
        raise LrvError(
            f"{path} no longer gives the prices that were saved with it: load it with the release "
            f"that trained it ({header.metrics.versions.get('lrv_lightning')}), or train again."
        )
    return engine


def _product(product_class: type[Product], header: storage.Header, path: Path) -> Product:
    """Builds the product on its trained box, unless its class now has other parameters."""
    settings = product_class.migrated({**product_class.former_settings, **header.problem.settings})
    if "model" in product_class.inherited_settings:
        settings["domain"] = header.box
    product = build(product_class, settings)
    if list(product.domain.names) not in (list(header.box), [*header.box, *product.optional]):
        raise LrvError(
            f"{path} was trained on the parameters {listing(header.box)}, but {product.title} has "
            f"{listing(product.domain.names)}: pass the class that was trained, or train again."
        )
    for name, saved_values in header.choices.items():
        if product.domain.choices.get(name) != saved_values:
            raise LrvError(
                f"{path} was trained with {name} as {saved_values}, but {product.title} has "
                f"{product.box[name]}: restore it, or train again."
            )
    product.set_domain(header.box)
    return product


def _find_class(
    role: str, part: storage.Part, given: Any, built_in: Mapping[str, type[Part]], base: type[Part]
) -> type[Part]:
    """Returns the class that the user has `given`, or else the built-in one of the saved name."""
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
