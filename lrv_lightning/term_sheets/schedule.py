"""A note's terms in words, date by date, to be checked against the paper."""

from collections.abc import Iterator

from lrv_lightning.errors import listing
from lrv_lightning.term_sheets.terms import Terms

_WATCHED = {"maturity": "on that date", "daily": "at any daily close", "continuous": "at any time"}


def schedule(terms: Terms) -> str:
    """Returns a table with a row for each observation, and then the terms of the repayment."""
    rows = [("", "date", "coupon", "if at or above", "call", "repays")]
    coupons = zip(terms.listed("coupon"), terms.listed("coupon_barrier"), strict=True)
    for number, (date, (amount, level)) in enumerate(zip(terms.dates, coupons, strict=True), 1):
        when = str(date) if terms.last_date else f"{date:.4g}"
        coupon = (f"{amount:g}", f"{level:g}" if level else "always") if amount else ("none", "")
        rows.append((str(number), when, *coupon, *_call(terms, number)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    title = f"Schedule, on the level of {_underlying(terms)}:"
    return "\n".join([title, *table, *_last_date(terms), *_payments(terms)])


def _underlying(terms: Terms) -> str:
    if terms.underlying != "basket":
        return f"the {terms.underlying} asset in percent of its fixing"
    weights = f"the weights {listing(f'{x:g}%' for x in terms.weights)}"
    return f"a basket with {weights if terms.weights else 'equal weights'}, which starts at 100"


def _call(terms: Terms, number: int) -> tuple[str, str]:
    repaid, trigger = f"{100 + terms.premiums[number - 1]:g}", terms.triggers[number - 1]
    if trigger:
        return f"at {trigger:g}", repaid
    if number in terms.call_dates:
        return "by the issuer", repaid
    return "none", "see below" if number == len(terms.dates) else ""


def _last_date(terms: Terms) -> Iterator[str]:
    opening = "If it does not call, the" if terms.triggers[-1] else "The"
    repays = f"{opening} last date repays {100 + terms.bonus:g}"
    repays += " and the level's fall from 100" * terms.absolute_return
    if terms.knock_in_level:
        loss = f"100 min(level / {terms.strike:g}, 1)"
        repays += f", or {f'the level plus {terms.buffer:g}' if terms.buffer else loss}"
        repays += f" if the level is below {terms.knock_in_level:g} {_WATCHED[terms.watched]}"
    yield f"{repays}."
    if terms.participation:
        cap = f", up to a level of {terms.cap:g}" * bool(terms.cap)
        yield f"It then also pays {terms.participation:g}% of the level's rise from 100{cap}."


def _payments(terms: Terms) -> Iterator[str]:
    if terms.memory:
        yield "A coupon that is paid brings those that were missed."
    if terms.payment_lag:
        yield f"Each payment is made {terms.payment_lag:g} days after its date."
    if terms.spread:
        yield f"Payments are discounted with the issuer's spread of {terms.spread:.4%}."
