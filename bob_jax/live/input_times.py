"""A live input's times as *keys*, which are numbers that can be compared with those seen before.

The difficulty is that a date such as 01/02/2026 may be either of two days.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.io.layout import periods, times
from bob_jax.io.messages import quote
from bob_jax.io.tables.record import Table
from bob_jax.live.rows import APPEND_ADVICE, ENTRY, SeenRows, checksum, is_later

_DAY_AND_MONTH = re.compile(r"\D*(\d\d?)[-/](\d\d?)[-/]\d")


class Reading(NamedTuple):
    """One way to read an input's times."""

    keys: np.ndarray  # [rows]
    order: str | None  # "dmy" or "mdy"; None if the spelling shows no order of day and month


def swapped(keys: np.ndarray) -> np.ndarray:
    """The same dates, with day and month exchanged. NaN stays."""
    dates = pd.DatetimeIndex(np.nan_to_num(keys).astype(np.int64).astype("datetime64[us]"))
    exchanged = pd.DataFrame({"year": dates.year, "month": dates.day, "day": dates.month})
    new_days = pd.to_datetime(exchanged, errors="coerce").to_numpy("datetime64[us]")
    old_days = dates.normalize().to_numpy("datetime64[us]")
    return keys + (new_days - old_days) / np.timedelta64(1, "us")


def are_symmetric(keys: np.ndarray) -> bool:
    """Whether there are dates, and the day of each equals its month."""
    return bool(len(keys) and (swapped(keys) == keys).all())


def _written_order(when: np.ndarray, written: Sequence[str]) -> str | None:
    """The order of day and month in which the texts `written` were read as `when`, if any text shows it."""
    if not times.is_dated(when):
        return None
    for text, instant in zip(written, when, strict=True):
        match = _DAY_AND_MONTH.match(text)
        if not match:
            return None
        first, second = map(int, match.groups())
        if first != second:
            return "dmy" if first == pd.Timestamp(instant).day else "mdy"
    return None


def _readings(when: Sequence[np.ndarray], written: Sequence[str]) -> list[Reading]:
    """The possible readings of a table's times: two if day and month could be either, and else one."""
    if len(when) > 1:
        return [Reading(times.as_keys(each), order) for each, order in zip(when, times.ORDERS, strict=True)]
    return [Reading(times.as_keys(when[0]), _written_order(when[0], written))]


def _tell_rows_apart(when: np.ndarray) -> bool:
    """Whether the times identify rows. Numbers that repeat, such as hours, and dates that many rows share do not."""
    repeats = len(when) - len(np.unique(times.as_keys(when)))
    if times.is_dated(when):
        return repeats < max(len(when) / 3, 2)
    return repeats == 0


class InputTimes(NamedTuple):
    """An input's times, and what they reveal about how the earlier times should be read."""

    keys: np.ndarray | None  # [rows]; None if it has no times that tell its rows apart
    seen_rows: SeenRows  # with what is now known about how times are written
    swaps_earlier_keys: bool = False  # whether the keys given out before have day and month the wrong way round


class _History(NamedTuple):
    """One way to read the times seen."""

    entries: np.ndarray  # of the remembered rows, by time
    order: str | None  # of day and month; None if that is not in doubt


class _Fit(NamedTuple):
    """The evidence for a candidate, with the most important field first. The greater tuple is the likelier one."""

    many_rows_as_seen: int  # `rows_as_seen` if that is above 2, and else 0
    has_proved_order: bool
    rows_as_seen: int  # how many have a time that was seen, and the values that it had
    keeps_the_step: bool  # whether the first new row follows the last as that followed the one before


class _Candidate(NamedTuple):
    """One way to read both the times seen and those of an input."""

    history: _History
    reading: Reading

    def is_new(self) -> np.ndarray:
        return is_later(self.reading.keys, self.history.entries)

    def fit(self, values: np.ndarray, proved_order: str | None) -> _Fit:
        keys = self.reading.keys
        seen_keys = self.history.entries["key"]
        checksums = dict(self.history.entries.tolist())
        shared = np.flatnonzero(np.isin(keys, seen_keys))
        rows_as_seen = sum(checksums[keys[row]] == checksum(values[row]) for row in shared)
        steps = np.diff(np.append(seen_keys[-2:], keys[self.is_new()][:1]))
        return _Fit(
            many_rows_as_seen=rows_as_seen if rows_as_seen > 2 else 0,
            has_proved_order=proved_order is not None and self.reading.order == proved_order,
            rows_as_seen=rows_as_seen,
            keeps_the_step=len(steps) == 2 and steps[0] == steps[1],
        )


def _check_comparable(seen: SeenRows, when: np.ndarray, written: list[str], append: bool) -> None:
    is_unknown = np.isnan(when)
    if is_unknown.any():
        raise InputError(f"the time {quote(written[is_unknown.argmax()])} is not understood; mend or remove its row")
    if seen.dates not in (None, times.is_dated(when)) and not append:
        kind = "dates" if seen.dates else "plain numbers"
        raise InputError(
            f"the time {quote(written[0])} cannot be compared with the {kind} seen so far; {APPEND_ADVICE}"
        )


def _histories(seen: SeenRows, are_dates: bool) -> list[_History]:
    """The possible readings of the remembered rows whose times are of the input's kind (dates or numbers).

    There are two readings while the order of day and month is unknown, and otherwise one.
    """
    if seen.dates is None and seen.time is not None:  # A state of version 1 has only the last time's text.
        instants = [each for each in times.instants([seen.time]) if times.is_dated(each) == are_dates]
        keys = [times.as_keys(each)[0] for each in instants]
        entries = np.array([(key, checksum(np.array(seen.row))) for key in keys[:1]], ENTRY)
        is_unsure = len(set(keys)) > 1
    else:
        entries = seen.recent if seen.dates in (None, are_dates) else seen.recent[:0]
        is_unsure = seen.unsure and are_dates
    if not is_unsure:
        return [_History(entries, order=None)]
    month_first = entries.copy()
    month_first["key"] = swapped(entries["key"])
    return [_History(entries, order="dmy"), _History(np.sort(month_first, order="key"), order="mdy")]


def _candidates(histories: list[_History], readings: list[Reading]) -> list[_Candidate]:
    """The pairs of a history and a reading that do not disagree on the order of day and month."""
    return [
        _Candidate(history, reading)
        for history in histories
        for reading in readings
        if history.order is None or reading.order is None or history.order == reading.order
    ]


def _is_order_unknown(seen: SeenRows, histories: list[_History], readings: list[Reading]) -> bool:
    """Whether neither the rows seen nor the input show the order of day and month."""
    if seen.order is not None:
        return False
    if len(histories) > 1:
        return len(readings) > 1 or are_symmetric(readings[0].keys)
    return len(readings) > 1 and not len(histories[0].entries)


def _agree_on_new_rows(candidates: list[_Candidate]) -> bool:
    return len({candidate.is_new().tobytes() for candidate in candidates}) == 1


def _likeliest(candidates: list[_Candidate], table: Table, proved_order: str | None) -> _Candidate:
    """The candidate that fits best. A tie is refused, unless no row is new either way."""
    assert table.time is not None
    if len(candidates) == 1:
        return candidates[0]
    fits = [candidate.fit(table.values, proved_order) for candidate in candidates]
    best = max(fits)
    if fits.count(best) > 1 and any(candidate.is_new().any() for candidate in candidates):
        raise InputError(
            f"in {quote(table.time[0])} the day or the month may come first; pass --date-order dmy or --date-order mdy"
        )
    return candidates[fits.index(best)]


def read_times(seen: SeenRows, table: Table, *, append: bool) -> InputTimes:
    """Read the times of `table`, if it has any. The order of day and month is left undecided as long as possible."""
    if not table.when or not _tell_rows_apart(table.when[0]):
        return InputTimes(keys=None, seen_rows=seen)
    assert table.time is not None
    _check_comparable(seen, table.when[0], table.time, append)
    are_dates = times.is_dated(table.when[0])
    readings = _readings(table.when, table.time)
    histories = _histories(seen, are_dates)
    entries = histories[0].entries
    if len(histories) < len(readings) and seen.order is None and are_symmetric(entries["key"]):
        histories = [_History(entries, order) for order in times.ORDERS]  # Such dates as 01/01 have proved nothing.
    candidates = _candidates(histories, readings)

    if _is_order_unknown(seen, histories, readings) and _agree_on_new_rows(candidates):
        day_first = candidates[0]
        seen = seen._replace(recent=day_first.history.entries, dates=are_dates, unsure=True)
        return InputTimes(day_first.reading.keys, seen)

    history, reading = _likeliest(candidates, table, seen.order)
    proves_order = len(readings) == 1 and reading.order is not None
    order = reading.order if proves_order else seen.order
    seen = seen._replace(recent=history.entries, dates=are_dates, order=order, unsure=False)
    return InputTimes(reading.keys, seen, swaps_earlier_keys=history.order == "mdy")


def as_the_state_reads(table: Table, *, has_dates: bool | None) -> Table:
    """Return `table` with times such as 202401 read as numbers, not months, if the state's times are numbers."""
    if has_dates is not False or not table.when or not table.time or not re.fullmatch(r"\d{6}", table.time[0]):
        return table
    when = pd.to_numeric(table.time, errors="coerce").astype(float)
    keys = table.keys and replace(table.keys, time=when)
    if keys and keys.issued_text is not None:
        keys = replace(keys, issued=pd.to_numeric(keys.issued_text, errors="coerce").astype(float))
    return replace(table, when=(when,), keys=keys)


def far_time(keys: np.ndarray, written: Any, seen: np.ndarray) -> str | None:
    """Return an error message if a date among `keys` lies far after those `seen`, and otherwise None.

    Accepting such a date would make all later rows count as late. If no dates have been seen, only the latest date is
    checked.
    """
    in_doubt = keys > seen.max() if len(seen) else keys == np.fmax.reduce(keys, initial=-np.inf)
    is_far = periods.after_far_gaps(keys, seen) & in_doubt
    if not is_far.any():
        return None
    return (
        f"the time {quote(written[is_far.argmax()])} lies over a year after the one before; mend it or, if it is "
        "right, send the rows from there on with --append"
    )


def zone_notes(table: Table, earlier: Sequence[str | None]) -> list[str]:
    """A note if the times of `table` give an offset from UTC and the `earlier` ones did not, or the other way round."""
    return times.zone_notes([*filter(None, earlier[-2:]), *(table.time or [])[:1]])
