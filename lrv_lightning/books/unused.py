"""Columns that a pricer has no parameter for, and the rows whose contracts they change.

A header that holds a word of a contract stops its row, unless the cell is blank, denies what the
product lacks, or equals the product's own term.
"""

import operator
import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache, reduce

import numpy as np
import torch

from lrv_lightning.books import vocabulary
from lrv_lightning.books.cells import SHOWN_CHARACTERS, header_words, is_blank, is_error, words_of
from lrv_lightning.books.codes import Code
from lrv_lightning.books.headers import canonical
from lrv_lightning.books.vocabulary import Topic
from lrv_lightning.core import dates, numerals
from lrv_lightning.domain import OneOf
from lrv_lightning.domain.parameters import family
from lrv_lightning.products import Product
from lrv_lightning.products.features import (
    ALIVE,
    AMERICAN,
    CALL,
    EARLY,
    ENDED,
    EUROPEAN,
    ISSUER_CALL,
    KNOCKED_IN,
    PUT,
)

_MOST_ASSETS = 9  # `vol30` is more likely a month's vol than a thirtieth asset's
_FURTHER_ASSET = Topic("further asset", "")
_TIMES = ("maturity", "expiry", "tenor", "next date")  # the topics whose terms are years
_DAY = 1 / 365
_YEARS_IN = {"d": _DAY, "w": 7 * _DAY, "m": 1 / 12, "q": 1 / 4, "y": 1.0}
# How far a stated term may lie from the product's own. Where a product implies a time from periods
# of equal length, a real calendar's may lie further off.
_ROUNDING, _OF_A_PERIOD, _DAYS_OFF, _IMPLIED_DAYS_OFF = 1e-6, 0.15, 0.75, 12
_MAY_TELL_OF_A_HIT = r"^(?!has|is).*(knock|barrier|\bk[io]\b)"  # a header, over a yes
_ELSEWHERE = {
    EARLY: " (problem=bermudan_option and problem=bermudan_swaption can)",
    ISSUER_CALL: " (problem=note can)",
}

Flags = np.ndarray | np.bool_ | bool  # for each row, or for all alike


def topic_of(product: Product, header: str) -> Topic | None:
    """Returns the part of a contract that a header speaks of, if any."""
    if _is_further_asset(product, re.sub(r"(?s)\(.*?\)|\[.*?\]|[\W_]", "", header).casefold()):
        return _FURTHER_ASSET
    if topic := _listed_topic(header, "coupon" in product.domain.places):
        return topic
    settings = (name for name, x in product.settings.items() if type(x) in (int, float))
    return next((Topic(x, "") for x in settings if canonical(x) == canonical(header)), None)


@lru_cache(maxsize=4096)
def _listed_topic(header: str, is_note: bool) -> Topic | None:
    words = " ".join(re.sub(r"[\d%]", " ", header_words(header)).split())
    if not words or vocabulary.HARMLESS.search(words):
        return None
    topics = (x for x in vocabulary.TOPICS if x.of in ("all", "notes" if is_note else "options"))
    return next((topic for topic in topics if re.search(topic.words, words)), None)


def _is_further_asset(product: Product, key: str) -> bool:
    """One more of any numbered family counts too, such as `x4` beside `x1` to `x3`."""
    stem, domain = family(key), product.domain
    if stem != key and f"{stem}1" in domain.names:
        most_digits = 2 if len(domain.columns(stem)) >= 9 else 1
        return key not in domain.names and len(key) - len(stem) <= most_digits
    found = vocabulary.ASSET.fullmatch(key)
    assets = len(product.spots)
    number = int(found["number"] or found["second"]) if found else 0
    return 0 < assets < number <= max(_MOST_ASSETS, assets + 1)


class OwnTerms:
    """These are the terms and the features of the contracts that some rows would be priced as."""

    def __init__(self, product: Product, params: np.ndarray) -> None:
        self.product, self.rows = product, len(params)
        implied = product.implied_terms(product.domain.view(torch.from_numpy(params)))
        settings = {name: x for name, x in product.settings.items() if type(x) in (int, float)}
        self._terms = {name: np.full(len(params), x) for name, x in settings.items()}
        self._terms |= dict(zip(product.domain.names, params.T, strict=True))
        self._terms |= {name: x.numpy() for name, x in implied.items()}

    def under(self, topic: str) -> dict[str, np.ndarray]:
        """Returns the terms whose own names belong to a topic."""
        topics = ((name, topic_of(self.product, name)) for name in self._terms)
        return {name: self._terms[name] for name, own in topics if own and own.name == topic}

    def has(self, feature: str, if_unknown: bool) -> Flags:
        """A user's own problem does not say what it is, only whether it has early exercise."""
        product = self.product
        is_bermudan = bool(product.exercise_rule) and ISSUER_CALL not in product.features
        known = {ALIVE: True, ENDED: False, AMERICAN: False, EUROPEAN: not is_bermudan}
        known[EARLY] = bool(product.exercise_rule)
        if feature in known:
            return known[feature]
        if feature == KNOCKED_IN:
            return _any(x > 0 for x in self.under("knock-in").values())
        for column, choice in product.domain.discrete.items():
            if (name := {CALL: "call", PUT: "put"}.get(feature)) in choice.names:
                return self._terms[product.domain.names[column]] == choice.names[name]
        return feature in product.features if product.is_built_in else if_unknown


class UnusedColumn:
    """This judges the cells under a header that has a `topic`. It may first `observe` them all."""

    def __init__(self, topic: Topic, header: str) -> None:
        self._topic, self._header = topic, header
        self._words = header_words(header)
        self.reads_dates = topic.name in _TIMES
        self.code = Code(OneOf(call=1, put=-1)) if topic.name == "kind" else None

    def observe(self, cells: Iterable[str]) -> None:
        """Beside a 0 or a 2, a kind of 1 need not be a call."""
        assert self.code
        self.code.observe(cell for cell in cells if words_of(cell).lstrip("-").isdecimal())

    def objections(
        self, cells: Sequence[str], index: np.ndarray, own: OwnTerms, years: np.ndarray | None
    ) -> dict[int, str]:
        """Words the rows that it stops. A row's cell is `cells[index[row]]`.

        `years` are those to each row's cell, if it is a date.
        """
        numbers = numerals.readings(cells)
        terms = own.under(self._topic.name) or own.under(self._topic.otherwise)
        terms = {name: x for name, x in terms.items() if self._may_mean(name, terms)}
        is_open = ~self._equals_a_term(cells, numbers, index, terms, own.product, years)
        found: dict[int, str] = {}
        rows = np.flatnonzero(is_open)
        rows = rows[index[rows].argsort(kind="stable")]
        for group in np.split(rows, np.flatnonzero(np.diff(index[rows])) + 1) if len(rows) else ():
            cell, number = cells[index[group[0]]], np.fmax(*numbers[index[group[0]]])
            for objection, holds in reversed(self._conditions(cell, number, terms, own)):
                stopped = group[~np.broadcast_to(holds, own.rows)[group]]
                reason = (
                    f"holds {cell[:SHOWN_CHARACTERS]!r}, and this pricer cannot value {objection}"
                )
                found |= dict.fromkeys(stopped.tolist(), reason + _ELSEWHERE.get(objection, ""))
        return found

    def _may_mean(self, name: str, terms: Collection[str]) -> bool:
        """Of an amount for each date and the same for a year, a header may say which it has."""
        if name.endswith("_a_year"):
            return not re.search(vocabulary.A_DATE, self._words)
        return not (f"{name}_a_year" in terms and re.search(vocabulary.A_YEAR, self._words))

    def _conditions(
        self, cell: str, number: float, terms: dict[str, np.ndarray], own: OwnTerms
    ) -> list[tuple[str, Flags]]:
        """Returns what must hold for a cell that equals no term, each after its objection."""
        topic, words = self._topic, words_of(cell)
        if is_error(cell):
            return [("what an error or an uncalculated formula leaves open", False)]
        if is_blank(cell) or self._is_no_term(number):
            return []
        if self.code and words in self.code.foreign_cells:
            return [("a kind in an unknown code", not own.product.is_built_in)]
        named, is_read_whole = self._features_in(words)
        if topic.is_label or is_read_whole:
            if_unknown = topic.is_label or topic.name == "kind"
            return [(feature, own.has(feature, if_unknown)) for feature in named]

        other = f"another {topic.name} than its own" if terms else f"this {topic.name}"
        is_side = topic.features in ((CALL,), (PUT,))
        is_event = topic.features in ((KNOCKED_IN,), (ENDED,))
        if number == 0 or (is_event and re.fullmatch(vocabulary.NO_EVENT, words)):
            words = "no"
        if re.fullmatch(vocabulary.NO, words):
            if re.fullmatch(r"knock ?in|knock ?out|k[io]", self._words):  # it has not happened
                return [(self._denial(), np.logical_not(own.has(KNOCKED_IN, False)))]
            flags = [own.has(x, False) for x in topic.features]
            has_it = _any([*flags, *(x != 0 for x in terms.values())])
            return [(self._denial(), np.logical_not(has_it))]
        is_yes = words in vocabulary.YES and "%" not in cell
        if topic.features and (is_yes or words.removeprefix("with ") == self._words):
            if re.search(_MAY_TELL_OF_A_HIT, self._words) and not is_event:
                return [(KNOCKED_IN, own.has(KNOCKED_IN, False))]
            return [(topic.features[0], _any(own.has(x, is_side) for x in topic.features))]
        return [(topic.features[0] if is_event else other, False)]

    def _denial(self) -> str:
        """Words the contract of a cell that says no."""
        opposites: dict[tuple[str, ...], str] = {
            (CALL,): PUT,
            (PUT,): CALL,
            (ALIVE,): ENDED,
            (EARLY,): EUROPEAN,
        }
        return opposites.get(self._topic.features, f"a contract with no {self._topic.name}")

    def _is_no_term(self, number: float) -> bool:
        """A whole number under `q` is a quantity, and any under a bare `call` or `put` a quote."""
        if self._words == "q":
            return abs(number) >= 1 and number % 1 == 0
        is_side = self._topic.features in ((CALL,), (PUT,)) and self._words in ("call", "put")
        return is_side and number >= 0 and number != 1

    def _features_in(self, words: str) -> tuple[list[str], bool]:
        """Returns the features that a cell names, and whether it says nothing else."""
        codes = self._topic.codes
        patterns = [(feature, x) for feature, x in codes.items() if re.search(x, words)]
        if KNOCKED_IN not in codes:  # and else the column tells what has happened
            uncoded = _without(words, patterns)  # under a barrier, `American` is no exercise
            patterns += [(x, y) for x, y in vocabulary.FEATURES.items() if re.search(y, uncoded)]
        named = [feature for feature, _ in patterns]
        is_whole = set(_without(words, patterns).split()) <= set(vocabulary.FILLERS)
        return named, is_whole and bool(named and (codes or set(named) & {CALL, PUT}))

    def _equals_a_term(
        self,
        cells: Sequence[str],
        numbers: np.ndarray,
        index: np.ndarray,
        terms: dict[str, np.ndarray],
        product: Product,
        years: np.ndarray | None,
    ) -> np.ndarray:
        """Says for each row whether some reading of its cell is one of the product's `terms`."""
        equals = np.zeros(len(index), bool)
        if self._topic.codes and self._topic.name not in ("trigger", "call"):
            return equals  # its numbers are codes
        for name, term in terms.items():
            readings = self._readings(cells, numbers, name, product)
            slack: np.ndarray | float = _ROUNDING * abs(term)
            if self._topic.name == "frequency":
                slack = _OF_A_PERIOD * term
                equals |= np.isnan(term) & ~np.isnan(readings[index]).all(1)  # one date is left
            if self.reads_dates:
                is_implied = name == "maturity" and name not in product.domain.names
                slack = _DAY * (_IMPLIED_DAYS_OFF if is_implied else _DAYS_OFF)
                equals |= np.array([_is_day(x, product, name) for x in cells], bool)[index]
                equals |= False if years is None else abs(years - term) <= slack
            equals |= (abs(readings[index] - term[:, None]) <= np.reshape(slack, (-1, 1))).any(1)
        return equals

    def _readings(
        self, cells: Sequence[str], numbers: np.ndarray, name: str, product: Product
    ) -> np.ndarray:
        """Returns (cells, n): what each cell could be, in the unit of the term `name`."""
        if self.reads_dates or self._topic.name == "frequency":
            spans = np.array([years_in(words_of(x)) for x in cells], float)[:, None]
            unit = next((x for x in ("day|dte|dtm", "month") if re.search(x, self._words)), None)
            if unit:
                return np.hstack([spans, numbers * _YEARS_IN[unit[0]]])
            with np.errstate(divide="ignore"):  # a frequency may count the dates of a year
                return np.hstack([spans, numbers] + ([] if self.reads_dates else [1 / numbers]))
        has_sign = np.array(["%" in x for x in cells], bool)[:, None]
        if product.is_in_percent(name):
            return np.hstack([np.where(has_sign, np.nan, numbers), 100 * numbers])
        return np.hstack([numbers, np.where(has_sign, np.nan, numbers / 100)])


def _without(words: str, patterns: Sequence[tuple[str, str]]) -> str:
    joined = "|".join(f"(?:{pattern})" for _, pattern in patterns)
    return re.sub(joined, " ", words).strip() if patterns else words


def years_in(words: str) -> float:
    """Reads `Quarterly`, `3M` or `2 years`."""
    for pattern, years in vocabulary.PERIODS.items():
        if re.fullmatch(pattern, words):
            return years
    found = re.fullmatch(
        r"(?:p|every )?(\d+) ?(d|w|m|q|y)(ay|eek|o|th|onth|uarter|r|ear)?s?", words
    )
    return int(found[1]) * _YEARS_IN[found[2]] if found else np.nan


def _is_day(cell: str, product: Product, name: str) -> bool:
    """Says whether a cell is the day that the product's term sheet has for `name`."""
    known = product.known_dates.get(name)
    return bool(known) and any(x.day == known for x in dates.readings(cell).values())


def _any(flags: Iterable[Flags]) -> Flags:
    return reduce(operator.or_, flags, np.False_)
