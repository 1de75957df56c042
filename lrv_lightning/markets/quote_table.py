"""A table of option quotes, as exchanges and vendors write it, as one row for each quote."""

import datetime
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lrv_lightning.books import vocabulary
from lrv_lightning.books.cells import header_words, is_blank, words_of
from lrv_lightning.books.codes import value_by_name
from lrv_lightning.books.columns import Columns
from lrv_lightning.books.unused import years_in
from lrv_lightning.core import dates
from lrv_lightning.core.errors import LrvError, listing
from lrv_lightning.domain import OneOf

_VOL = "iv|ivol|vol|volatility|sigma|(implied|impl|imp)vol(atility)?"
_PRICE = "(price|px)?"
_YIELD = "(yield|yld|rate)?"
# The role of a header, by its letters and digits. The first that matches holds.
_ROLES = {
    "expiry": "exp(iry|iration|ire)?(date|datetime|timestamp|dt)?|maturitydate",
    "maturity": "t|texp|tt[me]|tau|maturity|tenor|term|(time|years)to(maturity|expiry|expiration)",
    "days": "dte|days|daysto(maturity|expiry|expiration)",
    "strike": vocabulary.ALIASES["strike"] + "|strike",
    "moneyness": "moneyness|strikeoverspot|relativestrike|strike(pct|percent)",
    "kind": vocabulary.ALIASES["kind"] + "|kind",
    "forward": f"(implied)?(f|fwd|forward){_PRICE}",
    "spot": vocabulary.ALIASES["spot"] + "|spot",
    "rate": vocabulary.ALIASES["rate"] + "|rate|zerorate",
    "discount": "df|discount(factor)?",
    "dividend": f"q|(dividends?|divs?|dvd){_YIELD}",
    "borrow": f"(borrow|repo)(cost|fee|spread)?{_YIELD}",
    "traded": "last(trade|traded|sale|quote|update)(date|time|datetime|timestamp)",
    "asset": "asset|underlying(symbol)?|ticker|symbol",
    "bid vol": f"bid({_VOL})|({_VOL})bid",
    "ask vol": f"(ask|offer)({_VOL})|({_VOL})(ask|offer)",
    "vol": f"(mid|mark)?({_VOL})(mid)?",
    "bid": f"(best)?bid{_PRICE}",
    "ask": f"(best)?(ask|offer){_PRICE}",
    "mid": f"(mid|mark|settle|settlement|option){_PRICE}|price|premium",
    "last": f"(last|ltp|close|lastsale){_PRICE}",
}
_SIDED = ("bid vol", "ask vol", "vol", "bid", "ask", "mid", "last")  # of a call, or of a put
_SIDES = {"call": 1.0, "put": -1.0}
_KINDS = OneOf(**_SIDES)
_NOT_NUMBERS = ("expiry", "kind", "traded", "asset", "day")
_MOST_VOL, _MOST_RATE, _MOST_YEARS = 3, 0.5, 50  # of a median, beyond which the unit is another
_DAYS_OFF = 4  # a long weekend


@dataclass(frozen=True)
class Rows:
    """Each row is a call, a put, or the vol of either. What the table lacks is NaN.

    `values` has a column for each role that it has, with `maturity` in years and `strike` in money.
    """

    lines: np.ndarray
    values: dict[str, np.ndarray]
    labels: dict[str, str]  # by role, its header
    unused: list[str]

    def __getitem__(self, role: str) -> np.ndarray:
        return self.values.get(role, np.full(len(self.lines), np.nan))

    def has(self, *roles: str) -> bool:
        return all(np.isfinite(self[role]).any() for role in roles)


def role_of(header: str) -> str | None:
    """Returns a role, after `call ` or `put ` if the header says whose it is."""
    words = header_words(header).replace("%", "").strip()
    if vocabulary.QUOTE_DATES.fullmatch(words):
        return "day"
    key = words.replace(" ", "")
    if role := _role(key):
        return role
    for side in _SIDES:
        found = re.fullmatch(f"(?:{side}s?|{side[0]})(.+)|(.+){side}s?", key)
        role = _role(found[1] or found[2]) if found else None
        if key == side or role in _SIDED:
            return f"{side} {'mid' if key == side else role}"
    return None


def _role(key: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), None)


def read_rows(
    path: Path, asset: str, as_of: datetime.date, spot: float | None, percent: bool
) -> Rows:
    """Reads the quotes of one asset and one day. With `percent`, a vol of 20 is 0.2."""
    table = Columns.of_file(path, role_of)
    places = _places(table)
    table.observe(i for role, i in places.items() if role not in _NOT_NUMBERS)
    values = {role: _values(table, role, i, percent) for role, i in places.items()}
    labels = {role: table.labels[i] for role, i in places.items()}
    is_own = _of_the_asset(table, places, asset) & _of_the_day(values, labels, as_of)
    values = {role: x[is_own] for role, x in values.items()}

    values["maturity"] = _years(values, labels, as_of)
    if "strike" not in values:
        if "moneyness" not in values or not (spot or "spot" in values):
            raise LrvError(f"it has no column `strike`. Its columns are {listing(table.labels)}.")
        unit = 100 if np.nanmedian(values["moneyness"]) > 10 else 1
        values["strike"] = values["moneyness"] / unit * values.get("spot", spot or np.nan)
    unused = [label for i, label in enumerate(table.labels) if i not in places.values()]
    return _one_side_a_row(Rows(table.lines[is_own], values, labels, unused))


def _places(table: Columns) -> dict[str, int]:
    """Returns each role's column. An exchange's chain has calls left of the strike, puts right."""
    roles = [role_of(header) for header in table.headers]
    strike = roles.index("strike") if "strike" in roles else 0
    places: dict[str, int] = {}
    for i, role in enumerate(roles):
        if role in _SIDED and role in roles[:strike] and role in roles[strike:]:
            role = f"{'call' if i < strike else 'put'} {role}"
        if role in places and role not in ("asset", "day", "traded", "expiry"):
            both = table.labels[places[role]], table.labels[i]
            raise LrvError(f"both {both[0]!r} and {both[1]!r} could be its {role}: keep one.")
        if role:
            places.setdefault(role, i)
    has_prices = places.keys() & {"kind", "call bid", "put bid"}
    if not has_prices and "bid vol" not in places:  # a price would be a call's or a put's
        places = {f"{x} vol" if x in ("bid", "ask") else x: i for x, i in places.items()}
    return places


def _values(table: Columns, role: str, position: int, percent: bool) -> np.ndarray:
    """Returns a column as numbers. Dates are ordinals, and so are far above any years."""
    if role in ("day", "traded"):
        return table.days(position)
    if role in ("expiry", "maturity", "kind", "asset"):
        texts, index = np.unique(table.texts(position), return_inverse=True)
        if role in ("kind", "asset"):
            return np.array([value_by_name(_KINDS, x) for x in texts])[index]
        table.observe([position])
        numbers, spans = table.numbers(position), np.array([years_in(words_of(x)) for x in texts])
        is_years = numbers < dates.SERIALS[0]
        return np.where(is_years, numbers, np.fmin(table.days(position), spans[index]))

    numbers, label = table.numbers(position), table.labels[position]
    is_vol, is_rate = role.endswith("vol"), role in ("rate", "dividend", "borrow")
    is_bare = ~table.has_percent_sign(position) & np.isfinite(numbers)
    if (is_vol or is_rate) and ("%" in label or (percent and is_vol)):
        numbers[is_bare] /= 100
    typical = np.median(abs(numbers[is_bare])) if is_bare.any() else 0
    if is_vol and typical > _MOST_VOL:
        raise LrvError(
            f"the vols in {label!r} are around {typical:.3g}, so they seem to be in percent: add "
            "`percent: true` to the asset. If they are prices, add a column `type` of call or put."
        )
    if is_rate and typical > _MOST_RATE:
        raise LrvError(
            f"{label!r} is around {typical:.3g}, which is no {role} a year: write 3% as 0.03, or "
            "put (%) in the header."
        )
    if role in ("rate", "dividend", "borrow", "discount", "forward"):
        texts = table.texts(position)[np.isnan(numbers)]
        for cell in (x for x in texts if not is_blank(x)):
            raise LrvError(f"{label!r} holds {cell[:40]!r}, which is no number: mend or clear it.")
    return numbers


def _of_the_asset(table: Columns, places: dict[str, int], asset: str) -> np.ndarray:
    """A table may hold several assets, if a column names this one among them."""
    if "asset" in places:
        names, index = np.unique(table.texts(places["asset"]), return_inverse=True)
        if (is_named := np.array([words_of(x) == words_of(asset) for x in names])).any():
            return is_named[index]
    return np.ones(len(table.lines), bool)


def _of_the_day(
    values: dict[str, np.ndarray], labels: dict[str, str], as_of: datetime.date
) -> np.ndarray | bool:
    """A table may hold several days, of which `as_of` must be one."""
    today = as_of.toordinal()
    for role, slack in (("day", 0), ("traded", _DAYS_OFF)):
        days = values.get(role, np.array([np.nan]))
        if np.isnan(days).all():
            continue
        if role == "day" and (days == today).any():
            return ~(abs(days - today) > 0)
        if not 0 <= today - np.nanmax(days) <= slack:
            latest = datetime.date.fromordinal(int(np.nanmax(days)))
            raise LrvError(
                f"its quotes are of another day: {labels[role]!r} has {latest}, and `as_of` is "
                f"{as_of}. Give that day's quotes, or change `as_of`."
            )
    return True


def _years(
    values: dict[str, np.ndarray], labels: dict[str, str], as_of: datetime.date
) -> np.ndarray:
    """Returns the years to expiry. Where a table has both dates and years, they must agree."""
    found = {}
    for role in (role for role in ("expiry", "maturity", "days") if role in values):
        cells = values[role] / (365 if role == "days" else 1)
        is_date = cells > dates.SERIALS[0]
        found[role] = np.where(is_date, (cells - as_of.toordinal()) / 365, cells)
        if np.isfinite(cells).any() and np.nanmedian(found[role]) > _MOST_YEARS / 5:
            raise LrvError(f"{labels[role]!r} does not hold years: if it has days, call it `days`.")
    if not found:
        raise LrvError("it has no column `expiry` of dates, or `maturity` of years: add one.")
    (first, years), *others = found.items()
    for role, other in others:
        gaps = 365 * (other - years)[years < 1]
        if np.isfinite(gaps).any() and abs(gap := np.nanmedian(gaps)) > _DAYS_OFF:
            raise LrvError(
                f"its quotes are of another day: {labels[role]!r} is {abs(gap):.0f} days off the "
                f"time from `as_of` to {labels[first]!r}. Give that day's quotes, or change it."
            )
    return years


def _one_side_a_row(rows: Rows) -> Rows:
    """Splits each row that has both a call and a put."""
    sided = [role for role in rows.values if role.startswith(tuple(_SIDES))]
    if not sided:
        return rows
    own = {role.partition(" ")[2] for role in sided}
    is_of_one_kind = len({role.partition(" ")[0] for role in sided}) == 1
    if is_of_one_kind and (rows.has("bid vol") or rows.has("vol")):  # its prices add nothing
        unused = [*rows.unused, *(rows.labels[role] for role in sided)]
        return Rows(rows.lines, rows.values, rows.labels, unused)
    values = {role: np.tile(x, 2) for role, x in rows.values.items() if role not in sided}
    values |= {role: np.concatenate([rows[f"{side} {role}"] for side in _SIDES]) for role in own}
    values["kind"] = np.repeat(list(_SIDES.values()), len(rows.lines))
    return Rows(np.tile(rows.lines, 2), values, rows.labels, rows.unused)
