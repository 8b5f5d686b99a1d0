"""What a cell holds, judging by its text alone."""

import re
import unicodedata
from collections.abc import Sequence

MISSING = frozenset({"", "na", "n/a", "n/e", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "-", "–", "--"})
FLAGS = {"false": 0, "true": 1, "falsch": 0, "wahr": 1, "faux": 0, "vrai": 1}

CURRENCY = (
    "(?:[A-Z]{0,2}[$]|[¢£¥€₹₩₽₺₪₫฿￥]|zł|Kč|kr[.]?|Ft"
    "|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|RON|BGN|TRY|RUB)"
)
_SPACE = "[ \u00a0\u202f]*"
AMOUNT = (
    f"^(?P<outer>[-+−(]?){_SPACE}(?P<before>{CURRENCY}?){_SPACE}(?P<inner>[-−(]?)"
    "(?P<digits>[.,]?[0-9](?:[0-9.,'’ \u00a0\u202f]*[0-9])?|-)(?P<close>[-)]?)"
    f"{_SPACE}(?P<after>(?:{CURRENCY}|%|[mµun]?s|sec|min|h|[kMG]?Wh?|k?[gm])?(?:/[A-Za-z]+)?)(?P<end>[)]?)$"
)
"""A number with a unit, or in an accountant's style: `$1,200`, `(3.50)`, `5-`, `12 %`, `$ -`."""


def number_pattern(decimal: str) -> str:
    """A regular expression for a number with this decimal mark, and perhaps with its thousands grouped."""
    group = "[" + ("," if decimal == "." else ".") + "'’ \u00a0\u202f]"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return f"^[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}|^0x[0-9a-f]+$|^[-+]?inf(inity)?$", re.I)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}(?![\d,])"  # 2024-01-31, 31.01.2024
    r"|\d{8}[T ]\d\d|\d{4}年"  # 20240131T09, 2024年1月
    r"|\d{4}([-/]\d\d?|[- ]?[QWM]\d\d?)$|(\d\d?/|Q\d[- /])\d{2,4}$"  # 2024-01, 2024Q1, 01/2024
    rf"|(\w+,? )?(\d+(st|nd|rd|th|\.)?[- /]?{_MONTH}|{_MONTH}[- /]+\d)"  # 31 Jan, Jan 31
    r"|\d\d?:\d\d.* \d{1,4}[-/.]\d\d?[-/.]\d|[a-z]{2,9}[.,]? \d{1,4}[-/.]\d\d?[-/.]\d{2,4}\b(?![-/.])",  # Mon 1/2/24
    re.I,
)
_CLOCK = re.compile(r"-?\d+:\d\d|-?\d+ days?\b|\d\d? ?[ap]m$", re.I)
_QUANTITY = re.compile(
    r"[-+−(<>~≈ ]*([A-Z]{3} |[^\w\s])? ?\.?\d[\d.,' ]*\D{0,8}"  # ~5, 3 apples, XYZ 5
    r"|#.*[!?]|=.+|(\d[\d.]* ?[a-z]{1,7} ?){2,}|PT?(\d[\d.]*[DHMS]T?)+"  # #DIV/0!, a formula, 1h 30m, PT5M
)
_TIME_NAME = re.compile(
    r"(unnamed: ?\d+|t|ts|ds|dt|ms|ns|idx|index|row|#|unix|utc|datum|zeit|uhrzeit|stunde|jahr|fecha|jour|année|mtu"
    r"|(unix|epoch|utc|local|start|end|elapsed|trade|time|settlement|delivery)?[ _.-]?"
    r"(time|date|datetime|timestamp|step|round|period|epoch|iter|iteration|tick|slot|trial|episode"
    r"|year|quarter|month|week|day|hour|minute|sec|second|millisecond)s?)"
    r"([ _.-]+(s|ms|us|ns|sec|seconds|min|h|utc|gmt|cet|local|unix|id|no|number|index|ending)| ?[(\[].*[)\]])?",
    re.I,
)
_SIZE_NAME = re.compile(r"(?i)(size|(?<![a-z])(bytes|len|length|sz|sectors)|nbytes)(?![a-z])")
HORIZON_NAME = re.compile(r"h|fh|(.*[\W_])?(horizon|lead([\W_]?time)?|(steps?[\W_]?)?ahead)([\W_].*)?", re.I)
_FOLD = "fold|split|slice|resample"
FOLD_NAME = re.compile(rf"cv|\.id|(.*[\W_])?({_FOLD}|window)([\W_]?(id|no|nr|index|idx|num|number|#)\.?)?", re.I)
FOLD_LABEL = re.compile(rf"({_FOLD})[\W_]?\d+", re.I)
_INTERVAL_END = re.compile(r"(^|[\W_])((lo|hi|low|high)[\W_]*\d[\d.]*%?$|(lower|upper|lwr|upr)($|[\W_\d]))", re.I)
_PART_OF_ANOTHER = re.compile(
    r"(?P<forecaster>.+?)[\W_]+(lo|hi|lb|ub|median|(ql?|quantile)[\W_]*[\d.]+|p[\W_]*(0?\.\d+|5|\d\d[\d.]*)|0\.\d+|[\d.]+%"
    r"|loc|scale|df|mu|sigma|sd|se|std(ev|err)?|var(iance)?|shape|rate|alpha|beta|probs|total_count)",
    re.I,
)
NO_BREAK_SPACE = "[\u00a0\u2007\u202f]"
SUMMARY = (
    r"(?i)^((grand |sub-?|[a-z]+ly )?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median"
    r"|min(imum)?|max(imum)?|count|std|st(d|andard)?\.? ?dev(iation)?)([:.]| .*)?$"
)
"""The label of a row that sums up others."""


def composed(text: str) -> str:
    """The text with each accented letter as one character, so that names that look equal are equal."""
    return unicodedata.normalize("NFC", text)


def plain_spaces(text: str) -> str:
    """The text with a space for each no-break space, so that names that look equal are equal."""
    return text if text.isascii() else re.sub(NO_BREAK_SPACE, " ", text)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_number(text: str) -> bool:
    return _NUMBER.match(text) is not None


def is_date(text: str) -> bool:
    return _DATE.match(text) is not None and not is_number(text)


def is_clock(text: str) -> bool:
    """Whether the text is a time of day or a duration, which look alike."""
    return _CLOCK.match(text) is not None and not is_date(text)


def is_amount(text: str) -> bool:
    """Whether the text is a number, perhaps with a unit, or a formula for one."""
    if is_number(text) or text.startswith("="):
        return True
    return text != "-" and re.match(AMOUNT, text) is not None and not is_date(text)


def is_value(text: str) -> bool:
    """Whether the text is an amount or a time, rather than a name."""
    return is_amount(text) or is_date(text) or is_clock(text)


def is_quantity(text: str) -> bool:
    """Whether the text is meant as a number, even if it cannot be read as one."""
    return is_amount(text) or (_QUANTITY.fullmatch(text) is not None and not is_date(text) and not is_clock(text))


def is_comment(text: str) -> bool:
    """Whether the text begins with `#`, and is no spreadsheet's error such as `#N/A`."""
    return text.startswith("#") and not is_missing(text) and not is_quantity(text)


def is_size_name(text: str) -> bool:
    """Whether a column with this heading may hold the size of a request."""
    return _SIZE_NAME.search(text) is not None


def is_time_name(text: str) -> bool:
    """Whether a column with this heading may tell the time, or count the rounds."""
    return _TIME_NAME.fullmatch(text) is not None


def describes_a_forecast(name: str, names: tuple[str, ...]) -> bool:
    """Whether this heading is that of an interval's end, or of a quantile or parameter of another of the `names`."""
    part = _PART_OF_ANOTHER.fullmatch(name)
    return bool(_INTERVAL_END.search(name) or (part and part["forecaster"].lower() in map(str.lower, names)))


def second_table_advice(row: Sequence[str]) -> str:
    """Return the advice to append to the error about a `row`, or an empty string.

    A row without any number or time may be the title or the header of a second table.
    """
    return "" if any(map(is_value, row)) else "; if a second table begins here, keep only one in the file"
