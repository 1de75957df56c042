"""Columns that a pricer has no parameter for, and the rows whose contracts they change."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from lrv_lightning.columns import rules, vocabulary
from lrv_lightning.columns.cells import SHOWN_CHARACTERS, text_of
from lrv_lightning.columns.headers import header_words
from lrv_lightning.columns.rules import Rule
from lrv_lightning.columns.vocabulary import Column, Reading
from lrv_lightning.domain.parameters import family
from lrv_lightning.features import AMERICAN, EARLY, ISSUER_CALL
from lrv_lightning.products import Product

_MOST_ASSETS = 9  # `vol30` is more likely a month's vol than a thirtieth asset's
_ELSEWHERE = {
    EARLY: " (problem=bermudan_option and problem=bermudan_swaption can)",
    AMERICAN: " (it has a fixed number of exercise dates)",
    ISSUER_CALL: " (problem=note can)",
}


def rule_for(product: Product, header: object, constants: Mapping[str, float]) -> Rule | None:
    """Returns the rule for the cells under a header, or None if none of them matters.

    `constants` are the parameters that have no column.
    """
    key, words = _key(header), header_words(str(header))
    if not key:
        return None
    aliased = next((x for x, names in vocabulary.ALIASES.items() if re.fullmatch(names, key)), key)
    if aliased in product.implied_terms(product.domain.view(product.domain.centre)):
        return rules.ImpliedTerm(product, aliased)
    for term, word in product.worded_terms.items():
        if aliased.replace("_", "") == term.replace("_", ""):
            return rules.OtherWord(term, word)
    for name, setting in product.settings.items():
        if name.replace("_", "") == key and type(setting) in (int, float):
            return rules.OtherValue({setting, 0}, f"{name} other than {setting}")
    kind = _kind_of(str(header))
    if kind and kind.reading != Reading.AMOUNT:
        return _RULES[kind.reading](product, kind, key, constants)
    if _is_further_asset(product, key):
        return rules.AnyAmount("a further asset")
    subject = kind.subject if kind else aliased
    own = [name for name in product.domain.names if _is_about(name, subject)]
    if set(own) - set(constants):
        return rules.SecondBarrier(product, words) if subject == "barrier" else None
    if own:
        other = f"another {subject} than the fixed one"
        return rules.OtherValue({constants[name] for name in own}, other, key == "q")
    if kind:
        article = "an" if subject[0] in "aeiou" else "a"
        return rules.AnyAmount(f"{article} {subject}", key == "q")
    return None


def reasons(
    label: str, cells: Sequence[object], index: np.ndarray, objections: np.ndarray, remedy: str
) -> dict[int, str]:
    """Words each row's objection. A row's cell is `cells[index[row]]`."""
    worded: dict[tuple[int, str], str] = {}
    result = {}
    for row in np.flatnonzero(objections).tolist():
        case = cell, objection = index[row], objections[row]
        if case not in worded:
            worded[case] = (
                f"column {label!r} holds {text_of(cells[cell])[:SHOWN_CHARACTERS]!r}, and this "
                f"pricer cannot value {objection}{_ELSEWHERE.get(objection, '')}; to price without "
                f"that column, use {remedy}"
            )
        result[row] = worded[case]
    return result


def _key(header: object) -> str:
    """Returns the letters and digits of a header, without what stands in brackets."""
    return re.sub(r"(?s)\(.*?\)|\[.*?\]|[\W_]", "", str(header)).casefold()


def _kind_of(header: str) -> Column | None:
    key, words = _key(header), header_words(header)
    for kind in vocabulary.COLUMNS:
        if re.fullmatch(kind.headers, key) or (kind.words and re.search(kind.words, words)):
            return kind
    return None


def _is_about(parameter: str, subject: str) -> bool:
    stem = family(parameter)
    if subject in (stem, _key(stem)):
        return True
    kind = _kind_of(stem) if _key(stem) else None
    return kind is not None and kind.subject == subject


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


_RULES: dict[Reading, type[rules.WordRule]] = {
    Reading.KIND: rules.Kinds,
    Reading.WORDS: rules.Features,
    Reading.FLAG: rules.Flags,
    Reading.EVENT: rules.Events,
    Reading.STATUS: rules.Statuses,
    Reading.TERM: rules.StatedFeatures,
    Reading.PERIOD: rules.Periods,
}
