"""The M of a larger estimator. Picard's is the base of its levels, and no count of samples."""

from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.picard import Picard

_TARGET_BASE = 3  # a target's higher level makes it large, and a greater base would make it huge


def enlarged(estimator: Estimator, ratio: int) -> int:
    """Returns the M at which the same scheme has this many times the samples."""
    return estimator.M if isinstance(estimator, Picard) else estimator.M * ratio


def target_size(estimator: Estimator, ratio: int) -> int:
    """Returns the M of a target that is about this many times as large."""
    return min(estimator.M, _TARGET_BASE) if isinstance(estimator, Picard) else estimator.M * ratio
