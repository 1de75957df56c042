"""The holidays of an exchange, from the library `exchange_calendars`."""

import datetime

from lrv_lightning.core.errors import LrvError, first_line, nearest

_SATURDAY = 5


def holidays_of(exchange: str, first: datetime.date, last: datetime.date) -> list[datetime.date]:
    """Returns the weekdays in this span on which the exchange has no close."""
    import exchange_calendars

    if exchange not in (names := exchange_calendars.get_calendar_names()):
        match = nearest(exchange, names)
        raise LrvError(
            f"`calendar` is {exchange!r}, which is no known exchange"
            + (f" (nearest: {match})" if match else "")
            + ": give its market identifier code, such as XNYS, XLON or XETR."
        )
    try:
        sessions = set(exchange_calendars.get_calendar(exchange, first, last).sessions.date)
    except (ValueError, exchange_calendars.errors.CalendarError) as error:
        raise LrvError(
            f"`calendar` {exchange} does not cover this note ({first_line(error)}): upgrade "
            "exchange_calendars, or leave it out to watch every weekday."
        ) from None
    if any(x.weekday() >= _SATURDAY for x in sessions):
        raise LrvError(f"`calendar` {exchange} has closes on weekends, which we do not support.")
    days = (first + datetime.timedelta(n) for n in range((last - first).days + 1))
    return [x for x in days if x.weekday() < _SATURDAY and x not in sessions]
