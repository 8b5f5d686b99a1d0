"""Times as periods: when each one ends, and which of them lie far from the others.

Times are dates here, as the microseconds that `times.as_numbers` gives.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.io.messages import quote

_DAY = 86_400_000_000
_YEAR = 365 * _DAY

_SPELLINGS = {"Q": r".*Q\d.*", "W": r".*W\d+", "M": r"\d{6}|\w+\.?[-/ M]\w+\.?"}
"""For each of pandas' period codes, a pattern for the dates that name such a period.

Examples are 2015Q1 for a quarter, 2015-W05 for a week, and 201503, 2015-03 or Mar 2015 for a month.
"""


def named_period(text: str) -> str | None:
    """The kind of period that this date names by its spelling, if that is longer than a day."""
    return next((period for period, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text, re.I)), None)


def _start(times: np.ndarray, period: str, *, later: int = 0) -> np.ndarray:
    """When the `period` that holds each time begins, or the one that is `later` periods after it."""
    periods = pd.DatetimeIndex(times.astype("datetime64[us]")).to_period(period) + later
    return periods.start_time.as_unit("us").to_numpy().astype(np.int64)


def _may_be_quarters(times: np.ndarray, text: str) -> bool:
    """Whether `times` that were read as months, such as the `text` 2015/4, count only to 4 in each year."""
    if not re.fullmatch(r"\d{4}[-/ ]?\d\d?", text):
        return False
    months = pd.DatetimeIndex(np.unique(times).astype("datetime64[us]")).month
    return len(months) > 4 and months.max() == 4


def waits(times: np.ndarray, issued: np.ndarray, *, time_text: str, issued_text: str) -> np.ndarray:
    """How long after its own time each truth is known [rows].

    A time stands for a period, and its truth is known when the period ends. If the issue times name periods of the
    same kind, a forecast is issued at the end of one, so there is no wait. If they are finer, the wait is the period.

    Args:
        times: The times that the rows are for [rows], on the wall clock.
        issued: The times at which forecasts were issued, on the wall clock.
        time_text: One of the `times`, as written.
        issued_text: One of the issue times, as written.
    """
    times = times.astype(np.int64)
    issued = issued.astype(np.int64)
    if _may_be_quarters(times, time_text) and not _may_be_quarters(issued, issued_text):
        raise InputError(
            f"times such as {quote(time_text)} count only to 4 in each year, so they may be quarters or months; write "
            "quarters as 2015Q4, or months as 2015M04"
        )
    is_finer = ":" in issued_text and ":" not in time_text
    distinct = np.unique(times)
    shows_its_step = len(distinct) > 2
    named = named_period(time_text)
    period = next((each for each in "YQMW" if shows_its_step and (_start(distinct, each) == distinct).all()), named)
    if period:
        is_finer |= named_period(issued_text) not in (named, period) or (_start(issued, period) != issued).any()
        return is_finer * (_start(times, period, later=1) - times)
    step = np.gcd.reduce(np.diff(distinct), initial=_DAY) if shows_its_step or ":" not in time_text else 1
    return np.full(len(times), (is_finer or ((issued - times[0]) % step).any()) * step)


def after_far_gaps(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Which of the `times` follow a gap of over a year and over 20 usual steps, as a mistyped year does.

    The times that are `known` already count as neighbours too.
    """
    distinct = np.unique(np.append(known, times))
    distinct = distinct[np.isfinite(distinct)]
    steps = np.diff(distinct)
    usual = np.median(np.sort(steps)[:-1]) if len(steps) > 1 else 0.6 * _YEAR  # A second time may be a decade on.
    return np.isin(times, distinct[1:][steps > max(_YEAR, 20 * usual)])


def far_notes(times: np.ndarray, written: Any) -> list[str]:
    """A note on the first far gap among the `times` [rows], which names the times on both sides of it."""
    is_after = after_far_gaps(times, known=times[:0])
    if not is_after.any():
        return []
    after = is_after.argmax()
    before = np.where(times < times[after], times, -np.inf).argmax()
    return [
        f"No time lies between {quote(written[before])} and {quote(written[after])}. If either is mistyped, mend it: "
        "its row is then out of place, which can raise a blend's delay and its default budget."
    ]
