"""The built-in problems: each product as a LightningDataModule, with the recipe that suits it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lrv_lightning import products
from lrv_lightning.errors import LrvError, unknown
from lrv_lightning.problems.base import PathProblem as PathProblem
from lrv_lightning.problems.base import Problem
from lrv_lightning.problems.recipe import Recipe
from lrv_lightning.products.building import build

_FEW_DATES = 12


def _gauss_newton(lr: float, damping: float, momentum: float, **others: Any) -> dict[str, Any]:
    return {"gauss_newton": {"lr": lr, "damping": damping, "momentum": momentum, **others}}


# The paper's four problems train on its uniform draws, so that our errors compare with its tables.
class EuropeanCall(products.EuropeanCall, Problem):
    """The paper's call follows Black and Scholes.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> EuropeanCall().noise_shape
    (1,)
    """

    recipe = Recipe(steps=3000, batch_size=256, edge_share=0, tuning=_gauss_newton(0.3, 0.01, 0.9))


class WorstOfPut(products.WorstOfPut, Problem):
    """The paper's put is on the worst of several `assets`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> WorstOfPut(assets=2).noise_shape
    (2,)
    """

    recipe = Recipe(
        M=4096,
        steps=lambda M: 5000 if M < 4096 else 3000,  # many points start close, and a step is dear
        edge_share=0,
        use_formula=False,
        tuning=_gauss_newton(0.3, 1, 0.99, block=lambda M: 128 if M < 4096 else 64),
    )


class BarrierPut(products.BarrierPut, Problem):
    """The paper's knock-in put is on the mean of three assets.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> BarrierPut().noise_shape
    (10, 3)
    """

    recipe = Recipe(
        steps=8000,
        edge_share=0,
        optimizer="adam",
        # Fewer points have further to move.
        tuning={"adam": {"lr": lambda M: 0.007 * max(4096 / M, 1) ** 0.4}},
        target_ratio=2,
        least_target=4096,
    )


class Lorenz(products.Lorenz, Problem):
    """The paper's problem is the second moment of the stochastic Lorenz equation.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> Lorenz().noise_shape
    (25, 3)
    """

    recipe = Recipe(
        M=256,
        steps=1000,
        edge_share=0,
        target_ratio=4,
        least_target=1024,
        finer_targets=False,  # two Euler levels differ by far more than this little noise can undo
        tuning=_gauss_newton(0.3, 1e-4, 0.9),
    )


class OrnsteinUhlenbeck(products.OrnsteinUhlenbeck, Problem):
    """The value is the second moment of an Ornstein-Uhlenbeck process of some `dimension`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> OrnsteinUhlenbeck(dimension=3).noise_shape
    (3,)
    """

    recipe = Recipe(M=256, steps=500, tuning=_gauss_newton(0.3, 0.01, 0.9))


class SemilinearHeat(products.SemilinearHeat, Problem):
    """The value solves a semilinear heat `equation` of some `dimension`, by `proposal=mlp`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> SemilinearHeat(dimension=3).noise_shape
    (3,)
    """

    recipe = Recipe(proposal="mlp", use_formula=False)


class SemilinearBlackScholes(products.SemilinearBlackScholes, Problem):
    """The value solves a semilinear Black-Scholes `equation`, by `proposal=mlp`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> SemilinearBlackScholes(dimension=3).noise_shape
    (3,)
    """

    recipe = Recipe(proposal="mlp")


class AsianCall(products.AsianCall, Problem):
    """The call is on the mean of some equally spaced `fixings`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> AsianCall(fixings=6).noise_shape
    (6,)
    """

    recipe = Recipe()


class HestonCall(products.HestonCall, Problem):
    """The call is priced under Heston's model, on some `time_steps` of a `scheme`.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> HestonCall(time_steps=8).noise_shape
    (8,)
    """

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        return Recipe() if self.scheme == "milstein" else Recipe(M=128)


class Autocallable(products.Autocallable, Problem):
    """The worst-of autocallable note is on three assets and four dates.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> Autocallable().noise_shape
    (4, 3)
    """

    recipe = Recipe(target_ratio=16)


class EuropeanOption(products.EuropeanOption, Problem):
    """The call or put is priced under Black-Scholes, on a box as wide as a listed chain.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> EuropeanOption().noise_shape
    (1,)
    """

    recipe = Recipe(proposal="cloud", options={"weighted": True}, M=256, steps=4000)


class AsianOption(products.AsianOption, Problem):
    """The Asian call or put has up to so many `fixings`, and is priced on any day of its life.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> AsianOption(fixings=23).noise_shape
    (23,)
    """

    recipe = Recipe(proposal="cloud")


class Phoenix(products.Phoenix, Problem):
    """The quarterly worst-of phoenix is on three assets, and is priced on any day of its life.

    `docs/products.md` has its payoff and its box, whose ranges `domain` changes.

    >>> Phoenix().noise_shape
    (8, 3)
    """

    recipe = Recipe(
        proposal="cloud",
        steps=1800,
        edge_share=0.125,
        target_ratio=16,
        tuning=_gauss_newton(0.1, 1, 0.99),  # its targets are noisy
    )


class BermudanOption(products.BermudanOption, PathProblem):
    """The call or put has `exercise_dates`, on the best or worst `underlying` of a `model`.

    `docs/exercise.md` has its payoff and its box, whose ranges `domain` changes.

    >>> BermudanOption(exercise_dates=9).noise_shape
    (9, 1)
    """

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        return replace(super().recipe, proposal="cloud")


class BermudanSwaption(products.BermudanSwaption, PathProblem):
    """The payer's or receiver's swaption has yearly `exercise_dates`, under Hull-White.

    `docs/exercise.md` has its payoff and its box, whose ranges `domain` changes.

    >>> BermudanSwaption(exercise_dates=9).noise_shape
    (9, 1)
    """

    recipe = Recipe(proposal="cloud")


class Note(products.Note, PathProblem):
    """A structured note is built from its terms, which `docs/notes.md` defines.

    >>> note = Note(dates=[0.5, 1], coupon=3, coupon_barrier="70%", trigger=100, barrier=60)
    >>> note.domain.ranges["maturity"], note.domain.ranges["coupon_barrier"]
    ((0.0, 1.0), (70.0, 70.0))
    """

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        recipe = replace(super().recipe, proposal="cloud", options=self._clouds, edge_share=0.125)
        if self.model.is_exact or self.grid.extremes or self.sheet.call == "issuer":
            return recipe
        # The priced grid's bias limits the error, and longer training mends more of it than more
        # clouds do. Daily closes and an exercise rule are too dear for that.
        return replace(recipe, M=512, steps=1200)

    @property
    def _clouds(self) -> dict[str, Any]:
        dates = len(self.sheet.dates)
        if self.sheet.call == "issuer":  # each of its dates would double the pieces
            return {"rule": "moments"}
        if dates > _FEW_DATES:
            return {"rule": "moments", "directions": 1}
        if self.model.assets == 1 or self.grid.extremes or dates == 1:
            return {"rule": "pieces"}
        return {"rule": "moments", "directions": 3}  # a third less error in delta and gamma


_BUILT_IN = [*Problem.__subclasses__(), *PathProblem.__subclasses__()]
PROBLEMS = {problem.option: problem for problem in _BUILT_IN if problem.option}


def make_problem(kind: object, settings: Mapping[str, Any]) -> Problem:
    """Returns `kind(**settings)`, with plain errors for what does not fit."""
    if not (isinstance(kind, type) and issubclass(kind, Problem)):
        raise LrvError(f"{kind!r} is no problem: subclass lrv_lightning.Problem.")
    known = ["domain", *kind.setting_names(), *kind.former_settings, *kind.inherited_settings]
    for key in settings.keys() - set(known):
        raise unknown("key", f"problem.{key}", [f"problem.{name}" for name in known])
    return build(kind, settings)
