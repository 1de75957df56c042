"""The maths of a problem: a box, a noise shape and one formula. Pricing needs nothing more."""

import copy
import datetime
import inspect
from collections.abc import Collection, Mapping
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from lrv_lightning.compiler.backends.program import Recurrence
from lrv_lightning.core.component import Component, restored
from lrv_lightning.core.errors import LrvError
from lrv_lightning.domain import Domain, Parameters, Ranges
from lrv_lightning.domain.correlation import correlated_assets, is_correlation_matrix
from lrv_lightning.domain.functions import root
from lrv_lightning.domain.parameters import POSITIVE, USUAL_MEANINGS, Meaning, family, values_of
from lrv_lightning.products.exercise import Exercise, ExerciseRule
from lrv_lightning.products.recipe import Recipe


class Product(Component):
    """The price is `E[payoff(p, W)]` for `p` in `box` and standard normal `W` of `noise_shape`.

    Arguments of a subclass's constructor are its settings. It keeps each under the same name, and
    passes `domain`, the user's changes to the box, on to this one.
    """

    common_arguments = ("domain",)
    box: Ranges
    noise_shape: tuple[int, ...]
    scales_with: tuple[str, ...] = ()  # scaling these together scales the price; the strike first
    gammas: tuple[str, ...] | None = None  # the parameters or families that get one; else the spots
    is_quoted_on_one_strike = False  # the box fixes it to set the scale, so no book may omit it
    features: tuple[str, ...] = ()  # of a built-in option, in the words of `features`
    has_fixings = False  # its spots are in percent of initial fixings, which a book may give
    fixed_terms: tuple[str, ...] = ()  # where the box fixes one of these, no row may differ
    percent_levels: tuple[str, ...] = ()  # families in which a book's `70%` is 70, and not 0.7
    aliases: Mapping[str, str] = {}  # patterns of headers, where the usual ones do not hold
    has_anniversaries = False  # its dates lie whole years before its `maturity`, by the calendar
    known_dates: Mapping[str, datetime.date] = {}  # of times that a book need not give
    optional: tuple[str, ...] = ()  # the last parameters, which `implied_state` may settle
    terms_in_words = ""  # a run prints them, to be checked against the paper
    meanings: Mapping[str, Meaning] = USUAL_MEANINGS
    smoothing: float | None = None  # half the width of `step`
    exercise_rule: ExerciseRule | None = None  # a run learns it, for an `Exercise`
    formula = "its formula"  # what `exact` is, in words
    recipe = Recipe()  # the defaults of its training
    dtype: torch.dtype = torch.float32  # of the samples, and of the work done for each

    def __init__(self, domain: Ranges | None = None) -> None:
        super().__init__()
        self.require_declarations()
        self.set_domain(domain)

    # A subclass writes its payoff, and may write any of the others.

    def payoff(self, p: Parameters, w: Tensor) -> Tensor:
        """Returns the discounted value of one sample `w` of one contract `p`."""
        raise LrvError(f"{type(self).__name__} needs a method payoff(self, p, w).")

    def exact(self, p: Parameters) -> Tensor:
        """Returns the price by formula, for a batch of contracts. A subclass may leave it out."""
        raise NotImplementedError

    def constraints(self, p: Parameters) -> dict[str, Tensor]:
        """Returns the conditions that tie one contract's parameters together, by their wording."""
        if correlated_assets(p) < 3:
            return {}
        wording = "the correlations must form a valid (positive semi-definite) matrix"
        return {wording: is_correlation_matrix(p)}

    def finer(self) -> "Product":
        """Returns the problem whose price is the truth: the same box and payoff on a fine grid.

        Targets, reported errors and `check` come from it, so the points learn the bias away.
        """
        return self

    def hardest(self, p: Parameters, u: Tensor) -> dict[str, Tensor]:
        """Returns changes that move a batch of contracts to where the price is sharpest.

        A subclass may leave it out. `u` is (batch, 8) of uniform draws. A run trains there too, and
        reports those errors apart.
        """
        return {}

    # A payoff may call this.

    def step(self, x: Tensor) -> Tensor:
        """Returns 1 where `x >= 0`, else 0.

        A jump has no gradient, so the learned points see a ramp over `-smoothing..smoothing`.
        Targets and errors use the true jump.
        """
        if self.smoothing is None:
            raise LrvError("self.step(x) needs a width: set `smoothing`, in the units of x.")
        if self.smoothing == 0:
            return (x >= 0).to(x.dtype)
        ramp = (x / self.smoothing).clamp(-1, 1)
        return 0.5 + ramp * (0.75 - 0.25 * ramp * ramp)

    # Built-in products say more of themselves to books, statuses and Greeks.

    def fill_unused(self, p: Parameters) -> dict[str, Tensor]:
        """Returns values for what some contracts have no use for, and so may leave blank."""
        return {}

    def implied_state(self, p: Parameters) -> dict[str, Tensor]:
        """Returns each `optional` parameter as the others settle it, or else NaN."""
        return {}

    def possible(self, p: Parameters) -> dict[str, Tensor]:
        """Returns changes that give a batch of draws a state which their age allows."""
        return {}

    def ordinary(self, p: Parameters) -> dict[str, Tensor]:
        """Returns changes that move a batch of uniform draws to where most trades lie.

        A run trains there too, and reports delta and gamma there apart.
        """
        return {}

    def implied_terms(self, p: Parameters) -> dict[str, Tensor]:
        """Returns terms that are no parameters, for a batch. A column must not contradict them."""
        return {}

    def last_days(self, params: np.ndarray) -> np.ndarray | None:
        """Returns the ordinal of each row's last date, or NaN, if a choice of terms settles it."""
        return None

    def withdrawn(self, params: np.ndarray) -> dict[int, str]:
        """Words the rows whose terms have changed since they were trained."""
        return {}

    def with_leap_years(self, years: Collection[int]) -> Self:
        """Returns it on a calendar in which these years before its end, from 1, have 366 days."""
        return self

    def refusals(self, params: Tensor) -> dict[int, str]:
        """Words the rows outside the box that have no price, though each parameter is valid."""
        return {}

    def remedy_for(self, name: str, p: Parameters) -> str:
        """Returns the remedy, if there is one, for a contract whose `name` is not allowed."""
        return ""

    def smooth_range(self, p: Parameters, spot: str) -> Tensor:
        """Returns how far `spot` must move to change the price's curvature.

        Bumps are fractions of this.
        """
        column = self.domain.names.index(spot)
        if self.domain.meanings[column] != POSITIVE or family(spot) != "spot":
            return torch.full_like(p[spot], self.domain.width[column] / 2)
        vols = [name for name in (spot.replace("spot", "vol"), "vol") if name in self.domain.names]
        if vols and "maturity" in p:
            return p[spot] * p[vols[0]] * root(p.maturity)
        return p[spot].abs() / 10

    def settled(self, p: Parameters) -> dict[str, Tensor]:
        """Returns changes that keep the prices, so that no bump of a spot undoes a past event."""
        return {}

    # A product on a path has a time grid, and overrides these.

    def on_the_eve(self, params: Tensor, years_left: Tensor) -> Tensor:
        """Returns the same contracts later in their lives, so many years before their next date."""
        return params

    def coarser(self) -> "tuple[Product, int] | None":
        """Returns it on half the steps, with its scheme's order, if that can show its bias."""
        return None

    @property
    def inexact_steps(self) -> int:
        """A path takes so many steps that are not linear in the noise."""
        return 0

    @property
    def grid_in_words(self) -> str:
        """This text says what is known of the time grid, if anything."""
        return ""

    def in_calendar_order(self) -> Self:
        """Returns the same product, with each row of the noise always leading to one date."""
        return self

    def rows_up_to_dates(self, count: int) -> list[int] | None:
        """Returns how many rows of the noise lead up to each of `count` dates, if it is known."""
        return None

    def looped(self) -> Self:
        """Returns the same product for plain values alone, in the form that compiles soonest."""
        return self

    def as_recurrence(self, domain: Domain) -> Recurrence | None:
        """Returns the payoff as a loop, if it is best run so."""
        return None

    @classmethod
    def revived(cls, settings: dict[str, Any]) -> dict[str, Any]:
        """Returns stored settings as the constructor takes them."""
        return settings

    @property
    def runs_users_code(self) -> bool:
        return not self.is_built_in

    def require_declarations(self) -> None:
        owner = type(self).__name__
        box = getattr(self, "box", None)
        shape = getattr(self, "noise_shape", None)
        if not isinstance(box, Mapping) or not box or not all(str(n).isidentifier() for n in box):
            raise LrvError(f"{owner} needs a box of named ranges, such as {{'spot': (90, 110)}}.")
        if not isinstance(shape, tuple) or not all(
            isinstance(n, int | np.integer) and n > 0 for n in shape
        ):
            raise LrvError(f"{owner} needs a noise_shape: a tuple of sizes, such as (12,).")
        if any(type(n) is not int for n in shape):
            self.noise_shape = tuple(map(int, shape))

    def set_domain(self, domain: Ranges | None) -> None:
        if not isinstance(domain, Mapping | None):
            raise LrvError(
                f"problem.domain={domain} names nothing: write problem.domain.NAME=[a,b]."
            )
        self.domain = Domain(self.box, domain or {}, self.meanings, self.constraints)
        if type(self).hardest is not Product.hardest:
            self.domain.hardest = self.hardest
        if type(self).possible is not Product.possible:
            self.domain.possible = self.possible
        if type(self).ordinary is not Product.ordinary:
            self.domain.ordinary = self.ordinary
        self.money_columns = [i for name in self.scales_with for i in self.domain.columns(name)]

    # The package derives these copies of a product.

    def true_product(self) -> "Product":
        """Returns `finer` on this box, with its true jumps."""
        finer = self.finer()
        if not isinstance(finer, Product) or finer.domain.names != self.domain.names:
            raise LrvError(
                f"{self.title}.finer must return a problem with the same parameters, in the same "
                "order: build this class again with more steps."
            )
        if finer.domain.ranges != self.domain.ranges:
            finer = copy.copy(finer)
            finer.set_domain(self.domain.ranges)
        return finer.unsmoothed().with_exercise_rule(self.exercise_rule)

    def with_exercise_rule(self, rule: ExerciseRule | None) -> Self:
        if rule is self.exercise_rule:
            return self
        other = copy.copy(self)
        other.exercise_rule = rule
        return other

    def unsmoothed(self) -> Self:
        """Returns the same product with its true jumps."""
        return self.with_smoothing(0) if self.smoothing else self

    def with_smoothing(self, smoothing: float) -> Self:
        other = copy.copy(self)
        other.smoothing = smoothing
        return other

    # The package asks this of any product.

    def as_number(self, p: Parameters, result: Any) -> Tensor:
        """Returns what the payoff gave as a tensor of no axes, or refuses it."""
        if isinstance(result, Exercise):
            # Only a plan that waits for its rule has none. It holds the trade to its end.
            if self.exercise_rule is None or len(result.values) == 1:
                return result.values[-1]
            return result.value_if(self.exercise_rule.would_stop(values_of(p), result))
        if not isinstance(result, Tensor) or result.numel() != 1:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
            method = "value" if "model" in self.inherited_settings else "payoff"
            raise LrvError(
                f"{type(self).__name__}.{method} returned {found}, not a tensor of one number. It "
                "prices one sample: reduce over steps or assets with .mean() or [-1]."
            )
        return result.reshape(())

    @property
    def has_formula(self) -> bool:
        return type(self).exact is not Product.exact

    @property
    def has_finer(self) -> bool:
        return self.finer() is not self

    @property
    def has_dear_paths(self) -> bool:
        """True paths are dear on a fine grid, or under an exercise rule."""
        return self.has_finer or self.exercise_rule is not None

    @property
    def spots(self) -> list[str]:
        names = (self.domain.names[i] for i in self.domain.continuous)
        return [name for name in names if family(name) == "spot"]

    @property
    def gamma_names(self) -> list[str]:
        """These parameters get a gamma."""
        given, domain = self.gammas, self.domain
        given = (given,) if isinstance(given, str) else given
        if given is None:
            return self.spots
        columns = dict.fromkeys(i for name in given for i in domain.columns(name))
        return [domain.names[i] for i in columns]

    @property
    def gamma_columns(self) -> list[int]:
        return [self.domain.names.index(name) for name in self.gamma_names]

    def require_valid_gammas(self) -> None:
        """Refuses `gammas` that the box lacks, or that are choices or counts."""
        if not all(isinstance(x, str) for x in np.atleast_1d(self.gammas or ()).tolist()):
            raise LrvError("`gammas` names the parameters that get a gamma: rename your own.")
        for column in self.gamma_columns:
            if column in self.domain.discrete:
                raise LrvError(
                    f"gammas names {self.domain.names[column]}, which is a choice or a count: "
                    "leave it out."
                )

    def is_in_percent(self, name: str) -> bool:
        return family(name) in self.percent_levels

    def may_omit(self, name: str) -> bool:
        """Says whether it is optional or fixed, and no strike that only sets the scale."""
        low, high = self.domain.ranges[name]
        sets_the_scale = self.is_quoted_on_one_strike and name == self.scales_with[0]
        return name in self.optional or (low == high and not sets_the_scale)

    def if_omitted(self, name: str) -> float:
        return np.nan if name in self.optional else self.domain.ranges[name][0]


def completed(product: Product, params: Tensor) -> Tensor:
    """Returns contracts (..., parameters), with what they may leave blank filled in."""
    params = product.domain.changed(params, product.fill_unused(product.domain.view(params)))
    p = product.domain.view(params)
    implied = {
        name: x.where(p[name].isnan(), p[name]) for name, x in product.implied_state(p).items()
    }
    return product.domain.changed(params, implied)


Kind = TypeVar("Kind", bound=Product)


def build(kind: type[Kind], settings: Mapping[str, Any]) -> Kind:
    """Returns `kind(**settings)`.

    A user's constructor need not take `domain`, or the settings that it inherits.
    """
    settings = kind.revived(restored(dict(settings)))
    arguments = inspect.signature(kind).parameters
    apart = settings.keys() & set(kind.inherited_settings) - arguments.keys()
    if any(x.kind == x.VAR_KEYWORD for x in arguments.values()):
        apart = set()
    # A path's box is checked as it is built, and the declared one alone need not be sound.
    takes_domain = "model" in kind.inherited_settings and "domain" in arguments and not apart
    later = apart if takes_domain else {"domain", *apart}
    try:
        product = kind(**{key: value for key, value in settings.items() if key not in later})
    except TypeError as error:
        raise LrvError(f"cannot build {kind.__name__}: {error}. Check its settings.") from error
    if not hasattr(product, "domain"):
        raise LrvError(f"{kind.__name__}.__init__ must end with super().__init__(domain).")
    for key in apart:
        setattr(product, key, settings[key])
    if (settings.get("domain") and not takes_domain) or apart:
        product.set_domain(settings.get("domain"))
    return product
