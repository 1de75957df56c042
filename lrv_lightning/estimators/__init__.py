"""The maths of each proposal, free of Lightning so that a saved pricer loads without it."""

from lrv_lightning.estimators.base import Estimator
from lrv_lightning.estimators.cloud import Cloud
from lrv_lightning.estimators.euler import Euler, Multilevel
from lrv_lightning.estimators.means import Antithetic, Mean, Weighted
from lrv_lightning.estimators.picard import Picard

_BUILT_IN: list[type[Estimator]] = [Mean, Antithetic, Euler, Multilevel, Picard, Weighted, Cloud]
ESTIMATORS = {estimator.option: estimator for estimator in _BUILT_IN}
