"""Refusing, before any work, a run that its settings, Sobol points or the memory forbid."""

import torch

from lrv_lightning import machine, optimizers
from lrv_lightning.errors import LrvError
from lrv_lightning.estimators import Estimator
from lrv_lightning.estimators.trials import fits_sobol
from lrv_lightning.problems.targets import target_estimator
from lrv_lightning.sampling.sobol import MOST_DIMENSIONS
from lrv_lightning.settings import Settings
from lrv_lightning.training.ranks import torchrun_team


def check_tolerance(settings: Settings) -> None:
    if settings.tolerance and settings.M:
        raise LrvError(
            f"tolerance={settings.tolerance:g} chooses M, so M={settings.M} cannot go with it: "
            f"leave one out, or write max_M={settings.M}."
        )
    if not settings.tolerance and (settings.max_M or settings.max_seconds):
        raise LrvError(
            "max_M and max_seconds limit the search for a tolerance: give tolerance too."
        )
    if settings.tolerance and torchrun_team():
        raise LrvError(
            "a tolerance cannot be sought under torchrun: use trainer.devices, or give M."
        )


def check_sobol(estimator: Estimator, settings: Settings) -> None:
    users = [("init=sobol", "init=random", estimator)] if settings.init.name == "sobol" else []
    if settings.reference.name == "qmc":
        users += [
            ("reference=qmc", "reference=mc", target_estimator(estimator, settings.reference))
        ]
    rivals = [name for name in settings.baselines if name.endswith("_sobol")]
    users += [(f"baselines=[{name}]", "baselines=[]", estimator) for name in rivals]
    for choice, remedy, user in users:
        if not fits_sobol(user):
            raise LrvError(
                f"{choice}: one sample has {max(term.coordinates for term in user.layout.terms):,} "
                f"coordinates, and Sobol points end at {MOST_DIMENSIONS:,}. Use {remedy}."
            )


def check_memory(estimator: Estimator, settings: Settings) -> None:
    """Refuses a run by a rough count of its largest arrays.

    Making Sobol points takes several float64 copies.
    """
    assert settings.batch_size is not None and settings.test_size is not None
    batch, size = settings.batch_size, estimator.backend.dtype.itemsize
    numbers = estimator.layout.numbers
    parameters = len(estimator.product.domain.names)
    needs = {"M": 64 * numbers, "test_size": 32 * settings.test_size * parameters}
    needs["batch_size"] = 32 * batch * parameters
    if settings.reference.name != "exact":
        key = "reference.samples, reference.level or M"
        needs[key] = 32 * target_estimator(estimator, settings.reference).layout.numbers
    if settings.optimizer.name == optimizers.GAUSS_NEWTON:
        needs["M, or use optimizer=adam"] = (
            2 * size * min(batch, settings.optimizer.block or batch) * numbers
        )
    needed = sum(needs.values())
    present = _memory(estimator.backend.device)
    if needed > present:
        raise LrvError(
            f"M={settings.M} {estimator.meaning_of_m} with batch_size={batch} needs about "
            f"{needed // 10**8 / 10:,} GB of memory, and there are {present / 1e9:.1f}: "
            f"lower {max(needs, key=needs.__getitem__)}."
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    return machine.memory()
