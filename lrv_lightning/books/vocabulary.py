"""The words by which a book says what a contract is.

A pattern is sought among the words of a header or of a cell. Those are in lower case and parted by
single spaces, and a header's numbers are left out. A pattern of `ALIASES` matches a whole header,
with nothing but its letters and digits.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from lrv_lightning.products.features import (
    ALIVE,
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
    ENDED,
    EUROPEAN,
    EXOTIC,
    ISSUER_CALL,
    KNOCK_IN,
    KNOCK_OUT,
    KNOCKED_IN,
    MEMORY,
    PUT,
    UP,
)


@dataclass(frozen=True)
class Topic:
    """A header that holds one of these `words` speaks of this part of a contract.

    The product's own terms are its parameters, settings and implied terms whose names hold such a
    word, or if it has none, a word of the topic `otherwise`. A label may hold any text, and counts
    only where it names a feature.
    """

    name: str
    words: str
    features: tuple[str, ...] = ()  # a yes says that the contract has one of these
    codes: Mapping[str, str] = field(default_factory=dict)  # cells that name a feature only here
    otherwise: str = ""
    is_label: bool = False
    of: Literal["all", "notes", "options"] = "all"  # a note is any product with a coupon


def _both(first: str, second: str) -> str:
    """Returns a pattern for two words in either order, or run together."""
    return rf"^(?=.*\b({first})\b)(?=.*\b({second})\b)|\b({first})({second})\b"


_KNOCK_IN = "barriers?|knock ?in|kick ?in|knock|[ae]?ki|protection"
_KNOCK_OUT = "knock ?out|kick ?out|ko"
_COUPON = "coupons?|cpn|kupon|cedola"
_CALL = "auto ?call|call"
_DATES = rf"observations?|obs|{_COUPON}|fixings?|{_CALL}|payments?|averaging|exercise|reset"
_STATE = "status|state|event|hit|occurred"
_WAS_HIT = r"knocked(?! ?out)( ?in)?|kicked(?! ?out)( ?in)?|breach(ed)?|touched"
_HAS_ENDED = (
    r"(knocked|kicked) ?out|triggered|(auto ?)?called|redeemed|terminated|exercised|defaulted"
    "|matured|expired|unwound"
)
_DIVIDEND = "(dividends?|divs?|dvd)"
_OF = "(option|opt|contract|product|instrument|payoff|trade|security|sec|deal)?"
_SIDE = "(calls?(or)?puts?|puts?(or)?calls?|cp|pc|corp|phi|omega)"

# Names, desks, prices, quantities and our own Greeks, whatever other words stand beside them.
HARMLESS = re.compile(
    r"\b(id|name|isin|cusip|ticker|symbol|ric|desk|trader|book|portfolio|account|owner|currency|ccy"
    r"|comments?|source|qty|quantity|size|lots?|position|notional|pnl|pv|npv|mtm|cost)$"
    r"|\b(bid|ask|mid|ltp|volume|oi|open interest|iv|vol|volatility|delta|gamma|vega|theta"
    r"|probability|prob|distance|hit ratio|(market|mkt) cap|margin call)\b"
    r"|^(reference )?(error )?d \w|\b(avg|average) (price|px|rate paid)$"
    r"|^(strike|issue|trade|settlement|initial( fixing)?) date$"
    rf"|\b({_DIVIDEND}|data|quote|report|reporting|compounding|hedge) (freq|frequency|date)\b"
)
# Beside `call` or `put` on a plain option, these words make it a quote.
_QUOTED = r"(?!.*\b(price|px|last|close|settle|premium|value|change|chg)\b)"

_EVENTS = {
    KNOCKED_IN: rf"^(barrier |ki )?({_WAS_HIT}|hit|ki|knock ?in)( [\w ]{{0,20}})?$",
    ENDED: rf"^(barrier |ko |early )?({_HAS_ENDED}|ko|knock ?out)( [\w ]{{0,20}})?$",
}
_STYLES = {AMERICAN: "^(a|am|us)$", EUROPEAN: "^(e|eu)$", EARLY: "^b$"}
_KINDS = {CALL: "^1$", PUT: "^-1$"}
_CALLS = {AUTOCALL: "^(auto|automatic|trigger)$", ISSUER_CALL: "^(issuer|soft)( call)?$"}
_BARRIERS = {
    KNOCK_IN: "^in$",
    KNOCK_OUT: "^(out|do)$",
    UP: "^(up|ui)$",
    BARRIER: "^down$",
    AT_MATURITY: r"\b(european|eki|maturity|expiry|final|terminal)\b|^(e|eu|euro)$",
    CONTINUOUS: r"\b(american|aki|continuous(ly)?|intraday)\b|^(a|am|amer|cont|us)$",
    DAILY: r"\b(daily|close|closing|discrete)\b",
}

# The first that a header matches holds.
TOPICS = (
    Topic(
        "end",
        rf"\b(is|has)?({_HAS_ENDED})\b|outcome|^(is|has) ?({_KNOCK_OUT})$|"
        + _both(f"{_KNOCK_OUT}|{_CALL}|redemption", _STATE)
        + f"|{_both(_KNOCK_OUT, 'flag|ind|indicator|date')}",
        (ENDED,),
        _EVENTS,
    ),
    Topic(
        "knock-in",
        rf"\b(is|has|barrier|ki)?({_WAS_HIT})\b|^(is|has)? ?hit ?(flag)?$|"
        + "^(is|has) ?(knock ?in|ki)$|"
        + _both(_KNOCK_IN, f"{_STATE}|flag|ind|indicator|date"),
        (KNOCKED_IN,),
        _EVENTS,
    ),
    Topic("life", "^(is)? ?(alive|live) ?(flag)?$", (ALIVE,)),
    Topic("status", r"status|\b(state|stage|life ?cycle)\b", codes=_EVENTS, is_label=True),
    Topic(
        "kind of barrier",
        _both(
            f"{_KNOCK_IN}|{_KNOCK_OUT}",
            "type|kind|style|direction|observation|obs|observed|monitoring|monitored|watched|freq"
            "|frequency",
        )
        + "|^(monitoring|watched)( type| style)?$",
        codes=_BARRIERS,
    ),
    Topic(
        "frequency",
        r"(freq|frequency|periodicity)\b|^(schedule|period)$|"
        + _both(_DATES, "(?<!per )period|interval|schedule|tenor|per year"),
    ),
    Topic("count of fixings left", _both("fixings?", "left|remaining")),
    Topic("count of dates left", _both(f"dates|{_DATES}", "left|remaining")),
    Topic(
        "count of past fixings", _both("fixings?", "done|past|fixed|so far|observed|reali[sz]ed")
    ),
    Topic("count of fixings", r"\bfixings\b"),
    Topic("count of exercise dates", r"^(n |num |number of )?exercise ?dates$"),
    Topic("next date", _both("next", f"date|{_DATES}")),
    Topic("first call", _both("first|st", f"{_CALL}|callable")),
    Topic("lockout", r"\b(lock ?out|non ?call|no call)\b"),
    Topic("coupon barrier", _both(_COUPON, "barrier|trigger|level|threshold|strike")),
    Topic("count of missed coupons", r"\b(missed|arrears)\b|" + _both(_COUPON, "owed|unpaid")),
    Topic("unpaid amount", r"\b(unpaid|receivable)\b", of="notes"),
    Topic("absolute return", r"\b(absolute ?return|dual ?directional|twin ?win)\b"),
    Topic("calendar", r"\b(calendar|holidays)$", of="notes"),
    Topic("last trigger", _both("final|last", f"trigger|{_CALL}"), of="notes"),
    Topic("memory", "memory", (MEMORY,)),
    Topic("step", r"\bstep ?(down|up)"),
    Topic(
        "trigger",
        rf"auto ?call|trigger|early redemption|\b({_KNOCK_OUT})(\b|barrier|level)|knockout|"
        + _both("up|upper|high", "barrier"),
        (AUTOCALL,),
        _CALLS,
    ),
    Topic(
        "right to call",
        r"callab|\b(putt?able|cancell?able|extendible|(issuer|soft) ?call)\b",
        (ISSUER_CALL,),
        _CALLS,
    ),
    Topic("barrier", r"barri[eè]r|knock|kick ?in|protect|\b[ae]?ki(\b|level)", (BARRIER,)),
    Topic("coupon", rf"coupon|kupon|\b({_COUPON})\b"),
    Topic("strike", r"strike|exercise ?(price|level|px)|basispreis|^k$"),
    Topic(
        "tenor", r"tenor|^(swap )?(term|length)( years?| months?)?$|laufzeit", otherwise="maturity"
    ),
    Topic("expiry", r"expir|\b(exp ?date|dte|tte|exercise date)\b|verfall", otherwise="maturity"),
    Topic(
        "maturity",
        r"maturit|\b(ttm|dtm|mat date)\b|fällig|échéance|scadenza|vencimiento|"
        + _both("end|final|redemption|termination", "date"),
    ),
    Topic(
        "kind",
        rf"^{_OF} ?(calls? ?(or)? ?puts?|puts? ?(or)? ?calls?|c ?p|p ?c|c or p|phi|omega)"
        " ?(flag|ind|indicator|type|code)?$",
        codes=_KINDS,
    ),
    Topic(
        "call",
        r"\b(is|has)?call(\b|level|barrier|date|type)|redemption",
        (AUTOCALL, ISSUER_CALL),
        _CALLS,
        otherwise="trigger",
        of="notes",
    ),
    Topic("premium", "premium", of="notes"),
    Topic("call", rf"^{_QUOTED}.*\b(is)?call(flag)?\b", (CALL,), of="options"),
    Topic("put", rf"^{_QUOTED}.*\b(is)?put(flag)?\b", (PUT,)),
    Topic("early exercise", "^(is)? ?(bermudan|early ?exercise) ?(flag)?$", (EARLY,)),
    Topic("American exercise", "^(is)? ?american ?(flag)?$", (AMERICAN,)),
    Topic("European exercise", "^(is)? ?european ?(flag)?$", (EUROPEAN,)),
    Topic(
        "exercise",
        r"exercise|\b(exer|ex) ?(style|type)$|^(am\w* ?eu\w*|eu\w* ?am\w*|a ?e|e ?a)$",
        codes=_STYLES,
    ),
    Topic("style", r"style\b", codes=_STYLES, is_label=True),
    Topic("kind", "^(option|opt|options)? ?(type|typ|kind|right)$", codes=_KINDS, is_label=True),
    Topic(
        "product",
        rf"^{_OF} ?(type|typ|kind|right|class|side|flag|subtype|)$|^(structure|strategy)$"
        "|^(average|averaging|note) ?(type|method)$",
        is_label=True,
    ),
    Topic("dividend", rf"^q$|dividend|\b{_DIVIDEND}(\b|y)"),
    Topic("cost of carry", r"\b(borrow|repo|convenience|foreign ?(interest)? ?rate)"),
    Topic("average so far", r"\b(running|current|past)?(average|avg)|\bmean so far|running mean"),
    Topic("payment lag", _both("payment|pay", "lag|delay")),
    Topic(
        "issuer's spread", _both("credit|funding|issuer|cds", "spread") + "|^spread$", of="notes"
    ),
    Topic("participation", r"participation|\b(gearing|leverage)\b"),
    Topic("weight of an asset", _both("basket|asset", "weights?") + "|^weights$"),
    Topic("cap", r"\bcap(ped)?\b"),
    Topic("floor", r"\bfloor(ed)?\b"),
    *(Topic(x, rf"\b{x}") for x in ("rebate", "quanto", "buffer", "bonus", "airbag", "lookback")),
)
# The cells that name a feature under any topic.
FEATURES = {
    CALL: r"\bcalls?\b|^(c|ce|kauf ?option)$",
    PUT: r"\bputs?\b|^(p|pe|verkaufs ?option)$",
    EARLY: r"\bbermudan?\b|^berm$",
    AMERICAN: r"\b(american(?! deposit)|amerikanisch|américaine?)\b|^(amer|ca|pa)$",
    EUROPEAN: r"\b(european|europäisch|européenne?)\b|^(euro?|ce|pe)$",
    UP: r"\bup ?(and )?(in|out)\b",
    KNOCK_IN: r"\b(knock|down|up) ?(and )?in\b|^(ki|di|dip|dic)$",
    KNOCK_OUT: r"\b(knock|down|up) ?(and )?out\b|^(ko|uo|uoc|dop)$",
    BARRIER: r"\bbarrier\b",
    AUTOCALL: r"\bauto ?call(able)?\b",
    AVERAGE: r"^asian$|\basian(?= (call|put|option))",
    DIGITAL: r"\b(digital|binary|or nothing|one touch|no touch)\b",
    EXOTIC: r"\b(lookback|straddle|strangle|best of|geometric|cliquet)\b",
}
# The words of a header whose amount is for a year, or for each date.
A_YEAR, A_DATE = r"\b(p ?a|annum|annual(i[sz]ed)?|yearly)\b", r"\bper (period|date|obs)|periodic"
FILLERS = ("at", "on", "only", "the", "and", "with", "option", "options", "style", "vanilla")
YES = ("true", "yes", "y", "t", "x", "1", "ja", "oui", "wahr", "vrai")
NO = r"false|no|n|f|0|none|nil|nein|non|falsch|faux|vanilla|(not|no|non|never|without) ?[^\W\d]+"
NO_EVENT = (
    rf"(barrier )?(not|no|never|non|un) ?(yet )?({_WAS_HIT}|{_HAS_ENDED}|hit|ki|ko|touch|event|yet"
    "|knock ?(in|out)?)( yet)?|alive|live|active|intact|open|outstanding|ok|safe|normal|running"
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

# The words of a header over the day on which each row was quoted.
_DATE = "date ?time|date|dt|day|time ?stamp|time|unix ?time|ts"
QUOTE_DATES = re.compile(
    rf"((quote|quotation|valuation|val|pricing|price|market|mkt|data|snap|snapshot|business|biz|cob"
    rf"|eod|close|as ?of|local) ?({_DATE})|as ?of|cob|date|datum|date ?time|time ?stamp)( utc)?"
)
# A trade's own date may be earlier than its valuation, but not later.
TRADE_DATES = re.compile(rf"(trade|trad|trading|deal) ?({_DATE})")

# Other names for parameters and for each member of a family, unless a product's `aliases` differ.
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
