"""The headers and spellings by which a book says what a contract is.

A pattern of `headers` or of `ALIASES` matches a whole header, in lower case and with nothing but
its letters and digits. A pattern of `words` is sought among its words, which single spaces part.
"""

import re
from dataclasses import dataclass
from enum import Enum, auto

from lrv_lightning.features import (
    AMERICAN,
    AT_MATURITY,
    AUTOCALL,
    AVERAGE,
    BARRIER,
    CALL,
    CONTINUOUS,
    DAILY,
    DIGITAL,
    EARLY,
    EUROPEAN,
    EXOTIC,
    ISSUER_CALL,
    KNOCK_IN,
    KNOCK_OUT,
    MEMORY,
    PUT,
    UP,
)


class Reading(Enum):
    """A reading says how the cells of a column speak of the contract."""

    KIND = auto()  # they name its features, or code call and put
    WORDS = auto()  # they name its features
    FLAG = auto()  # they say whether it has one
    AMOUNT = auto()  # any cell but 0 or a blank gives it one
    EVENT = auto()  # any cell but a denial says that something has happened
    STATUS = auto()  # they may say anything, a past event among it
    TERM = auto()  # any cell must name features that the product has
    PERIOD = auto()  # they give the time between its dates


@dataclass(frozen=True)
class Column:
    """A kind of column is known by a whole header or by some of its words."""

    reading: Reading
    headers: str = ""
    words: str = ""
    subject: str = ""  # a feature, or the family of parameters that would take the amount
    otherwise: str = ""  # the feature that a "no" names
    codes: tuple[tuple[str, str], ...] = ()  # patterns of cells that name a feature here only


def _both(first: str, second: str) -> str:
    """Returns a pattern for two words in either order, or run together."""
    return rf"^(?=.*\b({first})\b)(?=.*\b({second})\b)|\b({first})({second})\b"


# Sought in a cell, whose words are in lower case and parted by single spaces.
FEATURES = {
    CALL: r"\bcalls?\b|^(c|ce|kauf ?option)$",
    PUT: r"\bputs?\b|^(p|pe|verkaufs ?option|-1)$",
    EARLY: r"\b(american(?! deposit)|bermudan?|amerikanisch|américaine?)\b|^(amer|berm|ca|pa)$",
    KNOCK_IN: r"\b(knock|down|up) ?(and )?in\b|^(ki|di|dip|dic)$",
    KNOCK_OUT: r"\b(knock|down|up) ?(and )?out\b|^(ko|uo|uoc|dop)$",
    UP: r"\bup ?(and )?(in|out)\b",
    BARRIER: r"\bbarrier\b",
    AVERAGE: r"^asian$|\basian (call|put|option)",
    DIGITAL: r"\b(digital|binary|or nothing|one touch|no touch)\b",
    EXOTIC: r"\b(lookback|straddle|strangle|best of|geometric|cliquet)\b",
}
# The styles that a pricer with exercise dates does not have.
OTHER_STYLES = {
    AMERICAN: r"\b(american(?! deposit)|amerikanisch|américaine?)\b|^(amer|ca|pa)$",
    EUROPEAN: r"\b(european|europäisch|européenne?)\b|^(euro?|ce|pe)$",
}
STYLE_CODES = {AMERICAN: "^(a|am|us)$", EUROPEAN: "^(e|eu)$"}
YES = ("true", "yes", "y", "t", "x", "1")
NO = ("false", "no", "n", "f", "0")
BLANKS = ("", "na", "n a", "nan", "nat", "none", "null", "nil", "not applicable")

_HAPPENED = (
    "knocked( ?in| ?out)?|kicked( ?in| ?out)?|breach(ed)?|touched|triggered|(auto ?)?called"
    "|redeemed|terminated|exercised|defaulted"
)
# Whole cells that say that an event has happened, and that none has.
PAST_EVENT = rf"(barrier |ki |ko |early )?({_HAPPENED}|hit|ki|ko|knock ?(in|out))( [\w ]{{0,20}})?"
NO_EVENT = (
    rf"(barrier )?(not|no|never|non|un) ?(yet )?({_HAPPENED}|hit|ki|ko|knock ?(in|out)?|touch|event"
    "|yet)( yet)?|alive|live|active|intact|open|outstanding|ok|safe|normal"
)
# Whole cells that give the years between two dates.
PERIODS = {
    "daily|day|d": 1 / 300,  # between trading and calendar days
    "weekly|week|w": 1 / 52,
    "(bi ?weekly|fortnightly)": 1 / 26,
    "monthly|month|mthly|m": 1 / 12,
    "quarterly|quarter|qtrly|qtr|qrtly|q": 1 / 4,
    "(semi ?annual(ly)?|half ?yearly|semi|sa|s a|s)": 1 / 2,
    "annual|annually|yearly|year|a|y": 1.0,
}

_OF = "(option|opt|contract|product|instrument|payoff|trade|security|sec|deal)?"
_SIDE = "(calls?(or)?puts?|puts?(or)?calls?|cp|pc|corp|phi|omega)"
_KNOCK = "(barrier|knockin|knockout|ki|ko)"
_DIVIDEND = "(dividends?|divs?|dvd)"

_KNOCK_WORD = "barriers?|knock ?in|knock ?out|kick ?in|knock|[ae]?ki|ko|protection"
_OTHER_SUBJECTS = r"(?!.*\b(div|dividends?|data|quote|report|reporting|rate|compounding|hedge)\b)"

# The first that matches holds.
COLUMNS = (
    Column(
        Reading.EVENT,
        headers="(is|has)?hit(flag)?|(is|has)(knockin|knockout|ki|ko)",
        words=rf"\b(is|has|barrier|ki|ko)?({_HAPPENED})\b|"
        + _both(_KNOCK_WORD, "status|state|event|flag|ind|indicator|hit|occurred|date"),
    ),
    Column(Reading.FLAG, "(is)?(alive|live)(flag)?", otherwise="a contract that has ended"),
    Column(
        Reading.TERM,
        words=_both(
            _KNOCK_WORD,
            "type|kind|style|direction|observation|obs|observed|monitoring|monitored|watched"
            "|freq|frequency",
        )
        + "|^monitoring( type| style)?$",
        subject="that kind of barrier",
        codes=(
            (r"^(in|(down|up) ?(and )?in)$", KNOCK_IN),
            (r"^(out|do)$", KNOCK_OUT),
            (r"^(up|ui)$", UP),
            (r"^down$", BARRIER),
            (r"\b(european|eki|maturity|expiry|final|terminal)\b|^(e|eu|euro)$", AT_MATURITY),
            (r"\b(american|aki|continuous(ly)?|intraday)\b|^(a|am|amer|cont|us)$", CONTINUOUS),
            (r"\b(daily|close|closing|discrete)\b", DAILY),
        ),
    ),
    Column(
        Reading.PERIOD,
        words=rf"^{_OTHER_SUBJECTS}.*(freq|frequency|periodicity)\b|^schedule$|"
        + _both(
            "observations?|obs|coupons?|cpn|fixings?|autocall|payments?|averaging",
            "period|interval|schedule|tenor|per (year|annum)",
        ),
    ),
    Column(
        Reading.FLAG, "(is|has)?autocall(able)?(flag)?", "", AUTOCALL, "a note with no autocall"
    ),
    Column(
        Reading.TERM,
        words=r"\b(is|issuer)?(callable|callability|puttable|putable|cancell?able|extendible)\b"
        r"|\b(issuer|soft) ?call\b|\b(call|redemption) ?(feature|right|provision)\b"
        r"|\b(auto ?call|redemption) ?(type|style)\b",
        subject=ISSUER_CALL,
        codes=((r"^auto ?(call(able)?|matic)?$|^trigger$", AUTOCALL),),
    ),
    Column(Reading.FLAG, words=r"memory\b", subject=MEMORY, otherwise="coupons without memory"),
    Column(Reading.AMOUNT, words=r"\bstep ?(down|up)\b", subject="step"),
    Column(Reading.AMOUNT, words=r"\b(lock ?out|non ?call|no call)\b", subject="lockout"),
    Column(Reading.AMOUNT, words=r"\bquanto\b", subject="quanto"),
    Column(Reading.STATUS, words=r"(status|\bstate|life ?cycle)\b"),
    Column(
        Reading.KIND,
        rf"{_OF}{_SIDE}(flag|ind|indicator|type|code)?",
        codes=(("^1$", CALL),),
    ),
    Column(
        Reading.WORDS,
        rf"{_OF}(exercise|exer|ex|expiry|expiration)(style|type)|{_OF}(exercise|style)"
        "|(am|amer|american)(eu|eur|euro|european)|(eu|eur|euro|european)(am|amer|american)|ae|ea",
        words=_both("exercise", "style|type"),
        codes=(("^(a|am|b|us)$", EARLY),),
    ),
    Column(Reading.KIND, "(option|opt)?(type|typ|kind|right)|optionstyp", codes=(("^1$", CALL),)),
    Column(
        Reading.WORDS,
        rf"{_OF}(type|typ|kind|right|class|side|flag|subtype|)|structure|strategy"
        "|(average|averaging|call|note)(type|method)",
    ),
    Column(Reading.FLAG, "(is)?call(flag)?", "", CALL, PUT),
    Column(Reading.FLAG, "(is)?put(flag)?", "", PUT, CALL),
    Column(Reading.FLAG, "(is)?(american|bermudan|earlyexercise)(flag)?", subject=EARLY),
    Column(Reading.FLAG, "(is)?european(flag)?", otherwise=EARLY),
    Column(
        Reading.AMOUNT,
        rf"q|(annual|cont|continuous|implied|cash|discrete)?{_DIVIDEND}(yield|yld|rate|amount)?(pct)?"
        "|foreign(interest)?rate|(borrow|repo)(rate|cost)|convenienceyield",
        words=_both("dividends?|divs?|dvd", "yield|yld"),
        subject="dividend",
    ),
    Column(
        Reading.AMOUNT,
        rf"(lower|upper|down|up|low|high|has|is|knockin|knockout|ki|ko)?{_KNOCK}(level|price|strike|up|down|low|high|pct)?",
        words=r"\b(barriers?|knock ?in|knock ?out|kick ?in|ki|ko)\b",
        subject="barrier",
    ),
    Column(Reading.AMOUNT, words=r"\brebate\b", subject="rebate"),
    Column(
        Reading.AMOUNT,
        "(running|current|past|reali[sz]ed|accrued|fixings?)?(average|avg)(sofar|todate)?"
        "|(running|reali[sz]ed|accrued)(mean|sum)|meansofar|(past|observed|reali[sz]ed)fixings"
        "|fixings(done|sofar|past|fixed)",
        subject="average so far",
    ),
)

# The words of a header over the day on which each row was quoted.
_DATE = "date ?time|date|dt|day|time ?stamp|time|unix ?time|ts"
QUOTE_DATES = re.compile(
    rf"((quote|quotation|valuation|val|pricing|price|market|mkt|data|snap|snapshot|business|biz|cob"
    rf"|eod|close|as ?of|local) ?({_DATE})|as ?of|cob|date|datum|date ?time|time ?stamp)( utc)?"
)
# A trade's own date may be earlier than its valuation, but not later.
TRADE_DATES = re.compile(rf"(trade|trad|trading|deal) ?({_DATE})")

# Other names for parameters, and for each member of a numbered family.
ALIASES = {
    "kind": rf"{_OF}(type|typ|right|kind|{_SIDE}(flag|ind|indicator|type|code)?)",
    "spot": "s|s0|spot(price|level|ref)|(underlying|stock|und)(price|last|spot|px)",
    "strike": "k|(strike|exercise)(price|px|level)",
    "maturity": (
        "t|tt[me]|(time|years)to(maturity|expiry|expiration)|exp|expiry|expiration"
        "|(exp|expiry|expiration|maturity)(date|datetime|timestamp)"
    ),
    "rate": "r|rf|(interest|riskfree)rate|riskfree",
    "dividend": rf"q|{_DIVIDEND}(yield|yld|rate)|div",
    "vol": "(mark|mid)?iv|ivol|sigma|(implied|impl|imp)vol(atility)?|volatility",
    "rho": "corr|correlation",
    "next_fixing": "nextfixingdate|nextfix",
    "next_date": "next(observation|obs|coupon|call)(date)?",
    "dates_left": "(dates|observations)(remaining|left)|remaining(dates|observations)",
    "fixings_left": "fixingsremaining|remainingfixings",
    "fixings_done": "fixings(sofar|past|fixed)|pastfixings",
    "average": "avg|(running|current|past|reali[sz]ed)(average|avg)|(average|avg)(sofar|todate)",
    "missed": "missedcoupons|couponsmissed",
    "knocked_in": "(is|has)knockedin|kihit|(barrier|ki)(hit|breached|touched)",
    "trigger": "(auto)?call(level|barrier|trigger)",
    "side": "payreceive|payrec|payerreceiver|swaptiontype",
}

# The header of an asset's initial fixing, around its number.
FIXING = (
    "(initial|initial(fixing|level|spot|price)|fixing|strikefixing|reference(level|price)){0}"
    "|(spot|s){0}(initial|fixing|initialfixing)"
)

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
