"""What a note's terms are called in a book, whose columns must not contradict them."""

from itertools import pairwise

import torch
from torch import Tensor

from lrv_lightning import features as words
from lrv_lightning.term_sheets.terms import Terms


def features(terms: Terms) -> tuple[str, ...]:
    found = [words.CALL, words.PUT, words.DIGITAL]
    found += [words.MEMORY] if terms.memory else []
    if terms.barrier:
        watched = words.DAILY if terms.watched == "daily" else words.AT_MATURITY
        found += [words.BARRIER, words.KNOCK_IN, watched]
    if terms.call == "trigger":
        found += [words.AUTOCALL, words.KNOCK_OUT, words.UP]
    if terms.call == "issuer":
        found += [words.ISSUER_CALL, words.EARLY]
    return tuple(found)


def worded(terms: Terms) -> dict[str, str]:
    """Returns the terms that are no parameters, as a column of that name would hold them."""
    found = {"call": terms.call, "watched": terms.watched}
    if terms.call != "none":
        found["first_call"] = str(terms.first_call)
    if terms.call != "trigger":
        found["trigger"] = "none"
    if not terms.memory:
        found["missed"] = "none"
    return found


def implied(terms: Terms, maturity: Tensor, today: float) -> dict[str, Tensor]:
    """Returns the terms that follow from a batch of maturities."""
    before_end = terms.years_before_the_end
    dates = maturity[..., None] - maturity.new_tensor(before_end)
    gaps = sorted(a - b for a, b in pairwise(before_end)) or [torch.nan]
    return {
        "dates_left": (dates > today).sum(-1).to(maturity),
        "period": torch.full_like(maturity, gaps[len(gaps) // 2]),
    }
