"""A note's terms in words, date by date, to be checked against the paper."""

from lrv_lightning.term_sheets.terms import Terms


def schedule(terms: Terms) -> str:
    """Returns a table with a row for each observation, and then the terms of the repayment."""
    rows = [("", "date", "coupon", "if at or above", "call", "repays")]
    for number, date in enumerate(terms.dates, 1):
        when = str(date) if terms.last_date else f"{date:.4g}"
        condition = f"{terms.coupon_barrier:g}" if terms.coupon_barrier else "always"
        coupon = (f"{terms.coupon:g}", condition) if terms.coupon else ("none", "")
        rows.append((str(number), when, *coupon, *_call(terms, number)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return "\n".join(
        ["Schedule, on the worst asset in percent of its fixing:", *table, *_notes(terms)]
    )


def _call(terms: Terms, number: int) -> tuple[str, str]:
    if number not in terms.call_dates:
        return "none", "see below" if number == len(terms.dates) else ""
    repaid = f"{100 + terms.premium * number:g}"
    later = number - terms.first_call
    if terms.call == "issuer":
        return "by the issuer", repaid
    if isinstance(terms.trigger, tuple):
        return f"at {terms.listed_triggers[later]:g}", repaid
    return f"at {terms.trigger - terms.step_down * later:g}", repaid


def _notes(terms: Terms) -> list[str]:
    notes = ["The last date repays 100."]
    if terms.barrier:
        when = "at any daily close" if terms.watched == "daily" else "on that date"
        notes = [
            f"The last date repays 100, or 100 min(worst / {terms.strike:g}, 1) if the worst asset "
            f"is below {terms.barrier:g} {when}."
        ]
    if terms.memory:
        notes.append("A coupon that is paid brings those that were missed.")
    if isinstance(terms.trigger, tuple) and terms.trigger != terms.listed_triggers:
        notes.append("The triggers listed for dates that cannot call have no effect.")
    if terms.payment_lag:
        notes.append(f"Each payment is made {terms.payment_lag:g} days after its date.")
    if terms.spread:
        notes.append(f"Payments are discounted with the issuer's spread of {terms.spread:.4%}.")
    return notes
