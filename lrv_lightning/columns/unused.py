"""Columns that a pricer has no parameter for, and the rows whose contracts they change."""

import math
import re
from collections.abc import Callable, Mapping
from numbers import Number

from lrv_lightning.columns import vocabulary as words
from lrv_lightning.columns.vocabulary import Reading
from lrv_lightning.domain.discrete import Discrete
from lrv_lightning.domain.parameters import family
from lrv_lightning.products import Product
from lrv_lightning.products.features import CALL, EARLY, PUT

# For a cell, what it gives the contract that the pricer cannot value, or None.
Objection = Callable[[object], str | None]

_SHOWN_CHARACTERS = 30
_NUMBER = re.compile(r"\W*(?:[A-Z]{3} ?)?(\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*(%?)")
_BLANKS = ("", "na", "n a", "nan", "nat", "none", "null", "nil")
_MOST_ASSETS = 9  # `vol30` is more likely a month's vol than a thirtieth asset's


def objection_to(
    product: Product, header: object, constants: Mapping[str, float]
) -> Objection | None:
    """None if no cell under this header matters. `constants` are the parameters with no column."""
    key = re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", str(header)).casefold()
    kind = next((x for x in words.COLUMNS if re.fullmatch(x.headers, key)), None) if key else None
    if kind and kind.reading != Reading.AMOUNT:
        return lambda cell: _lacking(product, _features(kind, key, cell), constants)
    aliased = next((x for x, names in words.ALIASES.items() if re.fullmatch(names, key)), None)
    subject = kind.subject if kind else aliased
    own = [name for name in product.domain.names if subject and _is_about(name, subject)]
    if set(own) - set(constants):
        return None
    if own:
        fixed = {constants[name] for name in own}
        other = f"another {subject} than the fixed one"
        return lambda cell: None if _is_quantity(cell, key) else _other_value(cell, fixed, other)
    for name, setting in product.settings.items():
        if name.replace("_", "") == key and type(setting) in (int, float):
            return lambda cell: _other_value(cell, {setting, 0}, f"{name} other than {setting}")
    if kind:
        return lambda cell: _any_amount(cell, key, kind.subject)
    if _is_further_asset(product, key):
        return lambda cell: None if _is_neutral(cell) else "a further asset"
    return None


def reason(header: object, cell: object, objection: str, remedy: str) -> str:
    return (
        f"column {str(header).strip()!r} holds {str(cell).strip()[:_SHOWN_CHARACTERS]!r}, and this "
        f"pricer cannot value {objection}; to price without that column, use {remedy}"
    )


def read_choice(choice: Discrete, cell: object) -> float:
    """The value that a cell of text names, or NaN."""
    usual = (name for name, x in words.SPELLINGS.items() if re.fullmatch(x, _text(cell)))
    return choice.named(
        next(usual, cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell))
    )


def _is_about(parameter: str, subject: str) -> bool:
    key = family(parameter).replace("_", "").casefold()
    kinds = [x.headers for x in words.COLUMNS if x.subject == subject]
    return subject in (key, family(parameter)) or any(
        re.fullmatch(headers, key) for headers in kinds
    )


def _text(cell: object) -> str:
    """The words of a cell. A minus goes behind its number, where no other dash survives."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(cell).strip()).casefold()
    if whole := re.fullmatch(r"([-\u2212]?)\+?(\d+)(?:[.,]0*)?", text):
        return whole[2] + "-" * bool(whole[1])
    return " ".join(re.findall(r"[^\W_]+", text))


def _is_uncalculated(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith("=")


def _features(kind: words.Column, key: str, cell: object) -> list[str]:
    text = _text(cell)
    if _is_uncalculated(cell):
        return ["what a formula leaves open"]
    if kind.reading == Reading.FLAG and text in words.YES + words.NO:
        says_no = text in words.NO and (text != "0" or key not in ("call", "put"))  # or a quote
        return [kind.subject if text in words.YES else kind.otherwise * says_no]
    named = [feature for feature, pattern in words.FEATURES.items() if re.search(pattern, text)]
    return named + [feature for code, feature in kind.codes if code == text]


def _lacking(product: Product, features: list[str], constants: Mapping[str, float]) -> str | None:
    """A user's own problem does not say what it is, but none has early exercise."""
    for column, choice in product.domain.discrete.items():
        if (name := product.domain.names[column]) in constants:
            label = choice.label(constants[name])
            if (other := {"call": PUT, "put": CALL}.get(label)) in features:
                return f"{other} while {name} is {label}"
    if product.is_built_in and product.features:
        return next((x for x in features if x and x not in product.features), None)
    return EARLY if EARLY in features else None


def _amount(cell: object) -> float | None:
    """Without its sign."""
    if isinstance(cell, Number) and not isinstance(cell, bool):
        return None if cell != cell else float(abs(cell))  # type: ignore[arg-type]
    found = _NUMBER.match(str(cell))
    return found and float(found[1].replace(",", ".")) / (100 if found[2] else 1)


def _is_neutral(cell: object) -> bool:
    return _amount(cell) == 0 or _text(cell) in (*_BLANKS, "no", "false")


def _is_quantity(cell: object, key: str) -> bool:
    amount = _amount(cell) or 0.0
    return key == "q" and amount >= 1 and amount.is_integer()


def _any_amount(cell: object, key: str, subject: str) -> str | None:
    if _is_quantity(cell, key):
        return None
    if _amount(cell) or _text(cell) in words.YES or _is_uncalculated(cell):
        return f"{'an' if subject[0] in 'aeiou' else 'a'} {subject}"
    return None


def _other_value(cell: object, allowed: set[float], objection: str) -> str | None:
    if (amount := _amount(cell)) is None:
        return objection if _is_uncalculated(cell) else None
    amount *= -1 if str(cell).lstrip().startswith(("-", "\u2212", "(")) else 1
    return None if any(math.isclose(amount, x, rel_tol=1e-6) for x in allowed) else objection


def _is_further_asset(product: Product, key: str) -> bool:
    """Or one more of any numbered family, such as `x4` beside `x1` to `x3`."""
    stem, domain = family(key), product.domain
    if stem != key and f"{stem}1" in domain.names:
        return key not in domain.names and len(key) - len(stem) <= 1 + (
            len(domain.columns(stem)) >= 9
        )
    found, assets = words.ASSET.fullmatch(key), len(product.spots)
    number = int(found["number"] or found["second"]) if found else 0
    return 0 < assets < number <= max(_MOST_ASSETS, assets + 1)
