"""What a cell holds, judging by its text alone."""

import re

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "-"})


def number_pattern(decimal: str) -> str:
    """A regular expression for a number with this decimal mark, and perhaps with its thousands grouped."""
    group = "[" + ("," if decimal == "." else ".") + "'’ \u00a0\u202f]"
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return f"^[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?$"


_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}|^0x[0-9a-f]+$|^[-+]?inf(inity)?$", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?!\d)"  # 2024-01-31, 31.01.2024
    r"|\d\d?:\d\d|\d{8}T\d\d|\d{4}年|\d+ days?\b"  # 09:30, 20240131T09, 2024年1月, 3 days
    r"|\d{4}([-/]\d\d?|[- ]?[QWM]\d\d?)$|\d\d?/\d{2,4}$"  # 2024-01, 2024Q1, 01/2024
    rf"|(\w+,? )?(\d+(st|nd|rd|th|\.)?[- /]?{_MONTH}|{_MONTH}[- /]\d)",  # 31 Jan, Jan 31
    re.I,
)
_QUANTITY = re.compile(r"[-+−(<>~$€£¥ ]*\.?\d[\d.,' ]*\D{0,8}|#.*[!?]|true|false", re.I)
_TIME_NAME = re.compile(
    r"(unnamed: ?\d+|t|ts|ds|dt|ms|ns|idx|index|row|#|unix|utc|datum|zeit|jahr|fecha|jour|année"
    r"|(unix|epoch|utc|local|start|end|elapsed|trade|time)?[ _.-]?"
    r"(time|date|datetime|timestamp|step|round|period|epoch|iter|iteration|tick|slot|trial|episode"
    r"|year|quarter|month|week|day|hour|minute|sec|second|millisecond)s?)"
    r"([ _.-]+(s|ms|us|ns|sec|seconds|min|h|utc|gmt|cet|local|unix|id|no|number|index)| ?[(\[].*[)\]])?",
    re.I,
)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.I)


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_number(text: str) -> bool:
    return _NUMBER.match(text) is not None


def is_date(text: str) -> bool:
    return _DATE.match(text) is not None


def is_iso_date(text: str) -> bool:
    return re.match(r"\d{4}-\d\d(?!\d)", text) is not None


def is_value(text: str) -> bool:
    """Whether the text is a number or a date, rather than a name."""
    return is_number(text) or is_date(text)


def is_quantity(text: str) -> bool:
    """Whether the text is meant as a number, even if it is none: `$5`, `12 %`, `(3)`, `#DIV/0!`."""
    return is_number(text) or (_QUANTITY.fullmatch(text) is not None and not is_date(text))


def is_time_name(text: str) -> bool:
    return _TIME_NAME.fullmatch(text) is not None


def is_total(text: str) -> bool:
    return _TOTAL.fullmatch(text) is not None
