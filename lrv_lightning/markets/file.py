"""The market file: a day, rates, assets and correlations. Each mistake is named with its line."""

import datetime
import math
import os
import re
from collections.abc import Collection
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
import yaml

from lrv_lightning.books.cells import words_of
from lrv_lightning.books.unused import years_in
from lrv_lightning.compiler.backends import threads
from lrv_lightning.core import dates, numerals
from lrv_lightning.core.errors import LrvError, listing, unknown
from lrv_lightning.core.files import yaml_text
from lrv_lightning.markets.market import Asset, Market
from lrv_lightning.markets.quote_table import read_rows
from lrv_lightning.markets.quotes import Curve, Quotes
from lrv_lightning.models.surface import RATE_TENORS, SHAPE, TENORS

_MOST_BYTES, _MOST_ASSETS = 1 << 19, 200
_OF_A_MARKET = "as_of", "rates", "assets", "correlations"
_OF_AN_ASSET = "spot", "quotes", "vol", "dividend", "rates", "quanto", "percent"
_OF_A_QUANTO = "fx_vol", "correlation"
_SPELLINGS = {"rate": "rates", "correlation": "correlations", "dividends": "dividend"}
_MOST_RATE, _MOST_VOL = 0.5, 3
_SPOTS_AGREE = 0.005


@threads.limited()
def load_market(path: str | os.PathLike[str]) -> Market:
    """Reads a market file, and fits each asset's quotes. `docs/markets.md` specifies the file.

    >>> market = load_market("examples/market.yaml")
    >>> market.misses["INDEX"] < 0.003
    True
    """
    path = Path(path).expanduser()
    try:
        document = yaml.compose(yaml_text(path, "market", _MOST_BYTES), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = str(getattr(error, "problem", None) or "it is no text")[:200]
        line = f", line {mark.line + 1}" if mark else ""
        raise LrvError(f"{path}{line}: this is not YAML ({problem}). Check its indents.") from None
    if not isinstance(document, yaml.MappingNode):
        raise LrvError(f"{path} is no market: it needs `as_of`, `rates` and `assets`.")

    top = _Entry(path, "the market", document).keys(_OF_A_MARKET, needed=_OF_A_MARKET[:3])
    as_of, rates, entries = top["as_of"].day(), top["rates"].curve(), top["assets"].items()
    if not 0 < len(entries) <= _MOST_ASSETS:
        raise top["assets"].mistake(f"must list 1 to {_MOST_ASSETS} assets")
    correlations = _correlations(top.get("correlations"), list(entries), top["assets"])
    zeros = rates(np.array(RATE_TENORS))
    resampled = _through(dict(zip(RATE_TENORS, zeros, strict=True)))
    keys = {name: x.keys(_OF_AN_ASSET, needed=()) for name, x in entries.items()}
    assets = {name: _asset(entries[name], keys[name], as_of, resampled) for name in entries}
    return Market(as_of, zeros, assets, correlations)


class _Entry:
    """An entry is a value as it was typed, under its `name`."""

    def __init__(self, path: Path, name: str, node: yaml.Node) -> None:
        self.path, self.name, self._node = path, name, node

    def mistake(self, words: str) -> LrvError:
        line = self._node.start_mark.line + 1
        return LrvError(f"{self.path}, line {line}: {self.name[:60]} {words}.")

    @property
    def is_mapping(self) -> bool:
        return isinstance(self._node, yaml.MappingNode)

    @property
    def text(self) -> str:
        if not isinstance(self._node, yaml.ScalarNode):
            raise self.mistake("must be one value, not a list or a mapping")
        return str(self._node.value).strip()

    def items(self) -> dict[str, "_Entry"]:
        if not self.is_mapping:
            raise self.mistake("must be a mapping, such as {key: value}")
        found: dict[str, _Entry] = {}
        for key, node in self._node.value:
            name = " ".join(_Entry(self.path, "a key", key).text.split())
            if name.casefold() in map(str.casefold, found):
                raise _Entry(self.path, name, key).mistake("is given twice: keep one")
            found[name] = _Entry(self.path, name, node)
        return found

    def keys(self, known: Collection[str], needed: Collection[str]) -> dict[str, "_Entry"]:
        found = {}
        for name, entry in self.items().items():
            key = re.sub("[ -]", "_", name.casefold())
            key = key if key in known else _SPELLINGS.get(key, key)
            if key not in known:
                raise entry.mistake(f"is an {str(unknown('key', name[:60], known))[:-1]}")
            found[key] = entry
        for key in (key for key in needed if key not in found):
            raise self.mistake(f"needs `{key}`")
        return found

    def number(self, low: float, high: float, example: str) -> float:
        """Reads `0.03`, `3%`, `3,5 %` or `300bp`."""
        text, points = re.subn(r" ?bps?$", "", self.text, flags=re.IGNORECASE)
        readings = {x for x in numerals.readings([text])[0].tolist() if not math.isnan(x)}
        if "," not in text and readings:  # a point alone is a decimal one
            readings = {numerals.readings([text])[0, 0]}
        allowed = {x for y in readings if low <= (x := y / (10_000 if points else 1)) <= high}
        if len(allowed) != 1:
            raise self.mistake(f"is {self.text[:40]!r}: write it as {example}")
        return float(allowed.pop())

    def rate(self) -> float:
        return self.number(-_MOST_RATE, _MOST_RATE, "0.03 or 3%")

    def vol(self) -> float:
        return self.number(0, _MOST_VOL, "0.25 or 25%")

    def correlation(self) -> float:
        return self.number(-1, 1, "0.5 or 50%, from -1 to 1")

    def day(self) -> datetime.date:
        days = {x.day for x in dates.readings(self.text).values()}
        if len(days) != 1:
            raise self.mistake(f"is {self.text[:40]!r}: write one clear date, as 2027-02-01")
        return days.pop()

    def curve(self) -> Curve:
        """Reads one zero rate, or several by their years."""
        if not self.is_mapping:
            return _through({0: self.rate()})
        points = {}
        for tenor, entry in self.items().items():
            years = np.fmin(numerals.readings([tenor])[0, 0], years_in(words_of(tenor)))
            if not 0 <= years <= 100 or years in points or "%" in tenor:
                raise entry.mistake("is no tenor of its own: write years, as 0.5, or 6m")
            entry.name = f"the rate at {tenor}"
            points[years] = entry.rate()
        if not points:
            raise self.mistake("has no rate: write 3%, or {0.5: 3.1%, 2: 3.3%}")
        return _through(points)


def _through(points: dict[float, float]) -> Curve:
    return lambda years: np.interp(years, sorted(points), [points[x] for x in sorted(points)])


def _asset(entry: _Entry, keys: dict[str, _Entry], as_of: datetime.date, rates: Curve) -> Asset:
    if ("quotes" in keys) == ("vol" in keys):
        raise entry.mistake("needs either `quotes` or one `vol`")
    spot = keys["spot"].number(1e-12, 1e12, "5200 or 84.5") if "spot" in keys else None
    dividend = keys["dividend"].rate() if "dividend" in keys else None
    own_rates, quanto, notes = keys["rates"].curve() if "rates" in keys else rates, 0.0, []
    if "quanto" in keys:
        fx = keys["quanto"].keys(_OF_A_QUANTO, needed=_OF_A_QUANTO)
        quanto = fx["fx_vol"].vol() * fx["correlation"].correlation()
        if "rates" not in keys:
            notes.append("Its own currency has the market's rates. If not, give the asset `rates`.")
    if "quotes" in keys:
        is_percent = "percent" in keys and keys["percent"].text.casefold() in ("true", "yes")
        file = entry.path.parent / Path(keys["quotes"].text).expanduser()
        try:
            rows = read_rows(file, entry.name, as_of, spot, is_percent)
            spot = _spot(spot, rows["spot"], notes)
            quoted = Quotes(rows, spot, rates, own_rates, as_of).fit(dividend)
        except LrvError as error:
            raise LrvError(f"the quotes of {entry.name}, {file}: {error}") from None
        notes = [*quoted.notes, *notes]
        return Asset(entry.name, spot, quoted.fit.shapes, quoted.yields, quanto, 0, quoted, notes)

    if spot is None:
        raise entry.mistake("needs `spot`")
    notes += ["It has no `dividend`, so that is 0."] * (dividend is None)
    shapes, tenors = np.zeros((len(SHAPE), len(TENORS))), np.array(list(TENORS.values()))
    shapes[0] = keys["vol"].vol()
    yields = (dividend or 0) + rates(tenors) - own_rates(tenors)
    return Asset(entry.name, spot, shapes, yields, quanto, notes=notes)


def _spot(given: float | None, column: np.ndarray, notes: list[str]) -> float:
    """Returns the asset's spot, or else that of its quotes."""
    quoted = float(np.nanmedian(column)) if (column > 0).any() else None
    if given and quoted and abs(quoted / given - 1) > _SPOTS_AGREE:
        notes.append(f"Its quotes were taken at a spot of {quoted:g}, and keep their strikes.")
    if not (spot := given or quoted):
        raise LrvError("they have no spot: give the asset its `spot`.")
    return spot


def _correlations(
    entry: _Entry | None, names: list[str], assets: _Entry
) -> dict[frozenset[str], float]:
    pairs = [frozenset(x) for x in combinations(names, 2)]
    if entry is None:
        if pairs:
            raise assets.mistake("are several, so the market needs `correlations`")
        return {}
    found = (
        _by_pair(entry, names) if entry.is_mapping else dict.fromkeys(pairs, entry.correlation())
    )
    if missing := [" ".join(x) for x in combinations(names, 2) if frozenset(x) not in found]:
        raise entry.mistake(f"lack {listing(missing, 5)}: add each, as `{missing[0]}: 0.5`")
    matrix = [[found.get(frozenset((a, b)), 1) for a in names] for b in names]
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-9:
        raise entry.mistake(
            f"are no valid matrix, since an eigenvalue is {least:.2g}: bring them closer together"
        )
    return found


def _by_pair(entry: _Entry, names: list[str]) -> dict[frozenset[str], float]:
    spellings = {words_of(f"{a} {b}"): frozenset((a, b)) for a, b in permutations(names, 2)}
    found: dict[frozenset[str], float] = {}
    for key, value in entry.items().items():
        if not (pair := spellings.get(words_of(key))):
            raise value.mistake(f"is no pair of the assets {listing(names)}: write two, as `A B`")
        if found.setdefault(pair, value.correlation()) != value.correlation():
            raise value.mistake("has two correlations: keep one")
    return found
