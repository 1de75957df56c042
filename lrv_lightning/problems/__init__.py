"""The built-in problems: each product as a LightningDataModule."""

from collections.abc import Mapping
from functools import wraps
from typing import Any

from lrv_lightning import products
from lrv_lightning.core.errors import LrvError, unknown
from lrv_lightning.problems.base import PathProblem as PathProblem
from lrv_lightning.problems.base import Problem
from lrv_lightning.products.base import build
from lrv_lightning.products.notes.folder import is_folder


class EuropeanCall(products.EuropeanCall, Problem):
    __doc__ = products.EuropeanCall.__doc__


class WorstOfPut(products.WorstOfPut, Problem):
    __doc__ = products.WorstOfPut.__doc__


class BarrierPut(products.BarrierPut, Problem):
    __doc__ = products.BarrierPut.__doc__


class Lorenz(products.Lorenz, Problem):
    __doc__ = products.Lorenz.__doc__


class OrnsteinUhlenbeck(products.OrnsteinUhlenbeck, Problem):
    __doc__ = products.OrnsteinUhlenbeck.__doc__


class SemilinearHeat(products.SemilinearHeat, Problem):
    __doc__ = products.SemilinearHeat.__doc__


class SemilinearBlackScholes(products.SemilinearBlackScholes, Problem):
    __doc__ = products.SemilinearBlackScholes.__doc__


class AsianCall(products.AsianCall, Problem):
    __doc__ = products.AsianCall.__doc__


class HestonCall(products.HestonCall, Problem):
    __doc__ = products.HestonCall.__doc__


class Autocallable(products.Autocallable, Problem):
    __doc__ = products.Autocallable.__doc__


class EuropeanOption(products.EuropeanOption, Problem):
    __doc__ = products.EuropeanOption.__doc__


class AsianOption(products.AsianOption, Problem):
    __doc__ = products.AsianOption.__doc__


class Phoenix(products.Phoenix, Problem):
    __doc__ = products.Phoenix.__doc__


class BermudanOption(products.BermudanOption, PathProblem):
    __doc__ = products.BermudanOption.__doc__


class BermudanSwaption(products.BermudanSwaption, PathProblem):
    __doc__ = products.BermudanSwaption.__doc__


class Note(products.Note, PathProblem):
    __doc__ = products.Note.__doc__

    @wraps(products.Note.__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *arguments: Any, **settings: Any) -> "Note":
        """A folder of term sheets gives a `NoteBook`. The settings are those of `__init__`."""
        terms = settings.get("terms", arguments[3] if len(arguments) > 3 else None)
        return super().__new__(NoteBook if cls is Note and is_folder(terms) else cls)


class NoteBook(products.NoteBook, Note):
    """`Note(terms=FOLDER)` is one of these."""


_BUILT_IN = [*Problem.__subclasses__(), *PathProblem.__subclasses__()]
PROBLEMS = {problem.option: problem for problem in _BUILT_IN if problem.option}


def make_problem(kind: object, settings: Mapping[str, Any]) -> Problem:
    """Returns `kind(**settings)`, with plain errors for what does not fit."""
    if not (isinstance(kind, type) and issubclass(kind, Problem)):
        raise LrvError(f"{kind!r} is no problem: subclass lrv_lightning.Problem.")
    known = ["domain", *kind.setting_names(), *kind.inherited_settings]
    for key in settings.keys() - set(known):
        raise unknown("key", f"problem.{key}", [f"problem.{name}" for name in known])
    return build(kind, settings)
