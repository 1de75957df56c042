"""A product that is a payoff on the path of a model."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from lrv_lightning.compiler.backends.program import Recurrence
from lrv_lightning.compiler.backends.torch.modes import on_device
from lrv_lightning.core.errors import LrvError, whole_number
from lrv_lightning.domain import Domain, Parameters, Ranges
from lrv_lightning.domain.functions import as_tensor
from lrv_lightning.domain.parameters import family
from lrv_lightning.models import BlackScholes, Model
from lrv_lightning.models.base import stored_model
from lrv_lightning.products.base import Product
from lrv_lightning.products.paths.grid import Closes, Grid
from lrv_lightning.products.paths.inspection import faults, surveyed, times_of
from lrv_lightning.products.paths.path import Path
from lrv_lightning.products.paths.scheme import Scheme
from lrv_lightning.products.recipe import Recipe, gauss_newton

_LONGEST_UNROLLED = 512  # coordinates
# Fine targets take most of the time, so they are few, and the rate is low for their noise.
_ON_A_FINE_GRID = Recipe(
    steps=600, target_ratio=2, least_target=2048, test_size=512, tuning=gauss_newton(0.1, 1, 0.99)
)


class PathProduct(Product):
    """A subclass gives `dates` and `value`, which name no model.

    The box is the model's, and then the subclass's, which wins on a shared name. `time_steps` is
    the number of priced steps between the two dates that lie furthest apart.
    """

    inherited_settings: ClassVar[tuple[str, ...]] = ("model", "time_steps")
    box: Ranges = {}
    model: Model = BlackScholes()
    time_steps: int | None = None
    closes = Closes()  # on which `path.low` and `path.high` are observed
    near_steps: tuple[int, ...] = ()  # that the next few legs take beyond `time_steps`
    has_uneven_legs = is_fine = _is_looped = False

    def __init__(
        self,
        model: Model | None = None,
        domain: Ranges | None = None,
        time_steps: int | None = None,
    ) -> None:
        self.model = self.model if model is None else model
        self.time_steps = self.time_steps if time_steps is None else time_steps
        self._own_box, self._own_meanings = self.box, self.meanings
        super().__init__(domain)

    def dates(self, p: Parameters) -> Tensor:
        """Returns rising years from today. On one that is not in the future, time stands still."""
        raise LrvError(f"{type(self).__name__} needs a method dates(self, p).")

    def value(self, p: Parameters, path: Path) -> Any:
        """Returns the discounted value on one path, or an `Exercise`."""
        raise LrvError(f"{type(self).__name__} needs a method value(self, p, path).")

    def events(self, p: Parameters, path: Path) -> dict[str, Tensor]:
        """Returns by name what happens on one path, whose means a book can ask for."""
        return {}

    def last_close(self, p: Parameters) -> Tensor:
        """Returns the time from which `closes` are counted back."""
        return self._dates(p)[-1]

    def payoff(self, p: Parameters, w: Tensor) -> Any:
        scheme = self.scheme
        return self.value(copy.copy(p), scheme.path(p, scheme.unrolled(p, w)))

    def set_domain(self, domain: Ranges | None) -> None:
        self.box = _joined(self._checked_model(), self._own_box, type(self).__name__)
        self.meanings = {**self._own_meanings, **self.model.meanings}
        super().set_domain(domain)
        self.domain.curves = self.model.curves
        if self.model.calm and not self.domain.ordinary:
            self.domain.ordinary = partial(self.squeezed, ranges=self.model.calm)
        if self.time_steps is not None:
            self.time_steps = whole_number("problem.time_steps", self.time_steps, 1, 2000)
        survey = on_device(torch.device("cpu"), surveyed)
        grid = survey(self.title, self.domain, self.model, self._dates, self.value)
        grid = replace(grid, has_uneven_legs=self.has_uneven_legs)
        self._use(grid.suited_to(self.model, self.closes, self.near_steps))

    def require_declarations(self) -> None:
        """The box and the shape of the noise follow from the model, in `set_domain`."""

    @classmethod
    def revived(cls, settings: dict[str, Any]) -> dict[str, Any]:
        model = settings.get("model")
        return settings | {"model": stored_model(model)} if isinstance(model, Mapping) else settings

    @property
    def runs_users_code(self) -> bool:
        return not (self.is_built_in and self.model.is_built_in)

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        return _ON_A_FINE_GRID if self.has_finer else Recipe()

    @property
    def scheme(self) -> Scheme:
        return Scheme(self.model, self.grid, self._dates, self.last_close)

    @property
    def inexact_steps(self) -> int:
        return 0 if self.model.is_exact else self.grid.rows

    @property
    def grid_in_words(self) -> str:
        if self.grid.is_daily:
            return f"the payoff under {self.model.title}, on daily closes"
        is_exact = self.model.is_exact and not self.is_fine
        steps = "which is exact" if is_exact else f"on {self.grid.rows} steps"
        return f"the payoff under {self.model.title}, {steps}"

    def with_time_steps(self, count: int) -> Self:
        """Returns the same problem, priced on so many steps."""
        other = copy.copy(self)
        other.time_steps = count
        other._use(self.grid)
        return other

    def looped(self) -> Self:
        other = copy.copy(self)
        other._is_looped = True
        return other

    def squeezed(self, p: Parameters, ranges: Ranges) -> dict[str, Tensor]:
        """Returns changes that move uniform draws into narrower `ranges` of some families."""
        changes = {}
        for name, (low, high) in self.domain.ranges.items():
            start, end = ranges.get(family(name), (0, 0))
            if (start := max(start, low)) < (end := min(end, high)):
                changes[name] = start + (end - start) * (p[name] - low) / (high - low)
        return changes

    def times(self, params: Tensor) -> Tensor:
        """Returns the dates (batch, dates) of these contracts."""
        return times_of(self.domain, self._dates, params)

    def refusals(self, params: Tensor) -> dict[int, str]:
        return faults(self.domain, self.model, params, self.times(params))

    def on_the_eve(self, params: Tensor, years_left: Tensor) -> Tensor:
        if "maturity" not in self.domain.names:
            return params
        times = self.times(params)
        passing = (times.where(times > 0, torch.inf).amin(1) - years_left).relu()
        maturity = (self.domain.view(params).maturity - passing).clamp(
            *self.domain.ranges["maturity"]
        )
        later = self.domain.changed(params, {"maturity": maturity})
        return later.where(self.domain.satisfies(later).all(1, keepdim=True), params)

    def in_calendar_order(self) -> Self:
        other = copy.copy(self)
        other.grid = replace(self.grid, most_passed=0, closes=replace(self.grid.closes, first=0))
        other.noise_shape = other.scheme.noise_shape
        return other

    def rows_up_to_dates(self, count: int) -> list[int] | None:
        return list(accumulate(self.grid.steps)) if count == len(self.grid.steps) else None

    def finer(self) -> Self:
        """Returns it on the model's fine grid, or on daily closes if the payoff reads them."""
        return self if self.is_fine else self._on(self.grid.fine(self.model))

    def coarser(self) -> tuple[Self, int] | None:
        if self.model.is_exact:
            return None
        if self.grid.is_daily:  # fewer closes are another trade, so the model alone cannot tell
            return None
        return self._on(self.grid.halved()), self.model.order

    def as_recurrence(self, domain: Domain) -> Recurrence | None:
        """Returns the payoff as a loop over its steps, if it is too long to unroll."""
        scheme, (rows, columns) = self.scheme, self.noise_shape
        is_rewritten = type(self).payoff is not PathProduct.payoff
        is_long = self.is_fine or rows * columns > _LONGEST_UNROLLED
        if is_rewritten or self.grid.first_steps or not (is_long or self._is_looped):
            return None

        def finish(contract: Tensor, states: Tensor) -> Tensor:
            p = domain.view(contract)
            result = self.value(copy.copy(p), scheme.path(p, states))
            return self.as_number(p, result).reshape(1).to(states.dtype)

        return self.recurrence(domain, finish)

    def recurrence(self, domain: Domain, finish: Callable[[Tensor, Tensor], Tensor]) -> Recurrence:
        """Returns the loop over its steps. `finish` gets the contract, and each date's state."""
        scheme, (rows, columns) = self.scheme, self.noise_shape
        return Recurrence(
            rows,
            columns,
            legs=lambda contract: scheme.legs(domain.view(contract)),
            start=lambda contract: scheme.start(domain.view(contract)),
            step=lambda contract, *rest: scheme.step(domain.view(contract), *rest),
            finish=finish,
        )

    def _use(self, grid: Grid) -> None:
        self.grid = grid.with_steps(1 if self.model.is_exact else self.time_steps or 1)
        if self.is_fine:
            self.grid = replace(self.grid, is_daily=False, steps_per_year=0).fine(self.model)
        self.noise_shape = self.scheme.noise_shape

    def _on(self, grid: Grid) -> Self:
        model = self.model.refined()
        if grid == self.grid and model is self.model:
            return self
        other = copy.copy(self)
        other.model, other.grid, other.is_fine = model, grid, True
        other.noise_shape = other.scheme.noise_shape
        return other

    def _dates(self, p: Parameters) -> Tensor:
        like = p[self.domain.names[0]]
        return torch.atleast_1d(as_tensor(self.dates(copy.copy(p)))).to(like)

    def _checked_model(self) -> Model:
        model = self.model
        if not isinstance(model, Model):
            raise LrvError(
                f"model={model!r} is no model: give one such as lrv_lightning.models.LocalVol(), "
                "with its parentheses."
            )
        if not isinstance(getattr(model, "box", None), Mapping):
            raise LrvError(f"the model {model.title} needs a box, such as {{'spot': (90, 110)}}.")
        return model


def _joined(model: Model, own: Ranges, owner: str) -> Ranges:
    """A name such as `spot` in the product's box stands for each of the model's numbered ones."""
    if not isinstance(own, Mapping) or not all(str(name).isidentifier() for name in own):
        raise LrvError(f"{owner} needs a box of named ranges, such as {{'strike': (90, 110)}}.")
    families = {family(name) for name in model.box} - set(model.box)
    box = {name: own.get(family(name), ends) for name, ends in model.box.items()}
    return box | {name: ends for name, ends in own.items() if name not in families}
