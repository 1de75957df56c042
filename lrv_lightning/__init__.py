"""Fast parametric prices from learned Monte Carlo points (arXiv 2202.02717).

These are all the public names, with the classes of `problems` and `models`. Each is imported on
first use, so that pricing loads neither Lightning nor Hydra.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lrv_lightning.core.version import __version__ as __version__

if TYPE_CHECKING:
    from lrv_lightning import models as models
    from lrv_lightning import problems as problems
    from lrv_lightning.core.errors import LrvError as LrvError
    from lrv_lightning.domain.correlation import correlate as correlate
    from lrv_lightning.domain.discrete import OneOf as OneOf
    from lrv_lightning.domain.discrete import Whole as Whole
    from lrv_lightning.domain.functions import interpolate as interpolate
    from lrv_lightning.domain.functions import uniform as uniform
    from lrv_lightning.estimators.base import Estimator as Estimator
    from lrv_lightning.estimators.terms import Term as Term
    from lrv_lightning.markets.file import load_market as load_market
    from lrv_lightning.markets.market import Market as Market
    from lrv_lightning.pricing.pricer import OutsideBoxWarning as OutsideBoxWarning
    from lrv_lightning.pricing.pricer import Pricer as Pricer
    from lrv_lightning.pricing.pricer import load as load
    from lrv_lightning.pricing.risk import Risk as Risk
    from lrv_lightning.problems.base import PathProblem as PathProblem
    from lrv_lightning.problems.base import Problem as Problem
    from lrv_lightning.products.diffusion import Diffusion as Diffusion
    from lrv_lightning.products.exercise import Exercise as Exercise
    from lrv_lightning.training.run import fit as fit


_HOMES = {
    "load": "pricing.pricer",
    "load_market": "markets.file",
    "Market": "markets.market",
    "Risk": "pricing.risk",
    "fit": "training.run",
    "Pricer": "pricing.pricer",
    "Problem": "problems.base",
    "PathProblem": "problems.base",
    "Exercise": "products.exercise",
    "Diffusion": "products.diffusion",
    "correlate": "domain.correlation",
    "OneOf": "domain.discrete",
    "Whole": "domain.discrete",
    "interpolate": "domain.functions",
    "uniform": "domain.functions",
    "Estimator": "estimators.base",
    "Term": "estimators.terms",
    "LrvError": "core.errors",
    "OutsideBoxWarning": "pricing.pricer",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("models", "problems"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "models", "problems", "__version__"]
