"""What identifies a row of forecasts: its series, the time at which it was issued, and the time that it is for."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid, name_of, several
from bob_jax.io.layout import periods, roles, times
from bob_jax.io.layout.roles import Kind
from bob_jax.io.messages import Note, NoteKind, quote
from bob_jax.io.tables import stack
from bob_jax.io.tables.columns import Choices, Part, unless_none

_NIXTLA_SERIES = "unique_id"
_NIXTLA_TIME = "ds"
_NIXTLA_ISSUED = "cutoff"


@dataclass(frozen=True, eq=False)
class RowKeys:
    """The keys of each row of a table. Times are numbers, as `times.as_numbers` gives them."""

    series: pd.DataFrame  # [rows], the labels in each column that names the series; there may be none
    time: np.ndarray  # [rows]
    issued: np.ndarray | None = None  # [rows]; NaN for a row that holds only a truth
    issued_text: Any = None  # [rows], as written
    issued_name: str | None = None
    waits: Any = None  # [rows], with issue times: how long after its time the truth is known
    only_order: bool = False  # whether there are ranks or folds, which mean nothing beside those of another file
    may_swap: bool = False  # whether day and month could be the other way round, in the same order of rows

    def take(self, rows: np.ndarray) -> "RowKeys":
        by_row = {name: held[rows] for name, held in vars(self).items() if isinstance(held, np.ndarray)}
        return replace(self, series=self.series.iloc[rows].reset_index(drop=True), **by_row)

    def numbered_series(self) -> tuple[np.ndarray, list[tuple[str, ...]]]:
        """Each row's series [rows], numbered in the order of their labels; and those labels."""
        if self.series.columns.empty:
            return np.zeros(len(self.time), int), [()]
        numbers = self.series.groupby(list(self.series.columns)).ngroup().to_numpy(int)
        _, first_rows = np.unique(numbers, return_index=True)
        return numbers, list(self.series.iloc[first_rows].itertuples(index=False, name=None))

    def frame(self) -> pd.DataFrame:
        """The columns of the series and of the issue time, as written."""
        return self.series if self.issued_name is None else self.series.assign(**{self.issued_name: self.issued_text})


def _uses_usual_series(grid: Grid, choices: Choices) -> bool:
    """Return whether the column `unique_id` of Nixtla's layout names the series.

    It names the forecasters instead if --option-column says so, or if the truth is one of its labels.
    """
    if _NIXTLA_SERIES in several(choices.option_column, ()) or not grid.has(_NIXTLA_SERIES):
        return False
    if grid.has(choices.truth_column):
        return True
    return name_of(choices.truth_column) not in grid.strings(grid.find(_NIXTLA_SERIES, "")).unique().to_pylist()


def stated_columns(grid: Grid, choices: Choices) -> Part:
    """Find a file's series, issue time and time columns, from the flags or else from Nixtla's column names.

    The column of issue times may be missing, since a file of truths need not have one.
    """
    time = _NIXTLA_TIME if choices.time_column is None and grid.has(_NIXTLA_TIME) else choices.time_column
    is_usual = choices.truth_column is not None and grid.has(_NIXTLA_TIME)
    if grid.has(choices.truth_time_column) and grid.has(choices.truth_column):
        time = choices.truth_time_column
        is_usual = True
    series = choices.series_column
    if series is None and is_usual and _uses_usual_series(grid, choices):
        series = _NIXTLA_SERIES
    issued = _NIXTLA_ISSUED if choices.issued_column is None and is_usual else choices.issued_column
    found = Part(
        grid,
        series=grid.find_all(unless_none(series), "--series-column"),
        issued=grid.find_any(issued, "--issued-column"),
        time=grid.find_all(unless_none(time), "--time-column"),
    )
    claimed = found.claimed
    if len(set(claimed)) < len(claimed):
        twice = max(claimed, key=claimed.count)
        raise InputError(f"{grid.source}: column {grid.title(twice)} is named for two roles; give each its own column")
    return found


def unstated_time(grid: Grid, kinds: Sequence[Kind], claimed: Collection[int]) -> list[int]:
    """The time among the columns that are not `claimed` for another role, if there is one."""
    others = [column for column in range(len(kinds)) if column not in claimed]
    unpinned = [column for column in others if column not in grid.pinned]
    for columns in (unpinned, others):
        time, _ = roles.find_time(grid, kinds, columns, all_claimed=True)
        if time and (kinds[time[0]] == Kind.DATE or not roles.is_index(grid, time[0])):
            return time
    return []


def _are_ends_of_periods(first: np.ndarray, second: np.ndarray, named: Sequence[object]) -> bool:
    """Whether two columns of dates are the ends of periods. Otherwise one of them is more likely the time of issue.

    They are not the ends of periods if most periods would overlap. Nor are they if the later column always names a
    period such as a quarter, and the earlier one is of another kind. `named` has the kind that each names, if any.
    """
    lies_ahead = (named[0] and (first > second).all()) or (named[1] and (second > first).all())
    starts, ends = np.unique(np.sort([first, second], axis=0), axis=1)
    return 2 * (starts[1:] < ends[:-1]).sum() <= len(starts) - 1 and not (lies_ahead and named[0] != named[1])


def refuse_unexplained_dates(
    grid: Grid, kinds: Sequence[Kind], claimed: Collection[int], *, may_be_ends: bool = True
) -> None:
    """Refuse two columns of dates that have no role. If `may_be_ends`, accept two that look like a period's ends."""
    dated = [column for column, kind in enumerate(kinds) if kind == Kind.DATE and column not in claimed]
    if len(dated) < 2:
        return
    readings = [times.readings(grid, [column], date_order=None) for column in dated[:2]]
    if not all(readings) or not all(times.is_dated(each[0]) for each in readings):
        return
    named = [periods.named_period(grid.cell(0, column)) for column in dated[:2]]
    for place in (0, -1):  # of each reading of day and month
        first, second = (times.as_numbers(each[place]) for each in readings)
        if may_be_ends and _are_ends_of_periods(first, second, named):
            return
    raise InputError(
        f"{grid.source}: the rows have two dates, in {grid.titles(dated[:2])}; name the one that says when a forecast "
        "was issued with --issued-column, or if neither does, pass --issued-column none"
    )


def fold_notes(grid: Grid, choices: Choices) -> list[str]:
    """A note on a column that seems to name the folds of a backtest, and that the user has given no role."""
    named = several(choices.columns, grid.names) + several(choices.series_column, grid.names)
    return [
        Note(
            f"Column {quote(name)} looks like a fold, whose rows were forecast together. Pass --issued-column "
            f"{quote(name)} so that no truth is used inside its fold, or --issued-column none if it is no fold.",
            NoteKind.UNUSED_FOLDS,
        )
        for column, name in enumerate(grid.names)
        if (cells.FOLD_NAME.fullmatch(name) or cells.FOLD_LABEL.fullmatch(grid.cell(0, column)))
        and name not in named
        and 1 < roles.count_distinct(grid, [column]) <= len(grid.lines) / 2
    ]


def _stacked(parts: Sequence[Part]) -> Grid:
    """The time columns of several files, one file below the other, so that their times are read alike."""
    first = parts[0]
    names = tuple(first.grid.names[column] for column in first.time)
    table = pa.concat_tables(pa.table(list(map(part.grid.strings, part.time)), names) for part in parts)
    return Grid(first.grid.source, names, tuple(table.columns), lines=np.arange(len(table)))


def _readings(parts: Sequence[Part], date_order: str | None) -> list[np.ndarray]:
    """The times of all `parts`, end to end, in each possible reading. Every one must be understood."""
    stacked = _stacked(parts)
    found = times.readings(stacked, range(len(stacked.names)), date_order)
    if not found or pd.isna(found[0]).any():
        raise stack.time_refusal(parts, pd.isna(found[0]).argmax() if found else 0)
    return found


def _joint_readings(of_times: Sequence[Part], of_issues: Sequence[Part], date_order: str | None) -> list[np.ndarray]:
    """Parse the times of all files, followed by their issue times, as one array for each possible reading.

    The issue times are left out if their column names the folds of a backtest instead.
    """
    found = _readings(of_times, date_order)
    if not of_issues:
        return found
    grid = of_issues[0].grid
    (column,) = of_issues[0].time
    kind = roles.kind_of(grid, column)
    first = grid.cell(0, column)
    is_no_time = kind == Kind.LABEL or found[0].dtype != float
    may_name_folds = (
        is_no_time and not re.search(r"\d{4}", first) and roles.count_distinct(grid, [column]) < len(grid.lines)
    )
    if kind != Kind.DATE and (may_name_folds or cells.FOLD_NAME.fullmatch(grid.names[column])):
        return found
    issues = _readings(of_issues, date_order)
    if found[0].dtype != issues[0].dtype:
        raise InputError(
            f"{grid.source}: the issue time {quote(first)} cannot be compared with the time in "
            f"{of_times[0].grid.titles(of_times[0].time)}; both must be dates, or both numbers"
        )
    if len(found) != len(issues) and len(of_times[0].time) == 1:  # One column has shown the order of day and month.
        return _readings([*of_times, *of_issues], date_order)
    return stack.end_to_end([found, issues])


def _series_labels(files: Sequence[Part]) -> pd.DataFrame:
    names = [files[0].grid.names[column] or "series" for column in files[0].series]
    frames = []
    for file in files:
        if len(file.series) != len(names):
            lacking = file if len(file.series) < len(names) else files[0]
            raise InputError(f"{lacking.grid.source}: no column names each row's series, as in the other files")
        labels = {
            name: file.grid.labels(column, "series").to_pandas()
            for name, column in zip(names, file.series, strict=True)
        }
        frames.append(pd.DataFrame(labels, index=range(len(file.grid.lines))))
    return pd.concat(frames, ignore_index=True)


def _with_issue_times(keys: RowKeys, of_issues: Sequence[Part], has_issue: np.ndarray, issued: np.ndarray) -> RowKeys:
    """Return `keys` with the issue times `issued` added for the rows that `has_issue` marks.

    `issued` is empty if the column names folds. Each fold then counts as issued just before its first time.
    """
    stacked = _stacked(of_issues)
    text = np.full(len(has_issue), "", object)
    text[has_issue] = stacked.text(0)
    is_fold = not len(issued)
    if is_fold:
        first_times = pd.Series(keys.time).groupby([keys.numbered_series()[0], text]).transform("min").to_numpy()
        issued = np.nextafter(first_times[has_issue], -np.inf)
    by_row = np.full(len(has_issue), np.nan)
    by_row[has_issue] = issued
    return replace(
        keys,
        issued=by_row,
        issued_text=text,
        issued_name=stacked.names[0] or "issued",
        waits=np.zeros(len(has_issue)),
        only_order=keys.only_order or is_fold,
    )


def read_keys(files: Sequence[Part], choices: Choices) -> tuple[RowKeys, np.ndarray]:
    """The keys of all rows of all files, end to end; and each row's time as an instant or a number."""
    first = files[0]
    for file in files:
        if len(file.time) != len(first.time):
            raise InputError(
                f"{file.grid.source}: the time in {file.grid.titles(file.time)} cannot be compared with that in "
                f"{first.grid.titles(first.time)}; {choices.advice('time_column', 'truth_time_column')}"
            )
    of_issues = [Part(file.grid, time=file.issued) for file in files if file.issued]
    readings = _joint_readings(files, of_issues, choices.date_order)
    numbers = times.as_numbers(readings[0])
    may_swap = not np.array_equal(readings[0], readings[-1])
    if may_swap and not np.array_equal(times.ranks(readings[0]), times.ranks(readings[-1])):
        raise stack.date_order_refusal([*files, *of_issues], *readings)
    series = _series_labels(files)
    rows = len(series)
    keys = RowKeys(series, numbers[:rows], only_order=times.is_ranked(readings[0]), may_swap=may_swap)
    if of_issues:
        has_issue = np.repeat([bool(each.issued) for each in files], [len(each.grid.lines) for each in files])
        keys = _with_issue_times(keys, of_issues, has_issue, issued=numbers[rows:])
    return keys, readings[0][:rows]
