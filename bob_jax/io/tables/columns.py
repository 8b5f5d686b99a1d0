"""Gives each column of a table its role.

A table is in wide form, with a column for each option, or in long form, with a row for each value.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid, find_name, name_of, several
from bob_jax.io.layout import roles, times
from bob_jax.io.layout.numeric import parse
from bob_jax.io.layout.roles import Kind, count_distinct
from bob_jax.io.messages import quote

_CALENDAR_PART = re.compile("year|quarter|month|week|day|hour|minute", re.I)
_ADVICE = {
    "time_column": "the time with --time-column",
    "truth_time_column": "the time in a file of truths with --truth-time-column",
    "series_column": "the column that tells series apart with --series-column",
    "issued_column": "the column that says when each forecast was issued with --issued-column",
    "option_column": "the column that has the options' names, in long form, with --option-column",
    "value_column": "the column that holds the forecasts with --value-column",
    "where": "the rows to keep with --where",
}
_WIDE = "or --option-column none if each column of numbers is an option"


def unless_none(wanted: object) -> object:
    """The value of a flag that names columns, or None if it is the word `none`."""
    return None if several(wanted, ()) == ["none"] else wanted


@dataclass(frozen=True)
class Choices:
    """What the user says about a table. Each field is the keyword of that name in `read_table`."""

    columns: Any = None
    time_column: Any = None
    truth: Any = None
    error: str = "absolute"
    fill: str | float | None = None
    option_column: Any = None
    value_column: Any = None
    every: Any = None
    date_order: str | None = None
    where: Any = None
    series_column: Any = None
    issued_column: Any = None
    missing: Any = None
    truth_column: Any = None  # For a blend: the truth, which stays a column. It is no keyword of `read_table`.
    truth_time_column: Any = None  # For a blend too: the time in a file of truths.
    known_forecasters: tuple[str, ...] = ()  # Those of a live blend whose rows have keys.

    def advice(self, *keywords: str) -> str:
        """Say which of these `keywords` may mend a refusal. Those that were given already are left out."""
        untried = [_ADVICE[keyword] for keyword in keywords if getattr(self, keyword) is None]
        return "name " + ", or ".join(untried) if untried else "mend the rows"


class Part(NamedTuple):
    """One file of a table, with the places of the columns that have each role."""

    grid: Grid
    time: Sequence[int] = ()
    series: Sequence[int] = ()
    issued: Sequence[int] = ()  # one or none
    labels: Sequence[int] = ()  # those that name a row's option; none in wide form
    values: Sequence[int] = ()  # in wide form the options, and then the one that --truth names
    truth: Sequence[int] = ()  # of forecasts with keys: one or none
    spare: Sequence[int] = ()  # other columns of words, which might name options
    name: str | None = None  # of the file's one option, if the file gives it and not the heading
    notes: Sequence[str] = ()

    @property
    def claimed(self) -> list[int]:
        """The columns that have a role."""
        return [*self.series, *self.issued, *self.time, *self.labels, *self.values, *self.truth]

    @property
    def headings(self) -> list[str]:
        """The names of the columns of values."""
        return [self.grid.names[column] for column in self.values]


def preference(name: str) -> int:
    """Rank a column by how likely its heading `name` is to mean that it names the options. Lower is better.

    Identifiers such as `id` or `ticker` come first, then headings such as `zone` or `name`, and then all others.
    """
    patterns = r"(?i)(\b|_)(id|code|key|symbol|ticker)\b", r"(?i)zone|region|area|name|country|site|option|node"
    return next((rank for rank, pattern in enumerate(patterns) if re.search(pattern, name)), len(patterns))


def _times_repeat(grid: Grid, time: list[int]) -> bool:
    """Whether many rows share a time, and not because clocks went back."""
    if count_distinct(grid, time) > 0.9 * len(grid.lines):
        return False
    found = [] if times.has_offset(grid.cell(0, time[-1])) else times.readings(grid, time, None)
    return not any(times.near_clock_change(each[pd.Index(each).duplicated()], back=True).all() for each in found)


def _is_regular(grid: Grid, time: list[int]) -> bool:
    """Whether most rows are the same step apart in time, as regular rounds are and a log of price changes is not."""
    steps = [pd.Series(np.diff(each)).value_counts() for each in times.readings(grid, time, None)]
    return any(len(counts) and counts.max() >= max(0.7 * counts.sum(), 2) for counts in steps)


def _check_no_numbered_options(grid: Grid, time: list[int], amounts: Sequence[int]) -> None:
    """Refuse a table whose times repeat, if a column of whole numbers may name its options."""
    rows = len(grid.lines)
    for column in amounts:
        is_whole = not np.nan_to_num(parse(grid.columns[column]) % 1).any()
        if is_whole and count_distinct(grid, [*time, column]) == rows >= 2 * count_distinct(grid, [column]):
            raise InputError(
                f"{grid.source}: times repeat, and column {grid.title(column)} tells their rows apart; pass "
                f"--option-column {grid.title(column)} if it names the options, {_WIDE}"
            )


def _best_label(grid: Grid, time: list[int], label_counts: dict[int, int], times_repeat: bool) -> int:
    """The column that best tells apart the rows of one time. `label_counts` has each candidate's number of labels."""
    pairs = {column: count_distinct(grid, [*time, column]) for column in label_counts}  # of a time and a label
    best = min(label_counts, key=lambda each: (-pairs[each], label_counts[each], preference(grid.names[each])))
    rivals = [column for column in label_counts if count_distinct(grid, [best, column]) > label_counts[best]]
    possible_pairs = label_counts[best] * count_distinct(grid, time)
    is_full = 2 * pairs[best] > possible_pairs and pairs[best] >= 0.99 * len(grid.lines)
    if rivals and not (times_repeat and is_full):
        raise InputError(
            f"{grid.source}: the options may be named by any of {grid.titles(sorted([best, *rivals]))}; "
            "pass --option-column with one of them, or with several if they name an option together"
        )
    return best


def _find_labels(grid: Grid, time: list[int], words: list[int], amounts: Sequence[int]) -> list[int]:
    """The column that names each row's option, if the table is in long form."""
    times_repeat = _times_repeat(grid, time)
    lists_changes = not times_repeat and len(amounts) == 1 and bool(words) and not _is_regular(grid, time)
    if not (times_repeat or lists_changes):
        return []
    most_labels = len(grid.lines)
    if count_distinct(grid, time) > 1:
        most_labels -= 1  # Some option must come twice.
    label_counts = {}
    for column in words:
        count = count_distinct(grid, [column])
        if 1 < count <= most_labels and (times_repeat or not grid.missing(column).any()):
            label_counts[column] = count
    if label_counts:
        return [_best_label(grid, time, label_counts, times_repeat)]
    if times_repeat and len(amounts) > 1:
        _check_no_numbered_options(grid, time, amounts)
    return []


def _value_column(grid: Grid, kinds: Sequence[Kind], amounts: list[int]) -> list[int]:
    """In long form, the one column of numbers, if there is any."""
    candidates = [column for column in amounts if kinds[column] != Kind.EMPTY] or amounts
    if len(candidates) > 1:
        raise InputError(
            f"{grid.source}: in long form, with several columns of numbers ({grid.titles(candidates)}); "
            f"choose one with --value-column, {_WIDE}"
        )
    return candidates


def _check_values(grid: Grid, values: Sequence[int], wide: bool) -> None:
    """Refuse a table with no options, or whose options lack names of their own."""
    if not values:
        raise InputError(
            f"{grid.source}: no column of numbers is left as an option ({grid.unit} {grid.lines[0]} begins "
            f"{quote(grid.cell(0, 0))}); check --delimiter, --time-column and --columns"
        )
    for column in values:
        if wide and not grid.names[column]:
            raise InputError(f"{grid.source}: column {column + 1} has no name; name it, or pass --columns or --header")
    name, count = Counter(grid.names[column] for column in values).most_common(1)[0]
    if count > 1:
        raise InputError(f"{grid.source}: {count} columns have the name {quote(name)}; each option needs its own")


def _names_columns(grid: Grid, choices: Choices) -> bool:
    """Whether --columns and --truth name columns, rather than labels."""
    wanted = several(choices.columns, grid.names)
    if choices.truth is not None:
        wanted.append(choices.truth)
    return any(name_of(name).casefold() in map(str.casefold, grid.names) for name in wanted)


def _stated_by_name(grid: Grid, choices: Choices) -> Part:
    """The file with the columns that --columns and --truth name."""
    truth = [] if choices.truth is None else [grid.find(choices.truth, "--truth")]
    options = [column for column in grid.find_all(choices.columns, "--columns") if column not in truth]
    return Part(grid, values=options, truth=truth)


def _is_needed_for_time(grid: Grid, kinds: Sequence[Kind], column: int) -> bool:
    """Whether a column that --where has pinned to one value is still the time, or a part of it such as the year."""
    others = [other for other in range(len(kinds)) if other not in grid.pinned]
    has_other_dates = any(kinds[other] == Kind.DATE for other in others)
    if kinds[column] == Kind.DATE or _CALENDAR_PART.fullmatch(grid.names[column]):
        return not has_other_dates
    has_other_times = has_other_dates or any(cells.is_time_name(grid.names[other]) for other in others)
    return cells.is_time_name(grid.names[column]) and not has_other_times


def _time_and_indexes(stated: Part, kinds: Sequence[Kind], wanted: Any) -> tuple[list[int], list[int]]:
    """Return the time columns, and any index columns beside them.

    `wanted` is the value of --time-column. If it is None, the time columns are detected.
    """
    grid = stated.grid
    if wanted is None:
        kept = [each for each in range(len(kinds)) if each not in grid.pinned or _is_needed_for_time(grid, kinds, each)]
        return roles.find_time(grid, kinds, kept, stated.claimed, all_claimed=bool(stated.values))
    time = grid.find_all(unless_none(wanted), "--time-column")
    if set(time).intersection(stated.claimed):
        raise InputError(f"{grid.source}: --time-column {quote(wanted)} is also named for another role")
    has_spare_index = roles.starts_with_index(grid) and 0 not in time + stated.claimed
    return time, [0] if has_spare_index else []


def _amounts(grid: Grid, kinds: Sequence[Kind], free: list[int]) -> list[int]:
    """Those of the `free` columns that may hold values."""
    numeric = {Kind.AMOUNT, Kind.CLOCK}  # Durations are refused when they are read.
    if not any(kinds[column] == Kind.AMOUNT for column in free):
        numeric.add(Kind.FLAG)
    if len(grid.lines) < 2:
        numeric.add(Kind.EMPTY)
    return [column for column in free if kinds[column] in numeric]


def _check_no_labels_wanted(grid: Grid, choices: Choices) -> None:
    """Refuse --columns and --truth where they name no columns, and there are no labels either."""
    for flag, given in (("--columns", choices.columns), ("--truth", choices.truth)):
        wanted = several(given, ())
        if wanted:
            find_name(grid.names, wanted[0], f"{grid.source}: {flag}", "column")  # An unknown name is refused as such.
            raise InputError(f"{grid.source}: with --value-column, {flag} picks among labels, and there are none")


def refuse_words_as_time(grid: Grid, kinds: Sequence[Kind], time: Sequence[int], choices: Choices) -> None:
    """Refuse a guessed time column that holds repeated words, since those usually name series or options.

    Such a column is accepted as the time only if the user names it, or if its heading is that of a time.
    """
    are_words = time and kinds[time[0]] == Kind.LABEL and not cells.is_time_name(grid.names[time[0]])
    if are_words and choices.time_column is None and count_distinct(grid, time) < len(grid.lines):
        other_role = "series_column" if choices.truth_column else "option_column"
        raise InputError(
            f"{grid.source}: the words in {grid.title(time[0])} repeat, and are not taken for times; "
            + choices.advice("time_column", other_role)
        )


def ignored_notes(grid: Grid, kinds: Sequence[Kind], columns: Iterable[int]) -> list[str]:
    """A note on each of these `columns`, which have no role."""
    return [f"Ignored column {grid.title(column)}, which {kinds[column].value}." for column in columns]


def assign(grid: Grid, choices: Choices, *, alone: bool) -> Part:
    """Give each column of one file its role.

    `alone` says that it is the only file. Otherwise --columns and --truth are applied later, to the joined table.
    """
    kinds = roles.kinds_of(grid)
    stated = Part(
        grid,
        labels=grid.find_all(unless_none(choices.option_column), "--option-column"),
        values=[] if choices.value_column is None else [grid.find(choices.value_column, "--value-column")],
    )
    by_name = alone and not stated.claimed and _names_columns(grid, choices)
    if by_name:
        stated = _stated_by_name(grid, choices)
    time, indexes = _time_and_indexes(stated, kinds, choices.time_column)
    free = sorted(set(range(len(kinds))) - {*time, *indexes, *stated.claimed, *grid.pinned})
    amounts = _amounts(grid, kinds, [column for column in free if column not in grid.filtered])
    truth = None if choices.truth_column is None else name_of(choices.truth_column).casefold()
    amounts += [column for column in free if grid.names[column].casefold() == truth and kinds[column] == Kind.EMPTY]
    amounts = sorted(set(amounts))
    words = [column for column in free if kinds[column] == Kind.LABEL or column in grid.filtered]

    labels = stated.labels
    has_truths = alone and grid.has(choices.truth_column)
    if time and not (labels or choices.option_column or has_truths or by_name):
        labels = _find_labels(grid, time, words, stated.values or amounts)
    if labels or choices.truth_column:
        refuse_words_as_time(grid, kinds, time, choices)
    if labels and not time:
        raise InputError(f"{grid.source}: --option-column needs a time for each row; name it with --time-column")
    if alone and not (labels or by_name):
        _check_no_labels_wanted(grid, choices)

    values = stated.values or (_value_column(grid, kinds, amounts) if labels else amounts)
    _check_values(grid, values, wide=not labels)

    notes = [f"Ignored the index in column {grid.title(column)}." for column in indexes]
    if not stated.values:
        notes += ignored_notes(grid, kinds, sorted(set(free) - {*values, *labels, *grid.filtered}))
    spare = [column for column in words if column not in labels]
    return Part(grid, time, labels=labels, values=[*values, *stated.truth], spare=spare, notes=notes)
