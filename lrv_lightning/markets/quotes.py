"""From the rows of a table to a curve of forwards and to vols, less the quotes that are no good."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.markets import black
from lrv_lightning.markets.fit import Fit, Vols, fit_vols
from lrv_lightning.markets.quote_table import Rows
from lrv_lightning.models.surface import TENORS, integrated_yield

Curve = Callable[[np.ndarray], np.ndarray]  # of zero rates, by years

_EXPIRIES = 0.075, 10.5  # years: from four weeks, below which a local vol cannot follow a smile
_STRIKES = 0.5, 1.3  # of the spot; or up to one deviation, where that is more
_DEVIATIONS = 2
_STALE_DAYS = 7  # since its last trade, for a bid and an ask
# The columns that hold the quotes: the first of these that a table has.
_SOURCES = ("bid vol", "ask vol"), ("bid", "ask"), ("vol",), ("mid",), ("last",)
_CARRY = "forward", "dividend", "borrow", "rate", "discount"
_WIDEST_SPREAD, _ABSURD_VOL = 0.1, 5
_FEWEST_QUOTES, _PAIRS_FOR_PARITY = 5, 8
_FORWARD_NOISE, _YIELD_STIFFNESS = 5e-4, 0.003
_SPOT_OFF = 0.1  # between the spot and the nearest forward, which no dividend explains

STALE, CROSSED, WILD = "stale", "crossed", "wild"
_ONE_SIDED, _WIDE, _UNREAD = "with no bid or no ask", "too wide", "unreadable"
_NO_VOL = "at a price that no vol gives"
UNNEEDED = _BEYOND, _IN_THE_MONEY = "beyond the fitted range", "in the money"


@dataclass(frozen=True)
class Quoted:
    """These are an asset's fitted quotes. Arrays go with the rows of `fit.quotes`."""

    fit: Fit
    yields: np.ndarray  # by tenor, which give the forwards
    strikes: np.ndarray  # in money
    sides: np.ndarray  # (2, quotes): the bids and the asks as vols, or NaN
    left_out: dict[str, np.ndarray]  # by reason, the lines of the file
    notes: list[str]


def log_growth(years: np.ndarray, rates: Curve, yields: np.ndarray) -> np.ndarray:
    """Returns the logarithm of the forwards over the spot."""
    return years * rates(years) - _yield_weights(years) @ yields


class Quotes:
    """Each row is kept until it gets its first reason to be left out.

    The model discounts at `rates`, and the quotes at the `own_rates` of their currency.
    """

    def __init__(
        self, rows: Rows, spot: float, rates: Curve, own_rates: Curve, as_of: datetime.date
    ) -> None:
        self._rows, self._spot, self._rates = rows, spot, rates
        self._reasons = np.full(len(rows.lines), "", object)
        self._notes: list[str] = []
        self._years, self._strikes = rows["maturity"], rows["strike"]
        self._age = as_of.toordinal() - rows["traded"]
        self._leave_out((rows["vol"] > _ABSURD_VOL) & (not rows.has("bid")), WILD)
        self._leave_out(~(self._strikes > 0) | np.isnan(self._years), _UNREAD)
        self._leave_out(~(self._years >= _EXPIRIES[0]) | (self._years > _EXPIRIES[1]), _BEYOND)
        self._years = np.where(self._is_kept, self._years, 1)
        own = np.where(np.isnan(rows["rate"]), own_rates(self._years), rows["rate"])
        self._discounts = np.exp(-own * self._years)
        self._discounts[rows["discount"] > 0] = rows["discount"][rows["discount"] > 0]

    def fit(self, dividend: float | None) -> Quoted:
        """Fits the forwards, and then the surface."""
        rows = self._rows
        sources = [x for x in _SOURCES if rows.has(*x) and (rows.has("kind") or "vol" in x[0])]
        if not sources:
            raise LrvError(
                "it has no quotes: give vols, or the prices of calls and puts with their `type`, "
                "as mids or as `bid` and `ask`."
            )
        source, of_prices = sources[0], next((x for x in sources if "vol" not in x[0]), ())
        bids, asks = self._sides(source)
        yields = self._yields(dividend, of_prices)
        forwards = self._spot * np.exp(log_growth(self._years, self._rates, yields))
        self._leave_out_in_the_money(forwards)
        if source == of_prices:
            bids, asks = (self._implied(x, forwards) for x in (bids, asks))
            self._leave_out(np.isnan(bids + asks), _NO_VOL)
        vols = (bids + asks) / 2
        self._leave_out(asks - bids > np.maximum(_WIDEST_SPREAD, vols / 4), _WIDE)
        self._leave_out_far(forwards, vols)

        self._require_enough()
        kept = np.flatnonzero(self._is_kept)
        fit, is_tame = fit_vols(Vols(self._years, self._strikes / forwards, vols)[kept])
        self._reasons[kept[~is_tame]] = WILD
        self._require_enough()

        idle = {role for x in sources for role in x} - {*source, *of_prices}
        if unused := [*rows.unused, *(x for role, x in rows.labels.items() if role in idle)]:
            self._notes.append(f"Columns not used: {listing(map(repr, unused), len(unused))}.")
        kept, sides = kept[is_tame], np.stack([bids, asks]) + (0 if source[1:] else np.nan)
        return Quoted(fit, yields, self._strikes[kept], sides[:, kept], self._left_out, self._notes)

    @property
    def _is_kept(self) -> np.ndarray:
        return self._reasons == ""

    @property
    def _left_out(self) -> dict[str, np.ndarray]:
        reasons = dict.fromkeys(self._reasons[~self._is_kept])
        return {x: self._rows.lines[self._reasons == x] for x in reasons}

    def _leave_out(self, rows: np.ndarray, reason: str) -> None:
        self._reasons[rows & self._is_kept] = reason

    def _sides(self, source: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the bids and the asks, which are the same for a mid."""
        bids, asks = self._rows[source[0]], self._rows[source[-1]]
        self._leave_out(~((bids > 0) & (asks > 0)), _ONE_SIDED if len(source) == 2 else _UNREAD)
        self._leave_out(bids > asks, CROSSED)
        freshest = np.nanmin(self._age, initial=np.inf)
        self._leave_out(self._age > (freshest if source == ("last",) else _STALE_DAYS), STALE)
        return bids, asks

    def _yields(self, dividend: float | None, of_prices: tuple[str, ...]) -> np.ndarray:
        """Returns the yields by tenor that give the quotes' forwards."""
        years, forwards = self._years, self._forwards(dividend, of_prices)
        if not (is_known := self._is_kept & (forwards > 0)).any():
            self._require_enough()
            raise LrvError(
                "its forwards are unknown: give the asset a `dividend`, which may be 0, or add a "
                "column `forward`, or quote both calls and puts."
            )
        expiries = np.unique(years[is_known])
        medians = np.array([np.median(forwards[is_known & (years == x)]) for x in expiries])
        growth = np.log(medians / self._spot)
        if abs(growth[0]) > _SPOT_OFF * max(expiries[0], 1):
            raise LrvError(
                f"its nearest forward is {medians[0]:.6g}, and the spot is {self._spot:g}: check "
                "that both are of this asset and this day."
            )
        return _fitted_yields(expiries, expiries * self._rates(expiries) - growth)

    def _forwards(self, dividend: float | None, of_prices: tuple[str, ...]) -> np.ndarray:
        """Takes them from their column, from a dividend, or from parity, and notes which."""
        rows = self._rows
        offered = {role: repr(rows.labels[role]) for role in _CARRY if rows.has(role)}
        offered |= {} if dividend is None else {"key": "the asset's `dividend`"}
        if rows.has("forward"):
            forwards, used = rows["forward"], ["forward"]
        elif rows.has("dividend") or dividend is not None:
            yields = rows["dividend"] if rows.has("dividend") else dividend
            yields = yields + np.nan_to_num(rows["borrow"])
            forwards = self._spot / self._discounts * np.exp(-yields * self._years)
            used = ["dividend" if rows.has("dividend") else "key", "borrow", "rate", "discount"]
        else:
            forwards, used = self._by_parity(of_prices), []
        source = listing(offered[x] for x in used if x in offered) or "put-call parity"
        idle = listing(label for role, label in offered.items() if role not in used)
        self._notes.append(f"Forwards come from {source}{f', and not from {idle}' * bool(idle)}.")
        return forwards

    def _by_parity(self, of_prices: tuple[str, ...]) -> np.ndarray:
        """Each expiry takes the median over the strikes where a call and a put cost most alike."""
        forwards, kinds = np.full(len(self._years), np.nan), self._rows["kind"]
        for years in np.unique(self._years[self._is_kept]) if of_prices else ():
            prices = np.mean([self._rows[x] for x in of_prices], 0)
            of_expiry = self._is_kept & (self._years == years) & (prices > 0)
            calls, puts = (np.flatnonzero(of_expiry & (kinds == x)) for x in (1, -1))
            both = self._strikes[calls], self._strikes[puts]
            strikes, i, j = np.intersect1d(*both, return_indices=True)
            gaps = (prices[calls[i]] - prices[puts[j]]) / self._discounts[calls[i]]
            if len(nearest := abs(gaps).argsort()[:_PAIRS_FOR_PARITY]):
                forwards[of_expiry] = np.median((strikes + gaps)[nearest])
        return forwards

    def _leave_out_in_the_money(self, forwards: np.ndarray) -> None:
        """Such an option is mostly forward, so it counts only where one kind alone is quoted."""
        kinds = self._rows["kind"]
        if {1, -1} <= set(kinds[self._is_kept]):
            self._leave_out(kinds * (forwards - self._strikes) > 0, _IN_THE_MONEY)

    def _leave_out_far(self, forwards: np.ndarray, vols: np.ndarray) -> None:
        deviations = self._usual(vols) * np.sqrt(self._years)
        ratios = (self._strikes / self._spot).round(9)
        highest = np.maximum(_STRIKES[1], np.exp(deviations))
        distances = abs(np.log(np.where(self._is_kept, self._strikes / forwards, 1)))
        is_far = (
            (ratios < _STRIKES[0]) | (ratios > highest) | (distances > _DEVIATIONS * deviations)
        )
        self._leave_out(is_far, _BEYOND)

    def _implied(self, prices: np.ndarray, forwards: np.ndarray) -> np.ndarray:
        vols, kinds = np.full(len(prices), np.nan), self._rows["kind"]
        rows, strikes = self._is_kept & np.isfinite(kinds), self._strikes / forwards
        calls = prices / (self._discounts * forwards) + (kinds < 0) * (1 - strikes)
        vols[rows] = black.implied_vols(calls[rows], strikes[rows], self._years[rows])
        return vols

    def _usual(self, vols: np.ndarray) -> np.ndarray:
        """Lifts each vol to its neighbours' median, so that a wild one is judged as such."""
        usual = np.zeros(len(vols))
        for years in np.unique(self._years[self._is_kept]):
            rows = np.flatnonzero(self._is_kept & (self._years == years))
            rows = rows[self._strikes[rows].argsort()]
            usual[rows] = np.maximum(median_filter(vols[rows], 3, mode="mirror"), vols[rows])
        return usual

    def _require_enough(self) -> None:
        if (count := int(self._is_kept.sum())) < _FEWEST_QUOTES:
            others = "".join(f"; {len(x):,} {reason}" for reason, x in self._left_out.items())
            raise LrvError(
                f"it has too few quotes: {count} can be used{others}. A fit needs "
                f"{_FEWEST_QUOTES}, from four weeks on and at 50 to 130% of the spot "
                f"{self._spot:g}. Or give one `vol`."
            )


def _yield_weights(years: np.ndarray) -> np.ndarray:
    each_tenor = torch.eye(len(TENORS), dtype=torch.float64)
    return integrated_yield(torch.tensor(years, dtype=torch.float64), each_tenor).numpy()


def _fitted_yields(years: np.ndarray, integrals: np.ndarray) -> np.ndarray:
    """Returns the yields by tenor that give these integrals. One odd forward hardly counts."""
    changes = _YIELD_STIFFNESS * np.diff(np.eye(len(TENORS)), axis=0)
    matrix = np.concatenate([_yield_weights(years), changes])
    wanted = np.concatenate([integrals, np.zeros(len(changes))])
    start = np.full(len(TENORS), np.median(integrals / years))
    return least_squares(
        lambda x: matrix @ x - wanted,
        start,
        lambda _: matrix,
        loss="soft_l1",
        f_scale=_FORWARD_NOISE,
    ).x
