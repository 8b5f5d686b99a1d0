"""Tables with a row for each round and a column for each option."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bob_jax.errors import InputError
from bob_jax.io import frames, limits, roles
from bob_jax.io.formats import read_grid
from bob_jax.io.grid import Grid, numbered_names
from bob_jax.io.messages import FilePath, quote
from bob_jax.io.numeric import read_numbers

ERRORS = {"absolute": np.abs, "squared": np.square}


@dataclass(frozen=True, eq=False)
class Table:
    values: np.ndarray  # [rounds, options] float64, finite
    names: tuple[str, ...]  # [options]
    time: list[str] | None = None  # [rounds] as the user wrote it
    time_name: str | None = None
    notes: tuple[str, ...] = ()  # sentences for the report
    holds_errors: bool = False  # of forecasts

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least value and the greatest; NaN if there is one."""
        return (float(self.values.min()), float(self.values.max())) if self.values.size else (0.0, 0.0)


def read_table(
    path: FilePath,
    *,
    columns: Sequence[str] | str | None = None,
    time_column: str | None = None,
    truth: str | None = None,
    error: str = "absolute",
    fill: str | float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
) -> Table:
    """Read delimited text, Parquet, .npy or .xlsx. Each keyword is the flag of that name in docs/formats.md."""
    grid = read_grid(path, delimiter=delimiter, decimal=decimal, encoding=encoding, sheet=sheet, header=header)
    return _table(grid.without_total(), columns, time_column, truth, error, fill, decimal)


def as_table(
    data: Any,
    *,
    columns: Sequence[str] | str | None = None,
    time_column: str | None = None,
    truth: str | None = None,
    error: str = "absolute",
    fill: str | float | None = None,
) -> Table:
    """Check an array, a nested list, a DataFrame or a `Table`, by the rules of `read_table`.

    >>> as_table(pd.DataFrame({"year": [2023, 2024], "coal": [3, 4], "wind": [5, 2]})).names
    ('coal', 'wind')
    """
    if isinstance(data, str | os.PathLike):
        raise InputError(f"expected an array or a DataFrame, not the path {quote(data)}; read it with read_table")
    as_it_is = all(choice is None for choice in (columns, time_column, truth, fill)) and error in ERRORS
    if as_it_is and (ready := _needs_no_reading(data)):
        return ready
    if isinstance(data, Table):
        grid = replace(frames.array_grid("the table", data.values), names=data.names, notes=data.notes)
        if time_column is not None and time_column == data.time_name:
            time_column = None
        table = _table(grid, columns, time_column, truth, error, fill, None)
        table = replace(table, holds_errors=table.holds_errors or data.holds_errors)
        return replace(table, time=data.time, time_name=data.time_name) if time_column is None else table
    if isinstance(data, Mapping | pd.Series):
        try:
            data = pd.DataFrame(data)
        except ValueError as problem:
            raise InputError(f"the table: its columns do not fit together ({problem})") from None
    if isinstance(data, pd.DataFrame):
        grid = frames.frame_grid("the DataFrame", data)
    else:
        grid = frames.array_grid("the array", data)
    return _table(grid, columns, time_column, truth, error, fill, None)


def _needs_no_reading(data: Any) -> Table | None:
    """`data` as a table, if it is one already or a plain matrix of finite floats."""
    if type(data) is np.ndarray and data.ndim == 2 and data.dtype.kind == "f":
        limits.check_shape("the array", *data.shape)
        data = Table(data.astype(np.float64, copy=False), numbered_names(data.shape[1]))
    data = replace(data) if isinstance(data, Table) else data  # The caller may have edited the values.
    return data if isinstance(data, Table) and data.values.size and np.isfinite(data.extremes).all() else None


def _chosen(grid: Grid, columns: Sequence[str] | str) -> list[int]:
    if isinstance(columns, str):
        columns = [columns] if columns in grid.names else columns.split(",")
    return [grid.find(name, "--columns") for name in (columns if isinstance(columns, Iterable) else [columns])]


def _time(grid: Grid, columns: Sequence[int]) -> tuple[list[str] | None, str | None]:
    if not columns:
        return None, None
    parts = [grid.text(column) for column in columns]
    time = parts[0] if len(parts) == 1 else [" ".join(row).strip() for row in zip(*parts, strict=True)]
    if len(time) > 1 and not time[-1] and all(time[:-1]) and grid.columns[columns[0]].type == pa.string():
        raise InputError(
            f"{grid.place(len(time) - 1, columns[0])}: only the last row has no time; if it is a total, remove it"
        )
    name = " ".join(grid.names[column] for column in columns)
    return time, "index" if not name or name.startswith("Unnamed: ") else name


def _check_options(grid: Grid, options: Sequence[int]) -> None:
    if not options:
        raise InputError(
            f"{grid.source}: no column of numbers is left as an option ({grid.unit} {grid.lines[0]} begins "
            f"{quote(grid.cell(0, 0))}); check --delimiter, --time-column and --columns"
        )
    for column in options:
        if not grid.names[column]:
            raise InputError(f"{grid.source}: column {column + 1} has no name; name it, or pass --columns or --header")
    name, count = Counter(grid.names[column] for column in options).most_common(1)[0]
    if count > 1:
        raise InputError(f"{grid.source}: {count} columns have the name {quote(name)}; each option needs its own")


def _table(
    grid: Grid,
    columns: Sequence[str] | str | None,
    time_column: str | None,
    truth: str | None,
    error: str,
    fill: str | float | None,
    decimal: str | None,
) -> Table:
    if error not in ERRORS:
        raise InputError(f"{grid.source}: --error must be absolute or squared, not {quote(error)}")
    truths = [] if truth is None else [grid.find(truth, "--truth")]
    options = [] if columns is None else [column for column in _chosen(grid, columns) if column not in truths]
    if time_column is None:
        times, ignored = roles.find_time(grid, {*options, *truths}, columns is not None)
    else:
        times = [] if time_column == "none" else [grid.find(time_column, "--time-column")]
        if set(times) & {*options, *truths}:
            raise InputError(f"{grid.source}: --time-column {quote(time_column)} is also in --columns or --truth")
        ignored = [0] if roles.starts_with_index(grid) and 0 not in times + options + truths else []
    notes = [f"Ignored the index in column {grid.title(column)}." for column in ignored]
    if columns is None:
        for column in sorted(set(range(len(grid.names))) - {*times, *ignored, *truths}):
            if not grid.bare and roles.holds_labels(grid, column):
                notes.append(f"Ignored column {grid.title(column)}, which holds no numbers.")
            else:
                options.append(column)
    _check_options(grid, options)
    advice = "; pass --fill previous or --fill NUMBER to fill such cells"
    values, number_notes = read_numbers(grid, options + truths, decimal, fill, advice)
    if truths:
        with np.errstate(over="ignore"):
            values = ERRORS[error](values[:, :-1] - values[:, -1:])
        for row, option in np.argwhere(np.isinf(values))[:1]:
            raise InputError(f"{grid.place(row, options[option])}: the {error} error is too large to hold")
        notes.append(f"Each loss is the {error} error from column {grid.title(truths[0])}.")
    if times and roles.runs_backwards(grid, times[0]):
        notes.append("The time runs backwards, but rows are used in the order given: put the oldest first.")
    names = tuple(grid.names[column] for column in options)
    return Table(values, names, *_time(grid, times), (*grid.notes, *number_notes, *notes), bool(truths))
