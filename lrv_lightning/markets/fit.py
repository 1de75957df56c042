"""A surface's shapes from implied vols, and how they follow when those or the spot move.

The fit is by least squares in price over vega, in which each expiry counts equally. Small penalties
keep neighbouring tenors alike, and hold what few quotes fix within the default box.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import least_squares

from lrv_lightning.core.caching import cached_property
from lrv_lightning.markets import black
from lrv_lightning.markets.dupire import ForwardEquation
from lrv_lightning.models.surface import SHAPE, SHAPE_BOX, TENORS, between_tenors

# A change of 1 between two tenors costs as much as a miss of so much in every quote.
_STIFFNESS = np.array([0.002, 0.003, 0.001, 0.001])
_USUAL = np.array([0, 0.08, 0, 0])  # where nothing else fixes the centre
_PULL = np.array([0, 0.001, 0, 0])
_WALL, _MARGIN = 0.1, 0.015  # the cost of passing a bound, and how far inside the box that lies
_TOLERANCE, _MOST_SOLVES, _SOLVES_FROM_NEARBY = 1e-5, 60, 4
_LEAST_VOL = 0.03  # that a scenario leaves of a quote

# A first fit finds the wild quotes. It is stiff, and a miss beyond this counts ever less.
_STIFFER, _TAME = 10, 0.003
_WILD, _WILD_SPREADS = 0.02, 4  # a wild miss is over both: in vol, and in the expiry's usual misses
_NEIGHBOURS = 3  # on each side


@dataclass(frozen=True)
class Vols:
    """These are implied `vols` at so many `years`, and at `strikes` over the forward."""

    years: np.ndarray
    strikes: np.ndarray
    vols: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Vols":
        return Vols(self.years[rows], self.strikes[rows], self.vols[rows])

    def moved(self, strikes: np.ndarray, vols: np.ndarray) -> "Vols":
        """Returns others at the same expiries, which share their equation."""
        other = Vols(self.years, strikes, vols)
        vars(other).update(equation=self.equation, shares=self.shares)
        return other

    @classmethod
    def on_a_grid(cls, shapes: np.ndarray) -> "Vols":
        """Returns the vols of a surface that came with no quotes, within 1.5 deviations."""
        tenors = np.array(list(TENORS.values()), float)
        expiries = np.concatenate([tenors, (tenors[1:] + tenors[:-1]) / 2])
        years, places = (x.ravel() for x in np.meshgrid(expiries, np.linspace(-1.5, 1.5, 7)))
        strikes = np.exp(places * np.interp(years, tenors, shapes[0]) * np.sqrt(years))
        return cls(years, strikes, model_vols(shapes, years, strikes))

    @cached_property
    def shares(self) -> np.ndarray:
        """Each quote counts so much in a mean square, in which each expiry counts equally."""
        _, expiry, counts = np.unique(self.years, return_inverse=True, return_counts=True)
        return 1 / (counts[expiry] * len(counts))

    @cached_property
    def equation(self) -> ForwardEquation:
        return ForwardEquation(self.years)


def model_vols(shapes: np.ndarray, years: np.ndarray, strikes: np.ndarray) -> np.ndarray:
    return black.implied_vols(ForwardEquation(years)(shapes, strikes)[:, 0], strikes, years)


class _Objective:
    """Its residuals are the quotes' misses in vol, and then the penalties."""

    def __init__(self, quotes: Vols, is_robust: bool = False) -> None:
        self._quotes, self._is_robust = quotes, is_robust
        contracts = quotes.strikes, quotes.years, quotes.vols
        self._calls, self._vegas = black.call(*contracts), black.vega(*contracts)
        tenors = np.eye(len(TENORS))
        stiffness = np.diag(_STIFFNESS * (_STIFFER if is_robust else 1))
        self._changes = np.kron(stiffness, np.diff(tenors, axis=0))
        self._pull, self._usual = _PULL.repeat(len(TENORS)), _USUAL.repeat(len(TENORS))
        self._low, self._high = np.concatenate(list(SHAPE_BOX.values())).T
        self._low, self._high = self._low + _MARGIN, self._high - _MARGIN
        self._high[: len(TENORS)] = np.inf  # quotes fix the least vol, in the box or not

    def residuals(self, numbers: np.ndarray) -> np.ndarray:
        misses = self._misses(numbers, slopes=False)[:, 0]
        if self._is_robust:
            misses = _TAME * np.arcsinh(misses / _TAME)
        beyond = numbers - numbers.clip(self._low, self._high)
        penalties = self._changes @ numbers, self._pull * (numbers - self._usual), _WALL * beyond
        return np.concatenate([np.sqrt(self._quotes.shares) * misses, *penalties])

    def jacobian(self, numbers: np.ndarray) -> np.ndarray:
        table = self._misses(numbers, slopes=True)
        weights = np.sqrt(self._quotes.shares)
        if self._is_robust:
            weights = weights / np.hypot(1, table[:, 0] / _TAME)
        is_beyond = (numbers < self._low) | (numbers > self._high)
        penalties = self._changes, np.diag(self._pull), np.diag(_WALL * is_beyond)
        return np.concatenate([weights[:, None] * table[:, 1:], *penalties])

    def solve(self, start: np.ndarray, most: int = _MOST_SOLVES) -> np.ndarray:
        tolerance = _TOLERANCE * (100 if self._is_robust else 1)
        found = least_squares(
            self.residuals, start.ravel(), self.jacobian, ftol=tolerance, max_nfev=most
        )
        return found.x.reshape(start.shape)

    def _misses(self, numbers: np.ndarray, slopes: bool) -> np.ndarray:
        table = self._quotes.equation(numbers.reshape(len(SHAPE), -1), self._quotes.strikes, slopes)
        table[:, 0] -= self._calls
        return table / self._vegas[:, None]


@dataclass(frozen=True)
class Fit:
    """The `shapes` (4, tenors) are fitted to these `quotes`."""

    quotes: Vols
    shapes: np.ndarray

    @classmethod
    def of_shapes(cls, shapes: np.ndarray) -> "Fit":
        return cls(Vols.on_a_grid(shapes), shapes)

    @cached_property
    def vols(self) -> np.ndarray:
        """The surface has these at the quotes."""
        return model_vols(self.shapes, self.quotes.years, self.quotes.strikes)

    @property
    def miss(self) -> float:
        """The miss is a root mean square in vol, in which each expiry counts equally."""
        return float(np.sqrt(np.nansum(self.quotes.shares * (self.vols - self.quotes.vols) ** 2)))

    @cached_property
    def tenor_shares(self) -> np.ndarray:
        """Each quote belongs to the tenors around it, by these shares: (quotes, tenors)."""
        each_tenor = torch.eye(len(TENORS), dtype=torch.float64)
        return between_tenors(torch.from_numpy(self.quotes.years), each_tenor).numpy().round(6)

    def nudged(self, vols: np.ndarray | float = 0, forwards: np.ndarray | float = 0) -> np.ndarray:
        """Returns the shapes after a small rise of the quotes' vols and of the log forwards.

        The strikes stay. Two steps on the fit's own Jacobian are right to second order.
        """
        if not (np.any(vols) or np.any(forwards)):
            return self.shapes
        quotes = self.quotes.moved(self.quotes.strikes / np.exp(forwards), self._own + vols)
        objective, numbers = _Objective(quotes), self.shapes.ravel()
        at_rest, inverse = self._linearised
        for _ in range(2):
            numbers = numbers - inverse @ (objective.residuals(numbers) - at_rest)
        return numbers.reshape(self.shapes.shape)

    def refitted(self, vols: float, start: np.ndarray) -> np.ndarray:
        """Returns the shapes after any rise of all the quotes' vols."""
        quotes = self.quotes.moved(
            self.quotes.strikes, np.maximum(self.quotes.vols + vols, _LEAST_VOL)
        )
        return _Objective(quotes).solve(start, _SOLVES_FROM_NEARBY)

    @property
    def _own(self) -> np.ndarray:
        return np.where(np.isnan(self.vols), self.quotes.vols, self.vols)

    @cached_property
    def _linearised(self) -> tuple[np.ndarray, np.ndarray]:
        objective = _Objective(replace(self.quotes, vols=self._own))
        numbers = self.shapes.ravel()
        return objective.residuals(numbers), np.linalg.pinv(objective.jacobian(numbers))


def fit_vols(quotes: Vols) -> tuple[Fit, np.ndarray]:
    """Returns the fit of the quotes that are not wild, and says which those are."""
    shapes = _Objective(quotes, is_robust=True).solve(_first_guess(quotes))
    is_tame = ~_is_wild(Fit(quotes, shapes))
    tame = quotes[is_tame]
    return Fit(tame, _Objective(tame).solve(_first_guess(tame))), is_tame


def _first_guess(quotes: Vols) -> np.ndarray:
    """Returns one mild smile for all tenors, at the level of the quotes nearest the money."""
    nearest = np.argsort(abs(np.log(quotes.strikes)) / np.sqrt(quotes.years))
    level = np.median(quotes.vols[nearest[: len(nearest) // 4 + 1]])
    return np.array([[0.8 * level], [_USUAL[1]], [0.4], [0.1]]).repeat(len(TENORS), 1)


def _is_wild(rough: Fit) -> np.ndarray:
    """A wild quote misses by far more than the quotes at the strikes around it."""
    quotes = rough.quotes
    misses, is_wild = np.nan_to_num(rough.vols) - quotes.vols, np.zeros(len(quotes.vols), bool)
    for years in np.unique(quotes.years):
        rows = np.flatnonzero(quotes.years == years)
        rows = rows[quotes.strikes[rows].argsort()]
        around = np.lib.stride_tricks.sliding_window_view(
            np.pad(misses[rows], _NEIGHBOURS, constant_values=np.nan), 2 * _NEIGHBOURS + 1
        )
        usual = np.nanmedian(around, 1) if len(rows) > 2 else 0
        least = max(_WILD, _WILD_SPREADS * np.median(abs(misses[rows] - usual)))
        is_wild[rows] = np.minimum(abs(misses[rows] - usual), abs(misses[rows])) > least
    return is_wild
