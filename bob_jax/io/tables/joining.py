"""Brings values together by their time: from long form, from several files, or onto a regular grid."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.io import limits
from bob_jax.io.layout import periods, times
from bob_jax.io.layout.roles import count_distinct
from bob_jax.io.messages import TURNED, Note, NoteKind, counted, listing, quote
from bob_jax.io.tables.columns import Choices, Part, preference
from bob_jax.io.tables.record import Table
from bob_jax.io.tables.stack import locate, time_refusal

_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400, "w": 604800, "week": 604800}
_MONDAY = pd.Timestamp("2001-01-01")  # All grids count from here, so that those of two files agree.


def _constant_words(part: Part) -> dict[str, str]:
    """For each spare column that has one word throughout, its name and that word."""
    grid = part.grid
    return {grid.names[column]: grid.cell(0, column) for column in part.spare if count_distinct(grid, [column]) == 1}


def stem(path: str) -> str:
    return re.sub(r"(\.[A-Za-z][A-Za-z0-9]{1,6}){1,2}$", "", os.path.basename(path))


def _option_of_each_file(parts: Sequence[Part]) -> list[str]:
    """Name the option of each file, where every file holds one option.

    The names come from a column that holds one code or name throughout each file. Failing that they are the headings of
    the columns of values, and failing that the files' names.
    """
    constants = [_constant_words(part) for part in parts]
    shared = [name for name in constants[0] if all(name in words for words in constants)]
    naming = [name for name in sorted(shared, key=preference) if preference(name) < preference("")]
    candidates = [[words[name] for words in constants] for name in naming]
    labels = max(candidates, key=lambda each: len(set(each)), default=[])
    if len(set(labels)) > 1:  # They need not all differ: two years of one zone are one option.
        return labels
    headings = [part.headings[0] for part in parts]
    paths = [part.grid.source for part in parts]
    for names in (headings, list(map(stem, paths))):
        if len(set(names)) == len(parts):
            return names
    return paths


def named_for_options(parts: Sequence[Part]) -> Sequence[Part]:
    """Name each file after its option, if several files in wide form have one column of numbers each."""
    wide = [part for part in parts if not part.labels]
    headings = [name for part in wide for name in part.headings]
    if len(headings) == len(wide) > 1:
        names = iter(_option_of_each_file(wide))
        return [part if part.labels else part._replace(name=next(names)) for part in parts]
    if len(set(headings)) < len(headings):
        widest = max(wide, key=lambda part: len(part.values))
        raise InputError(
            f"{widest.grid.source}: each file is one option, but this one has several columns of numbers "
            f"({listing(widest.headings)}); choose one with --value-column"
        )
    return parts


def _second_value(parts: Sequence[Part], first: Any, second: Any, name: str) -> InputError:
    """The refusal of two events that give the option `name` different values at one time."""
    first_part, first_row = locate(parts, first.row)
    part, row = locate(parts, second.row)
    grid = part.grid
    differing = [
        each for each in part.spare if part is first_part and grid.cell(first_row, each) != grid.cell(row, each)
    ]
    advice = "remove one of them, or check --time-column and --option-column"
    if differing:
        flags = " ".join(f"--option-column {grid.title(column)}" for column in (*part.labels, differing[0]))
        advice = f"they differ in column {grid.title(differing[0])}, which may be a second label: pass {flags}"
    return InputError(
        f"{grid.place(row)}: a second value for {quote(name)} at {quote(second.written)}, "
        f"after {first_part.grid.place(first_row)}; {advice}"
    )


def _in_backward_file(events: pd.DataFrame) -> pd.Series:
    """For each event, whether most steps of time in its file go back."""
    ranks = events.time.rank(method="dense")
    directions = np.sign(ranks.groupby([events.file, events.option]).diff())
    return directions.groupby(events.file).transform("sum") < 0


def _in_order(events: pd.DataFrame, parts: Sequence[Part], names: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Sort the events oldest first, keeping one value for each time and option.

    Each event gets a `start`, which is normally its time. In the second occurrence of an hour that repeats when clocks
    go back, it is the end of that hour.
    """
    notes: list[str] = []
    backward = _in_backward_file(events)
    if backward.any():
        notes.append(TURNED)
    order_in_file = np.where(backward, -events.row, events.row)
    events = events.iloc[np.lexsort((order_in_file, events.file))]

    again = times.second_passes(*(events[name].to_numpy() for name in ("time", "written", "file", "option")))
    events = events.assign(start=events.time)
    if again.any():
        events["start"] = events.time.mask(again, events.time.dt.floor("h") + pd.Timedelta("3599.999s"))
        notes.append(f"The hour at {quote(events.written[again].iloc[0])} comes twice, as clocks go back.")

    copies = events.duplicated(["option", "time", "start", "value"])
    if copies.any():
        events = events[~copies]
        notes.append(f"Skipped {counted(int(copies.sum()), 'exact repeat')} of a value.")

    conflicts = events.duplicated(["option", "time", "start"])
    if conflicts.any():
        second = next(events[conflicts].itertuples())
        first = next(events[(events.option == second.option) & (events.time == second.time)].itertuples())
        raise _second_value(parts, first, second, names[second.option])

    return events.sort_values(["start", "time"], kind="stable"), notes


def _count_and_unit(every: Any) -> tuple[float, str]:
    """`15 mins` as (15, "min"), `hour` as (1, "hour") and `2` as (2, ""). The count is 0 if `every` is no step."""
    is_duration = isinstance(every, timedelta | np.timedelta64)
    text = f"{pd.Timedelta(every).total_seconds():f}s" if is_duration else str(every)
    found = re.fullmatch(r"(?P<count>\d{1,9}(?:\.\d*)?|\.\d+|(?=\w)) ?(?P<unit>[A-Za-z]*)", text)
    if not found or found["unit"] == "M":  # M would be months.
        return 0, ""
    singular = re.sub(r"(?<=\w\w)s$", "", found["unit"].lower())
    return float(found["count"] or 1), singular


def _step(every: Any, events: pd.DataFrame, *, time_name: str, source: str) -> Any:
    """Parse `every` as a `Timedelta` if the times of the `events` are dates, and otherwise as a number."""
    written = events.written.iloc[0]
    if times.is_ranked(events.time):
        raise InputError(f"{source}: --every needs dates or numbers as times, not {quote(written)}")
    count, unit = _count_and_unit(every)
    seconds = count * _SECONDS.get(unit, 0)
    if times.is_dated(events.time):
        if 1e-6 <= seconds < 1e11:
            return pd.Timedelta(seconds=seconds)
        wanted = "a duration such as 30s, 15min, 1h or 1d"
        if periods.named_period(written) in ("M", "Q"):
            wanted += f" (months such as {quote(written)} differ in length, and need no --every)"
    else:
        if count and not unit:
            return count
        if seconds and re.search(r"(?i)sec|\bs\b", time_name):
            return seconds
        wanted = f"a plain number, as the times in {quote(time_name)} are"
    raise InputError(f"{source}: --every must be {wanted}, not {quote(every)}")


def _multiples(step: Any, start: Any, last: Any, *, options: int, source: str) -> pd.Index:
    """The multiples of `step` from `start` to `last`: the times of the rounds."""
    origin = _MONDAY if isinstance(step, pd.Timedelta) else 0.0
    first = int(np.ceil((start - origin) / step))
    end = int(np.floor((last - origin) / step))
    if end < first:
        raise InputError(
            f"{source}: no step of --every falls between {start}, when all options have a value, and {last}"
        )
    limits.check_shape(f"{source} with --every", end + 1 - first, options)
    return pd.Index(np.arange(first, end + 1)) * step + origin


def _held(events: pd.DataFrame, names: tuple[str, ...], step: Any, *, source: str, absences: bool) -> Table:
    """Build a table of the values that are in force at each multiple of `step`.

    The table runs from when every option has a value until the last time. With `absences`, it starts as soon as any
    option has a value, and an empty value makes its option absent until the next value.
    """
    last = events.time.max()
    events = events.assign(time=events.start)  # The grid has each hour once, so a second pass counts from the next.
    held_through = 0
    if not absences:
        held_through = int(events.value.isna().sum())
        events = events.dropna(subset="value")
    starts = events.groupby("option").time.min().reindex(range(len(names)))
    if starts.hasnans:
        name = names[starts.isna().argmax()]
        raise InputError(f"{source}: {quote(name)} has no value at all; leave it out with --columns")
    start = starts.min() if absences else starts.max()
    moments = _multiples(step, start, last, options=len(names), source=source)
    # An event is in force from the first moment that it does not follow, unless a later one is too.
    events = events.assign(round=moments.searchsorted(events.time), number=np.arange(len(events)))
    used = events[events["round"] < len(moments)].drop_duplicates(["option", "round"], keep="last")
    in_force = np.full((len(moments), len(names)), -1)
    in_force[used["round"], used.option] = used.number
    values = np.append(events.value, [np.nan])[np.maximum.accumulate(in_force)]
    written = moments.astype(str).tolist() if isinstance(step, pd.Timedelta) else [f"{each:.15g}" for each in moments]

    held = f"Each round holds the values in force at its start, from {written[0]} to {written[-1]}."
    notes: list[str] = [Note(held, NoteKind.VALUES_HELD)]
    rows = events.row.nunique()
    used_rows = used.row.nunique()
    if used_rows < rows:
        notes.append(f"{rows - used_rows:,} of the {rows:,} rows are in force at no round's start, and are not used.")
    if start - starts.min() >= step:
        notes.append(f"Earlier times are left out, as {quote(names[starts.argmax()])} has no value before {start}.")
    if held_through:
        empty_cells = counted(held_through, "empty cell")
        notes.append(f"The value before is held through {empty_cells}; --fill absent ends it there.")
    for name, (_, history) in zip(names, events.groupby("option"), strict=True):
        final = history.time.max()
        if len(history) > 2 and last - final > 4 * max(history.time.diff().max(), step):
            notes.append(f"{quote(name)} has no value after {final}; its last is held to the end.")
    return Table(values, names, written, notes=tuple(notes), when=(moments.to_numpy(),))


def _pivoted(events: pd.DataFrame, names: tuple[str, ...], source: str) -> Table:
    """A round for each distinct time of `events`, which are in order."""
    begins_round = ~events.duplicated(["time", "start"]).to_numpy()
    count = int(begins_round.sum())
    limits.check_shape(source, count, len(names))
    values = np.full((count, len(names)), np.nan)
    values[begins_round.cumsum() - 1, events.option] = events.value
    written = events.written[begins_round].tolist()
    when = events.time.to_numpy()[begins_round]
    return Table(values, names, written, when=(when,)).noting(*times.order_notes(when, written))


def joined(
    events: pd.DataFrame, parts: Sequence[Part], names: tuple[str, ...], choices: Choices, time_name: str
) -> Table:
    """Build a table from `events`, a DataFrame with a row for each value that was read.

    Its columns are the fields of `Entries`, the parsed `time`, and `written`, which is the time's original text.
    """
    source = parts[0].grid.source
    if events.time.hasnans:
        raise time_refusal(parts, events.row[events.time.isna()].min())
    events, notes = _in_order(events, parts, names)
    if choices.every is None:
        table = _pivoted(events, names, source)
    else:
        step = _step(choices.every, events, time_name=time_name, source=source)
        table = _held(events, names, step, source=source, absences=choices.fill == "absent")
    return replace(table, time_name=time_name, notes=(*notes, *table.notes))
