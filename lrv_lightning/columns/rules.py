"""How the cells of an unused column are judged: each kind of column has its rule.

An objection names what a cell gives the contract, and what the pricer cannot value.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch

from lrv_lightning.columns import vocabulary
from lrv_lightning.columns.cells import amount_of, is_blank, is_error, says_nothing, words_of
from lrv_lightning.columns.codes import Code
from lrv_lightning.domain import OneOf
from lrv_lightning.features import CALL, EARLY, EUROPEAN, ISSUER_CALL, KNOCK_OUT, PUT, UP
from lrv_lightning.products import Product

_UNKNOWN = "what an error or an uncalculated formula leaves open"
_PAST_EVENT = "a barrier that was hit, or another past event"
_OPPOSITE_KINDS = {"call": PUT, "put": CALL}
_DAY = 1 / 365
# How far a stated term may lie from the implied one: a share of it, and an amount.
_SLACK = {"maturity": (0, 12 * _DAY), "period": (0.15, _DAY / 2)}
_YEARS_IN = {"d": _DAY, "w": 7 * _DAY, "m": 1 / 12, "q": 1 / 4, "y": 1.0}


class Rule:
    """A subclass gives the `objection` to one cell that is neither blank nor an error."""

    needs_survey = False  # it must `observe` the whole column first
    reads_dates = False  # its caller turns dates into `years`

    def observe(self, cells: Iterable[object]) -> None:
        """Takes note of distinct cells."""

    def objection(self, cell: object) -> str | None:
        raise NotImplementedError

    def objections(
        self,
        cells: Sequence[object],
        index: np.ndarray,
        params: np.ndarray,
        years: np.ndarray | None = None,
    ) -> np.ndarray:
        """Returns each row's objection, or None. A row's cell is `cells[index[row]]`."""
        return np.array([self._judged(cell) for cell in cells], object)[index]

    def _judged(self, cell: object) -> str | None:
        if is_error(cell):
            return _UNKNOWN
        return None if is_blank(cell) else self.objection(cell)


class AnyAmount(Rule):
    """The pricer has no such term. Under the header `q`, a whole number is a quantity."""

    def __init__(self, subject: str, may_be_quantity: bool = False) -> None:
        self._subject, self._may_be_quantity = subject, may_be_quantity

    def objection(self, cell: object) -> str | None:
        is_harmless = says_nothing(cell) or (self._may_be_quantity and _is_no_yield(cell))
        return None if is_harmless else self._subject


class OtherValue(AnyAmount):
    """The pricer has this term, fixed at one of the `allowed` values."""

    def __init__(self, allowed: set[float], subject: str, may_be_quantity: bool = False) -> None:
        super().__init__(subject, may_be_quantity)
        self._allowed = allowed

    def objection(self, cell: object) -> str | None:
        amount = amount_of(cell)
        if amount is None or (self._may_be_quantity and _is_no_yield(cell)):
            return None
        readings = (amount, 100 * amount) if "%" in str(cell) else (amount,)
        is_same = any(math.isclose(y, x, rel_tol=1e-6) for x in self._allowed for y in readings)
        return None if is_same else self._subject


class OtherWord(Rule):
    """The pricer's term sheet has this term, as a word or a count."""

    def __init__(self, term: str, word: str) -> None:
        self._term, self._word = term, word

    def objection(self, cell: object) -> str | None:
        is_same = words_of(cell) == self._word or str(amount_of(cell)) == f"{self._word}.0"
        if is_same or (self._word == "none" and says_nothing(cell)):
            return None
        return f"another {self._term} than its term sheet's, which is {self._word}"


class SecondBarrier(Rule):
    """Beside the pricer's own barrier, a column may tell of a hit, or of a barrier it lacks."""

    def __init__(self, product: Product, words: str) -> None:
        named = {KNOCK_OUT: r"\b(knock ?out|ko)\b", UP: r"\b(up|upper|high)\b"}
        lacking = [x for x in named if product.is_built_in and x not in product.features]
        self._lacking = next((x for x in lacking if re.search(named[x], words)), None)
        self._says_yes_to_a_hit = not words.startswith(("has ", "is "))

    def objection(self, cell: object) -> str | None:
        words = words_of(cell)
        is_yes = self._says_yes_to_a_hit and words in vocabulary.YES and "%" not in str(cell)
        if is_yes or re.fullmatch(vocabulary.PAST_EVENT, words):
            return _PAST_EVENT
        return None if says_nothing(cell) else self._lacking


class ImpliedTerm(Rule):
    """The cells must agree with a term that follows from the parameters, such as a last date."""

    def __init__(self, product: Product, term: str) -> None:
        self._product = product
        self._term = term
        self.reads_dates = term == "maturity"

    def objection(self, cell: object) -> None:
        return None

    def stated(self, cell: object) -> float:
        """Returns the cell as a value of the term, or NaN if it gives none."""
        text = str(cell).strip()
        is_plain = re.fullmatch(r"\d{1,3}([.,]\d*)? ?%?", text) and not says_nothing(cell)
        amount = amount_of(cell) if is_plain else None
        if amount is None:
            return math.nan
        return 100 * amount if self._term == "strike" and amount <= 2 else amount

    def objections(
        self,
        cells: Sequence[object],
        index: np.ndarray,
        params: np.ndarray,
        years: np.ndarray | None = None,
    ) -> np.ndarray:
        found = super().objections(cells, index, params)
        stated = np.array([self.stated(cell) for cell in cells])[index]
        if years is not None:
            stated = np.where(np.isnan(years), stated, years)
        terms = self._product.implied_terms(self._product.domain.view(torch.from_numpy(params)))
        implied = terms[self._term].numpy() if self._term in terms else np.full(len(index), -1.0)
        share, amount = _SLACK.get(self._term, (1e-6, 0))
        differs = abs(stated - implied) > share * implied + amount
        found[differs] = f"another {self._term} than the one that its parameters imply"
        return found


class WordRule(Rule):
    """A word rule judges a kind of column in the vocabulary."""

    def __init__(
        self, product: Product, kind: vocabulary.Column, key: str, constants: Mapping[str, float]
    ) -> None:
        self._product = product
        self._kind = kind
        self._key = key
        self._constants = constants


class Features(WordRule):
    """The cells may name features, and those must be the product's."""

    def objection(self, cell: object) -> str | None:
        words = words_of(cell)
        return self._other_style(words) or self._first_lacking(self._named(words))

    def _other_style(self, words: str) -> str | None:
        """A pricer with exercise dates values neither an American option nor a European one."""
        if not self._product.exercise_rule or ISSUER_CALL in self._product.features:
            return None
        patterns = list(vocabulary.OTHER_STYLES.items())
        if any(feature == EARLY for _, feature in self._kind.codes):
            patterns += vocabulary.STYLE_CODES.items()
        return next((style for style, pattern in patterns if re.search(pattern, words)), None)

    def _named(self, words: str) -> list[str]:
        patterns = [*self._kind.codes, *((x, name) for name, x in vocabulary.FEATURES.items())]
        return [feature for pattern, feature in patterns if re.search(pattern, words)]

    def _first_lacking(self, features: list[str]) -> str | None:
        """Returns the first of these features that the product is known to lack.

        A user's own problem does not say what it is, only whether it has early exercise.
        """
        product = self._product
        for column, choice in product.domain.discrete.items():
            name = product.domain.names[column]
            if name in self._constants:
                label = choice.label(self._constants[name])
                if _OPPOSITE_KINDS.get(label) in features:
                    return f"{_OPPOSITE_KINDS[label]} while {name} is {label}"
        if product.is_built_in and product.features:
            return next((x for x in features if x and x not in product.features), None)
        return EARLY if EARLY in features and not product.exercise_rule else None


class Kinds(Features):
    """The cells may say call or put, in our code or in one that is not to be guessed."""

    needs_survey = True
    _code: Code | None = None

    def observe(self, cells: Iterable[object]) -> None:
        self._code = self._code or Code(OneOf(call=1, put=-1))
        self._code.observe(cell for cell in cells if words_of(cell).lstrip("-").isdecimal())

    def objection(self, cell: object) -> str | None:
        is_foreign = self._code and words_of(cell) in self._code.foreign_cells
        if is_foreign and self._first_lacking([CALL, PUT]):
            return "a kind in an unknown code"
        return super().objection(cell)


class Flags(Features):
    """The cells say yes or no to one feature."""

    def objection(self, cell: object) -> str | None:
        words, kind = words_of(cell), self._kind
        if words == "0" and self._key in ("call", "put"):  # it may be a quote
            return None
        if words in vocabulary.YES or re.fullmatch(rf"(with )?{self._key}", words):
            style = self._other_style(self._key.removeprefix("is").removesuffix("flag"))
            return style or self._first_lacking([kind.subject])
        if words in vocabulary.NO or words.startswith(("no ", "non ", "without")):
            return self._denied()
        return super().objection(cell)

    def _denied(self) -> str | None:
        """Returns the objection to a cell that says no to the column's feature."""
        subject, otherwise = self._kind.subject, self._kind.otherwise
        if subject == EARLY and self._product.exercise_rule and "american" not in self._key:
            return EUROPEAN
        if otherwise in (CALL, PUT, EARLY):
            return self._first_lacking([otherwise])
        has_it = not subject or subject in self._product.features
        return otherwise if has_it and otherwise else None


class StatedFeatures(Features):
    """A cell must name features, and only those that the product is known to have."""

    def objection(self, cell: object) -> str | None:
        words = words_of(cell)
        if says_nothing(cell) or re.fullmatch("(not|non) ?callable|vanilla", words):
            return None
        named = [x for x in self._named(words) if x not in (EARLY, CALL, PUT)]
        features = self._product.features if self._product.is_built_in else ()
        return next((x for x in named or [self._kind.subject] if x not in features), None)


class Events(WordRule):
    """A cell must deny that the event has happened."""

    def objection(self, cell: object) -> str | None:
        is_denial = says_nothing(cell) or re.fullmatch(vocabulary.NO_EVENT, words_of(cell))
        return None if is_denial else _PAST_EVENT


class Statuses(WordRule):
    """A cell matters only if it names a past event."""

    def objection(self, cell: object) -> str | None:
        return _PAST_EVENT if re.fullmatch(vocabulary.PAST_EVENT, words_of(cell)) else None


class Periods(ImpliedTerm, WordRule):
    """A cell must give the time between the product's own dates."""

    def __init__(
        self, product: Product, kind: vocabulary.Column, key: str, constants: Mapping[str, float]
    ) -> None:
        super().__init__(product, "period")
        self._is_in_months = "month" in key

    def objection(self, cell: object) -> str | None:  # type: ignore[override]
        is_unread = math.isnan(self.stated(cell)) and not says_nothing(cell)
        return "that schedule" if is_unread else None

    def stated(self, cell: object) -> float:
        """Reads `Quarterly`, `3M`, `3 months`, `0.25` or, as dates a year, `4`."""
        words = words_of(cell)
        for pattern, years in vocabulary.PERIODS.items():
            if re.fullmatch(pattern, words):
                return years
        if found := re.fullmatch(r"(?:p|every )?(\d+) ?([dwmqy])[a-z]*", words):
            return int(found[1]) * _YEARS_IN[found[2]]
        number = super().stated(cell)
        if self._is_in_months:
            return number / 12
        return 1 / number if number >= 1 else number


def _is_no_yield(cell: object) -> bool:
    amount = amount_of(cell)
    return amount is None or (abs(amount) >= 1 and amount.is_integer())
