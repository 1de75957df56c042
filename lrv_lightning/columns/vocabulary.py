"""The headers and spellings by which a book says what a contract is.

Patterns match a whole header, in lower case and with nothing but its letters and digits.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto

from lrv_lightning.products.features import (
    AVERAGE,
    BARRIER,
    CALL,
    DIGITAL,
    EARLY,
    EXOTIC,
    KNOCK_IN,
    KNOCK_OUT,
    PUT,
    UP,
)


class Reading(Enum):
    WORDS = auto()  # cells name features of the contract
    FLAG = auto()  # cells say whether it has one
    AMOUNT = auto()  # any cell but 0 or blank gives it one


@dataclass(frozen=True)
class Column:
    """A kind of column. `codes` are whole cells that name a feature under these headers only."""

    headers: str
    reading: Reading
    subject: str = ""  # a feature, or the family of parameters that would take the amount
    otherwise: str = ""  # the feature that a flag's "no" names
    codes: tuple[tuple[str, str], ...] = ()


# Sought in a cell, whose words are in lower case and parted by single spaces.
FEATURES = {
    CALL: r"\bcalls?\b|^(c|ce|kauf ?option)$",
    PUT: r"\bputs?\b|^(p|pe|verkaufs ?option|1-)$",
    EARLY: r"\b(american(?! deposit)|bermudan?|amerikanisch|américaine?)\b|^(amer|berm|ca|pa)$",
    KNOCK_IN: r"\b(knock|down|up) ?(and )?in\b|^(ki|di|dip|dic)$",
    KNOCK_OUT: r"\b(knock|down|up) ?(and )?out\b|^(ko|uo|uoc|dop)$",
    UP: r"\bup ?(and )?(in|out)\b",
    BARRIER: r"\bbarrier\b",
    AVERAGE: r"^asian$|\basian (call|put|option)",
    DIGITAL: r"\b(digital|binary|or nothing|one touch|no touch)\b",
    EXOTIC: r"\b(lookback|straddle|strangle|best of|geometric|cliquet)\b",
}
YES, NO = ("true", "yes", "y", "t", "x", "1"), ("false", "no", "n", "f", "0")

_OF = "(option|opt|contract|product|instrument|payoff|trade|security|sec|deal)?"
_SIDE = "(calls?(or)?puts?|puts?(or)?calls?|cp|pc|corp|phi|omega)"
_KNOCK = "(barrier|knockin|knockout|ki|ko)"
_DIVIDEND = "(dividends?|divs?|dvd)"

# The first that matches holds.
COLUMNS = (
    Column(
        rf"{_OF}{_SIDE}(flag|ind|indicator|type|code)?",
        Reading.WORDS,
        codes=(("1", CALL),),
    ),
    Column(
        rf"{_OF}(exercise|exer|ex|expiry|expiration)(style|type)|{_OF}(exercise|style)"
        "|(am|amer|american)(eu|eur|euro|european)|(eu|eur|euro|european)(am|amer|american)|ae|ea",
        Reading.WORDS,
        codes=(("a", EARLY), ("am", EARLY), ("b", EARLY), ("us", EARLY)),
    ),
    Column(
        rf"{_KNOCK}(type|kind|style|direction)",
        Reading.WORDS,
        codes=(("in", KNOCK_IN), ("out", KNOCK_OUT), ("do", KNOCK_OUT), ("up", UP), ("ui", UP)),
    ),
    Column(
        rf"{_OF}(type|typ|kind|right|class|side|flag|subtype|)|structure|strategy|optionstyp"
        "|(average|averaging)(type|method)",
        Reading.WORDS,
    ),
    Column("(is)?call(flag)?", Reading.FLAG, CALL, PUT),
    Column("(is)?put(flag)?", Reading.FLAG, PUT, CALL),
    Column("(is)?(american|bermudan|earlyexercise)(flag)?", Reading.FLAG, EARLY),
    Column("(is)?european(flag)?", Reading.FLAG, "", EARLY),
    Column(
        "(is|has)?(knocked(in|out)?|barrier(hit|touched|breached)|touched|breached)",
        Reading.FLAG,
        "a barrier that was hit",
    ),
    Column(
        rf"q|(annual|cont|continuous|implied|cash|discrete)?{_DIVIDEND}(yield|yld|rate|amount)?(pct)?"
        "|foreign(interest)?rate|(borrow|repo)(rate|cost)|convenienceyield",
        Reading.AMOUNT,
        "dividend",
    ),
    Column(
        rf"(lower|upper|down|up|low|high|has|is|knockin|knockout|ki|ko)?{_KNOCK}(level|price|strike|up|down|low|high|pct)?",
        Reading.AMOUNT,
        "barrier",
    ),
    Column("rebate", Reading.AMOUNT, "rebate"),
    Column(
        "(running|current|past|reali[sz]ed|accrued|fixings?)?(average|avg)(sofar|todate)?"
        "|(running|reali[sz]ed|accrued)(mean|sum)|meansofar|(past|observed|reali[sz]ed)fixings"
        "|fixings(done|sofar|past|fixed)",
        Reading.AMOUNT,
        "average so far",
    ),
)

# Other names for parameters, and for each member of a numbered family.
ALIASES = {
    "kind": rf"{_OF}(type|typ|right|kind|{_SIDE}(flag|ind|indicator|type|code)?)",
    "spot": "s|s0|spot(price|level|ref)|(underlying|stock|und)(price|last|spot|px)",
    "strike": "k|(strike|exercise)(price|px|level)",
    "maturity": (
        "t|tt[me]|(time|years)to(maturity|expiry|expiration)|exp|expiry|expiration"
        "|(exp|expiry|expiration|maturity)date"
    ),
    "rate": "r|rf|(interest|riskfree)rate|riskfree",
    "dividend": rf"q|{_DIVIDEND}(yield|yld|rate)|div",
    "vol": "iv|ivol|sigma|(implied|impl|imp)vol(atility)?|volatility",
    "rho": "corr|correlation",
    "next_fixing": "nextfixingdate|nextfix",
    "next_date": "next(observation|obs|coupon|call)(date)?",
    "dates_left": "(dates|observations)(remaining|left)|remaining(dates|observations)",
    "fixings_left": "fixingsremaining|remainingfixings",
    "fixings_done": "fixings(sofar|past|fixed)|pastfixings",
    "average": "avg|(running|current|past|reali[sz]ed)(average|avg)|(average|avg)(sofar|todate)",
    "missed": "missedcoupons|couponsmissed",
}

# Whole cells that name a plain option, as `FEATURES` sees them.
SPELLINGS = {
    "call": "(european |vanilla )?calls?( option)?|ce|kauf ?option",
    "put": "(european |vanilla )?puts?( option)?|pe|verkaufs ?option",
}

# With a number behind them, these speak of one asset or of a pair.
ASSET = re.compile(
    rf"(spot|s|underlying|asset|vol|volatility|sigma|{_DIVIDEND}(yield)?)(?P<number>\d+)"
    r"|(rho|corr|correlation)\d(?P<second>\d+)"
)
