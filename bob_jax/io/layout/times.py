"""Understands a table's time columns, and says what is odd about their order."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid
from bob_jax.io.layout.numeric import parse
from bob_jax.io.messages import Note, NoteKind, listing, quote

ORDERS = ("dmy", "mdy")
HOUR = np.timedelta64(1, "h")
DAY = np.timedelta64(1, "D")
_INSTANT = "datetime64[us]"
_MICROSECONDS_IN_AN_HOUR = 3.6e9
_DAY_AND_MONTH = (
    r"^(?:[A-Za-z]+[.,]? )?"  # a weekday
    r"(?P<first>\d\d?)(?P<mark>[-/]|\. ?)(?P<second>\d\d?)(?:[-/]|\. ?)(?P<year>\d{4}|\d\d)(?![\d:])[,T]?"
)
_RESPELLINGS: tuple[tuple[str, Any], ...] = (  # Each pattern and its replacement, towards what pandas can read.
    (r"\s+", " "),
    (  # A range counts by its start.
        r"(?:(:\d\d.*?) ?(?:–| - | to | bis |/(?=\d{4}-)).*|^(\S{6,}) ?(?:–| - | to | bis |/(?=\d{4}-)) ?\S*[-/.].*)",
        r"\1\2",
    ),
    (r" ?\([A-Za-z/ +\d:-]+\)$| (?![AP]M)[A-Z]{2,4}$| Uhr$", ""),  # A zone's name does not say which zone it is.
    (r" (?:UTC|GMT)(?=[-+])", ""),
    (r" (?:-|at) ", " "),
    (r"^(\d{4})[年/.] ?(\d\d?)[月/.] ?(\d\d?)日?", r"\1-\2-\3"),  # 2024年1月31日, 2024/1/31
    (r"^(\d\d?/\w{3}/\d{4}):", r"\1 "),  # 31/Jan/2024:09:00, as in a web server's log
    (r"^(Q\d)[- /](\d{4})$", r"\2\1"),  # Q1 2024
    (r"^(\d{4}) (Q\d)$", r"\1\2"),  # 2024 Q1
    (r"^(\d{4})M(\d\d)$", r"\1-\2"),  # 2024M01
    (r"^([A-Za-z]{3})-([0-6]\d)$", r"\1 20\2"),  # Excel's months
    (  # 2024-W05 is that week's Monday.
        r"^(\d{4})[- ]?W(\d\d?)$",
        lambda week: str(np.busday_offset(f"{week[1]}-01-04", int(week[2]) - 1, "backward", "Mon")),
    ),
)
_OFFSET = r"(:\d\d(\.\d+)?) ?(Z|UTC|[-+]\d\d(:?\d\d)?)$"
_PARTS = ("year", "month", "day", "hour", "minute", "second")


def _instants(text: pd.Series) -> np.ndarray:
    """Parse dates, converting to UTC where an offset is given. Any text that is not a date with a year becomes NaT."""
    ends_day = text.str.contains(r"[ T]24:00").to_numpy(bool)
    text = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    found = np.full(len(text), "NaT", _INSTANT)
    wanted = text.str.contains(r"\d{4}|\d\d?[- ][A-Za-z]{3}[- ]\d\d").to_numpy(bool)
    for format in ("ISO8601", "mixed"):
        with warnings.catch_warnings(action="ignore"):
            parsed = pd.to_datetime(text[wanted], format=format, utc=True, errors="coerce")
        found[wanted] = parsed.dt.tz_localize(None).to_numpy(_INSTANT)
        no_such_month = text.str.match(r"\d{4}-(1[3-9]|[23]\d)-").to_numpy(bool)  # "mixed" would swap it with the day.
        wanted = wanted & np.isnat(found) & ~no_such_month
    return found + ends_day * DAY


def _year_first(text: pd.Series, order: str, *, points_mean_day_first: bool) -> pd.Series:
    """Rewrite each date such as 01/02/24 in the form 2024-02-01, reading its day and month in this `order`."""

    def respell(match: re.Match[str]) -> str:
        day_first = order == "dmy" or (points_mean_day_first and match["mark"].startswith("."))
        day = match["first" if day_first else "second"]
        month = match["second" if day_first else "first"]
        year = match["year"]
        if len(year) == 2:
            year = ("19" if year >= "69" else "20") + year
        return f"{year}-{month:0>2}-{day:0>2}"

    return text.str.replace(_DAY_AND_MONTH, respell, regex=True)


def dates(written: Any, date_order: str | None) -> list[np.ndarray]:
    """The instants that a list of texts stands for: in two readings, if day and month could be either."""
    texts = written if isinstance(written, pa.ChunkedArray) else pa.array(written, pa.string())
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            return [np.asarray(texts.cast(kind).cast(pa.timestamp("us")), _INSTANT)]
        except pa.ArrowInvalid:
            continue
    codes, distinct = pd.factorize(np.asarray(texts, object))
    text = pd.Series(distinct, dtype=object)
    for pattern, spelling in _RESPELLINGS:
        text = text.str.replace(pattern, spelling, regex=True)
    orders = [date_order] if date_order else ORDERS
    spellings = [_year_first(text, order, points_mean_day_first=not date_order) for order in orders]
    if spellings[0].equals(spellings[-1]):
        spellings = spellings[:1]
    found = [_instants(each)[codes] for each in spellings]
    fewest_unknown = min(np.isnat(each).sum() for each in found)
    return [each for each in found if np.isnat(each).sum() == fewest_unknown]


def epoch_ticks_per_second(values: np.ndarray) -> float | None:
    """The unit, from seconds to nanoseconds, in which all `values` are epoch times between 1989 and 2096."""
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 * per_second < values.min() and values.max() < 4e9 * per_second:
            return per_second
    return None


def may_be_compact_dates(values: np.ndarray) -> bool:
    """Whether all `values` are whole numbers like 20240131."""
    return bool(values.min() > 19000100 and values.max() < 21000000 and not (values % 1).any())


def _numbers(values: np.ndarray, heading: str) -> np.ndarray:
    """Convert `values` to datetimes if they are evidently epoch times, dates like 20240131, or months like 202401.

    Any other values are returned unchanged.
    """
    if not np.isfinite(values).all():
        return values
    if per_second := epoch_ticks_per_second(values):
        return np.round(values * (1e6 / per_second)).astype(np.int64).astype(_INSTANT)
    are_weeks = re.search("week|wk|woche|kw", heading)
    for compact in [values] if are_weeks else [values, 100 * values + 1]:
        if may_be_compact_dates(compact) and not (values % 1).any():
            days = pd.to_datetime(compact.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
            return values if days.hasnans else days.to_numpy(_INSTANT)
    return values


def instants(written: Sequence[str], date_order: str | None = None) -> list[np.ndarray]:
    """Parse times that are given as a list of texts, and return their possible readings as `readings` does."""
    column = pa.chunked_array([written], pa.string())
    grid = Grid(source="the table", names=("time",), columns=(column,), lines=np.arange(1, len(written) + 1))
    return readings(grid, [0], date_order)


def _with_time_of_day(grid: Grid, days: np.ndarray, column: int) -> np.ndarray | None:
    """Add the times of day in `column`, or its hours, minutes or seconds, to the dates `days`.

    If the column holds dates, such as the ends of periods, `days` is returned unchanged. The result is None if the two
    cannot be combined.
    """
    if not is_dated(days):
        return None
    first = grid.cell(0, column)
    if cells.is_date(first):
        return days
    if cells.is_clock(first):
        starts = (re.sub(r"(?<=\d) ?[-–] ?\d.*", "", text) for text in grid.text(column))
        on_one_day = dates([f"2000-01-01 {start}" for start in starts], date_order=None)[0]
        return days + (on_one_day - np.datetime64("2000-01-01"))
    for unit in ("hour", "minute", "second"):
        if unit in grid.names[column].lower():
            return days + pd.to_timedelta(parse(grid.columns[column]), unit).to_numpy("timedelta64[us]")
    return None


def _with_later_columns(grid: Grid, found: list[np.ndarray], columns: Sequence[int]) -> list[np.ndarray]:
    """The readings `found` for the first of `columns`, made finer by the others."""
    clocks = [column for column in columns if cells.is_clock(grid.cell(0, column))]
    range_ends = clocks[1:]  # A range counts by its start.
    for column in columns[1:]:
        if column in range_ends:
            continue
        finer = [_with_time_of_day(grid, each, column) for each in found]
        if any(each is None for each in finer):  # Such as a day and a period in it: only their order is known.
            rest = [parse(grid.columns[other]) for other in columns[1:]]
            if np.isnan(np.array(rest)).any():
                return []
            return [ranks(each, *rest) for each in found if not pd.isna(each).any()]
        found = [each for each in finer if each is not None]
    return found


def readings(grid: Grid, columns: Sequence[int], date_order: str | None) -> list[np.ndarray]:
    """Each row's time [rows], as an instant or a number. Integers are ranks, which tell only the order.

    There are two readings if day and month could be either, and none if the time is not understood.
    """
    if date_order not in (None, *ORDERS):
        raise InputError(f"{grid.source}: --date-order must be dmy or mdy, not {quote(date_order)}")
    names = [grid.names[column].lower() for column in columns]
    if {"year", "month"} <= set(names) <= set(_PARTS):
        parts = {"day": 1} | {name: parse(grid.columns[column]) for name, column in zip(names, columns, strict=True)}
        found = [pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy(_INSTANT)]
    else:
        if any(map(cells.is_date, grid.text(columns[0], slice(20)))):
            found = dates(grid.strings(columns[0]), date_order)
        else:
            found = [_numbers(parse(grid.columns[columns[0]]), names[0])]
        found = _with_later_columns(grid, found, columns)
    return [each for each in found if 2 * pd.isna(each).sum() < len(each)]


def ranks(*keys: np.ndarray) -> np.ndarray:
    """Each row's place when sorted by `keys`. Equal rows share one."""
    frame = pd.DataFrame(dict(enumerate(keys)))
    return frame.groupby(list(frame), dropna=False).ngroup().to_numpy(np.int64)


def is_dated(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def is_ranked(times: np.ndarray) -> bool:
    """Whether these are ranks, which tell the order of the times and no more."""
    return times.dtype.kind == "i"


def near_clock_change(times: np.ndarray, *, back: bool) -> np.ndarray:
    """Which times lie in the small hours of a Sunday on which clocks go back, or forward, in some large region."""
    if not is_dated(times):
        return np.zeros(len(times), bool)
    at = pd.DatetimeIndex(times)
    weeks = [(10, 25), (11, 1), (4, 1)] if back else [(3, 25), (3, 8), (10, 1)]  # Europe, North America, Australia
    in_week = np.any([(at.month == month) & (at.day >= first) & (at.day < first + 7) for month, first in weeks], 0)
    return in_week & (at.day_of_week == 6) & (at.hour >= 1) & (at.hour <= 3)


def as_numbers(when: np.ndarray) -> np.ndarray:
    """Return the times as floats. Dates become microseconds since 1970."""
    return (when.astype(_INSTANT).astype(np.int64) if is_dated(when) else when).astype(float)


def in_second_pass(numbers: np.ndarray) -> np.ndarray:
    """Return sort keys for dates in the second occurrence of an hour that repeats when clocks go back.

    `numbers` are in microseconds. Each second of the hour is mapped to one of the hour's last 3,600 microseconds, so it
    sorts after the first occurrence and before the next hour.
    """
    hours, rest = np.divmod(numbers, _MICROSECONDS_IN_AN_HOUR)
    return (hours + 1) * _MICROSECONDS_IN_AN_HOUR - 3600 + rest // 1e6


def second_passes(when: np.ndarray, written: np.ndarray, *same: np.ndarray) -> np.ndarray:
    """Return which rows lie in the second occurrence of an hour that repeats when clocks go back.

    A row's time counts as repeated only among the rows that are equal to it in every array of `same`.
    """
    again = near_clock_change(when, back=True)
    near = pd.Series(when[again])
    again[again] = near.groupby([near, *(each[again] for each in same)], dropna=False).cumcount() == 1
    again[again] = [not has_offset(text) for text in written[again]]
    return again


def as_keys(when: np.ndarray) -> np.ndarray:
    """Return the times as numbers to sort by.

    They equal `as_numbers`, except that when clocks go back, the second occurrence of the repeated hour is placed just
    before the next hour.
    """
    keys = as_numbers(when)
    if not is_dated(when):
        return keys
    latest = np.maximum.accumulate(keys)
    again = np.append(False, keys[1:] <= latest[:-1])
    if again.any():
        is_same_hour = latest // _MICROSECONDS_IN_AN_HOUR == keys // _MICROSECONDS_IN_AN_HOUR
        again &= near_clock_change(when, back=True) & is_same_hour
    return np.where(again, in_second_pass(keys), keys)


def _steps(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps between consecutive known times, and the row at which each step ends.

    Steps that are an hour longer or shorter than usual because the clocks changed are left out.
    """
    known = np.flatnonzero(~pd.isna(times))
    steps = np.diff(times[known])
    starts = known[:-1]
    ends = known[1:]
    if not is_dated(times):
        return steps, ends
    if len(steps) > 1:
        usual = np.sort(steps)[len(steps) // 2]
        excused = np.flatnonzero(np.abs(steps - usual) == HOUR)
        if abs(usual) < 23 * HOUR:  # A longer step may span a change without beginning or ending near it.
            edges = (times[starts[excused]], times[ends[excused]])
            near = [near_clock_change(edge, back=back) for edge in edges for back in (True, False)]
            excused = excused[np.any(near, axis=0)]
        steps = np.delete(steps, excused)
        ends = np.delete(ends, excused)
    return steps / np.timedelta64(1, "s"), ends


def runs_backwards(times: np.ndarray) -> bool:
    steps, _ = _steps(times)
    return bool((steps <= 0).all() and steps.any())


def order_notes(times: np.ndarray, written: Any) -> list[str]:
    """Return a note if `times` do not rise in equal steps. `written` holds the times as the user wrote them."""
    steps, rows = _steps(times)
    unknown = pd.isna(times)
    if unknown.any():
        return [f"The time {quote(written[unknown.argmax()])} is not understood; its row stays where it is."]
    if (steps < 0).any():
        where = quote(written[rows[(steps < 0).argmax()]])
        return [Note(f"The time goes back at {where}; the rows stay in their order.", NoteKind.OUT_OF_ORDER)]
    if (steps == 0).any():
        return [f"The time {quote(written[rows[(steps == 0).argmax()]])} repeats; each row counts as a round."]
    usual = np.sort(steps)[(len(steps) - 1) // 2] if len(steps) else 0
    months = is_dated(times) and usual >= 28 * 86400
    advice = "" if months else " --every puts the values on a regular grid."
    leeway = 0.11 if months else 0.01  # 31 days are 10.7% more than 28.
    odd = np.abs(steps - usual) > leeway * usual
    if odd.any():
        return [
            f"The times are irregular, first at {quote(written[rows[odd.argmax()]])}: each row counts as one round, "
            f"however long it lasts.{advice}"
        ]
    return []


def time_text(grid: Grid, columns: Sequence[int]) -> tuple[list[str], str]:
    """Each row's time as the user wrote it, and the name of the time."""
    parts = [grid.text(column) for column in columns]
    time = parts[0] if len(parts) == 1 else [" ".join(row).strip() for row in zip(*parts, strict=True)]
    if len(time) > 1 and not time[-1] and all(time[:-1]) and grid.columns[columns[0]].type == pa.string():
        raise InputError(
            f"{grid.place(len(time) - 1, columns[0])}: only the last row has no time; if it is a total, remove it"
        )
    name = " ".join(grid.names[column] for column in columns).strip()
    return time, "index" if not name or name.startswith("Unnamed: ") else name


def has_offset(text: str) -> bool:
    """Whether a time says how far it is from UTC, so that no change of clocks can repeat or skip it."""
    return re.search(_OFFSET, text) is not None


def on_the_wall_clock(numbers: np.ndarray, written: np.ndarray) -> np.ndarray:
    """Return dates as numbers in local time, ignoring any offset from UTC in their texts `written`.

    `numbers` are the same dates as `as_numbers` gives them, and are returned unchanged if there is no offset.
    """
    if not has_offset(written[0]):
        return numbers
    return as_numbers(dates(pd.Series(written).str.replace(_OFFSET, r"\1", regex=True), date_order=None)[0])


def check_one_zone(source: str, headings: Sequence[str], written: Sequence[Sequence[str]]) -> None:
    """Refuse to join times that name different zones, in their heading or after the hour, and give no offset."""
    texts = set()
    for heading, file_times in zip(headings, written, strict=True):
        if not has_offset(file_times[0]):
            texts.add(heading)
            texts.update(text[-6:] for text in file_times if text[-1:].isalpha())
    matches = (re.search(r"\b(?:UTC|GMT|[A-Z]{1,2}[SD]T|[CEW]ET)\b", text) for text in texts)
    named = {match[0] for match in matches if match}
    regions = {re.sub("[SD]?T$", "", re.sub("GMT|BST", "UTC", zone)) for zone in named}  # EST and EDT are one.
    if len(regions) > 1:
        raise InputError(f"{source}: the times are in several zones ({listing(sorted(named))}); use one, or offsets")


def zone_notes(samples: Sequence[str]) -> list[str]:
    """A note if only some of these times, which are compared with each other, give an offset from UTC."""
    by_offset = {has_offset(text): quote(text) for text in samples}
    if len(by_offset) < 2:
        return []
    return [
        f"Times such as {by_offset[False]} have no offset, unlike {by_offset[True]}, and are taken as UTC. If they "
        "are local, rows are paired at the wrong times: write all times alike."
    ]
