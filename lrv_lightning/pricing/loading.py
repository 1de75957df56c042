"""From a saved file to its engine, with the classes that it names."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar, cast

import torch

from lrv_lightning.compiler.backends import Backend, threads
from lrv_lightning.core.errors import AccuracyWarning, LrvError, listing
from lrv_lightning.estimators import ESTIMATORS, Estimator
from lrv_lightning.estimators.payoff_checks import trusted_backend
from lrv_lightning.pricing import migrations, pickles
from lrv_lightning.pricing import saved as storage
from lrv_lightning.pricing.engine import Engine, PointsEngine
from lrv_lightning.pricing.groups import GroupsEngine
from lrv_lightning.products import PRODUCTS, Note, NoteBook, Product
from lrv_lightning.products.base import build
from lrv_lightning.products.notes.folder import is_folder

Part = TypeVar("Part", Product, Estimator)


def load_engine(
    run: str | os.PathLike[str],
    problem: Any,
    proposal: type[Estimator] | None,
    device: str = "cpu",
    backend: str = "auto",
    dtype: torch.dtype | None = None,
) -> Engine:
    """Does as `load`."""
    if dtype not in (None, torch.float32, torch.float64):
        raise LrvError(f"dtype={dtype} is not allowed: use torch.float32 or torch.float64.")
    path = storage.locate(run)
    saved = pickles.read(path) if pickles.is_pickle(path) else storage.read(path)
    where = Backend.named(backend, device, dtype or saved.samples.dtype)
    return engine_of(saved, path, problem, proposal, where)


def packed(engine: Engine) -> tuple[Any, ...]:
    """Returns the bytes of its file, where it runs, and any classes of the user's."""
    product, backend = engine.product, engine.backend
    parts = product, getattr(engine, "estimator", None), getattr(product, "model", None)
    own = [None if x is None or x.is_built_in else type(x) for x in parts]
    return engine.saved.to_bytes(), (backend.name, str(backend.device), backend.dtype), *own


def unpacked(content: bytes, where: Any, problem: Any, proposal: Any, model: Any) -> Engine:
    """Undoes `packed`. A `model` need only have been imported."""
    name = "the pickled pricer"
    return engine_of(storage.parse(content, name), name, problem, proposal, Backend.named(*where))


@threads.limited()
def engine_of(
    saved: storage.Saved, path: object, problem: Any, proposal: Any, where: Backend
) -> Engine:
    """Joins saved points to their code. It reprices the probes, since the graph is derived anew."""
    header = saved.header
    product_class = _find_class("problem", header.problem, problem, PRODUCTS, Product)
    estimator_class = _find_class("proposal", header.proposal, proposal, ESTIMATORS, Estimator)
    if product_class is Note and is_folder(header.problem.settings["terms"]):
        product_class = NoteBook
    product = _product(product_class, header, path).with_exercise_rule(saved.rule)
    if saved.groups and isinstance(product, NoteBook):
        groups = [engine_of(x, path, None, proposal, where) for x in saved.groups]
        return GroupsEngine(saved, product, cast(list[PointsEngine], groups))
    saved = migrations.migrate(saved, product)
    migrations.warn_if_outdated(product)
    try:
        engine = PointsEngine(saved, product, estimator_class, where)
    except TypeError:
        raise storage.damaged(path, "its settings do not fit its proposal") from None
    if not saved.is_sealed:
        migrations.check_unsealed_box(engine, path)
    if problem is not None or proposal is not None or product.runs_users_code:
        if (trusted := trusted_backend(engine.estimator, engine.draws)) != where:
            engine = PointsEngine(saved, product, estimator_class, trusted)
        _check_probes(engine)
    elif not engine.gives_its_probes():
        if not saved.is_sealed:
            raise storage.damaged(path, "it does not give the prices that were saved with it")
        raise LrvError(
            f"{path} no longer gives the prices that were saved with it: load it with the release "
            f"that trained it ({header.metrics.versions.get('lrv_lightning')}), or train again."
        )
    return engine


def _check_probes(engine: PointsEngine) -> None:
    if engine.gives_its_probes():
        return
    if not migrations.was_miscompiled(engine):
        raise LrvError(
            f"the payoff of {engine.product.title} has changed since it was trained: it no longer "
            "gives the prices saved with these points. Restore it, or train again."
        )
    warnings.warn(
        f"the release that trained this pricer computed the payoff of {engine.product.title} "
        "wrongly. Its prices now follow PyTorch, but its points were fitted to the wrong ones and "
        "its measured errors do not apply: train it again.",
        AccuracyWarning,
        stacklevel=6,
    )


def _product(product_class: type[Product], header: storage.Header, path: object) -> Product:
    """Builds the product on its trained box, unless its class now has other parameters."""
    settings = migrations.problem_settings(product_class, header.problem.settings, header.box)
    box = (
        settings["domain"]
        if "model" in product_class.inherited_settings
        else settings.pop("domain")
    )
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
    product.set_domain(box)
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
