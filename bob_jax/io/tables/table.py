"""Tables with a row for each round and a column for each option."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.files import frames
from bob_jax.io.grid import Grid, numbered_names, several
from bob_jax.io.layout import periods, times
from bob_jax.io.layout.formats import Dialect, read_grid
from bob_jax.io.layout.numeric import with_codes
from bob_jax.io.layout.roles import kinds_of
from bob_jax.io.messages import FilePath, as_shown, quote
from bob_jax.io.tables.codes import CODES, suspected_codes
from bob_jax.io.tables.columns import Choices, assign
from bob_jax.io.tables.forecast_files import is_keyed, refuse_truths_without_the_time
from bob_jax.io.tables.keyed import read_keyed
from bob_jax.io.tables.keys import fold_notes, refuse_unexplained_dates
from bob_jax.io.tables.record import Table
from bob_jax.io.tables.rounds import arrange
from bob_jax.io.where import Where, keep_rows

ERRORS = {"absolute": np.abs, "squared": np.square}


def refuse_codes(table: Table, *, expected: tuple[float, float] = (0, 0)) -> None:
    """Refuse what seems to be a code for a missing value, unless `--missing none` says that all values are real.

    If there are only one or two such values and they lie in the user's `expected` range, they are taken as real, since
    a table of a few rows does not show which values are usual.
    """
    least, most = table.extremes
    possible = [code for code in CODES if not (code < least or code > most)]
    if not possible or table.holds_errors or "none" in map(str, several(table.said.missing, ())):
        return
    suspect = suspected_codes(table.values, table.row_keys.numbered_series()[0], possible)
    codes = table.values[suspect]
    if len(codes) > 2 or ((codes < expected[0]) | (codes > expected[1])).any():
        raise InputError(
            f"{table.place(suspect)} looks like a code for a missing value; pass --missing {codes[0]:.10g}, or "
            "--missing none if it is real"
        )


def read_table(
    path: FilePath | Sequence[FilePath],
    *,
    columns: Sequence[str] | str | None = None,
    time_column: str | None = None,
    truth: str | None = None,
    error: str = "absolute",
    fill: str | float | None = None,
    option_column: Sequence[str] | str | None = None,
    value_column: str | None = None,
    every: Any = None,
    date_order: str | None = None,
    where: Where = None,
    missing: Any = None,
    series_column: Sequence[str] | str | None = None,
    issued_column: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
) -> Table:
    r"""Read a table of losses from delimited text, JSON, Parquet, .npy or .xlsx. docs/formats.md has the rules.

    Args:
        path: A file, or several files that hold one option each and are joined on time.
        columns: The options to use, in this order: columns, or labels in long form.
        time_column: The column that tells the time, or "none".
        truth: The option that the others are forecasts of. Each loss is then an error.
        error: "absolute" or "squared".
        fill: For empty cells: "previous", a number, or "absent" if the option cannot be held then.
            By default they are refused.
        option_column: In long form, the column or columns that name a row's option; "none" for wide form.
        value_column: In long form or with several files, the column that holds the losses.
        every: Hold each value until the next, on a grid of this step: "1h", a `timedelta`, or a number for plain times.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        where: Keep only some rows: `{"zone": "DE"}`, `{"zone": ["DE", "FR"]}`, or texts like "zone=DE". A row must
            have one of the values in each column. Such a column is then no option.
        missing: A code such as −999 that stands for no value, or a list of them; "none" to take every value as real.
        series_column: For `run_blend`, the column or columns that name each row's series; "none" for one series.
        issued_column: For `run_blend`, the column that says when each forecast was issued, or "none".
        delimiter: One character, "tab" or "space".
        decimal: "." or ",".
        encoding: Such as "cp1250".
        sheet: A workbook's sheet, by name or by number from 1; or a JSON document's key.
        header: The header's line, or 0 for none.

    Returns:
        A table for `run_experts`, `run_mts` or `Live.update`: `values` [T, N], the options' `names`, each round's
        `time`, and `notes` on how it was read.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "prices.csv")
        ...     _ = path.write_text("year,coal,wind\n2023,3,5\n2024,4,2\n")
        ...     print(read_table(path).names)
        ('coal', 'wind')
    """
    return read_files(**locals())


def read_files(path: FilePath | Sequence[FilePath], *, encoding: str | None = None, **reading: Any) -> Table:
    """As `read_table`, with any of the fields of `Dialect` and of `Choices` as keywords."""
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths:
        raise InputError("name at least one file")
    dialect = Dialect(**{name: value for name, value in reading.items() if name in Dialect._fields})
    choices = Choices(**{name: value for name, value in reading.items() if name not in Dialect._fields})
    return _table([read_grid(each, encoding, dialect) for each in paths], choices, dialect.decimal)


def as_table(data: Any, **reading: Any) -> Table:
    """Check an array, a nested list, a `Table`, or a pandas, Arrow or Polars table, by the rules of `read_table`.

    >>> as_table(pd.DataFrame({"year": [2023, 2024], "coal": [3, 4], "wind": [5, 2]})).names
    ('coal', 'wind')
    """
    if isinstance(data, str | os.PathLike):
        raise InputError(f"expected an array or a DataFrame, not the path {quote(data)}; read it with read_table")
    if unknown := [name for name in reading if not hasattr(Choices, name)]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    choices = Choices(**reading)
    as_it_is = all(value is None for name, value in reading.items() if name != "error") and choices.error in ERRORS
    ready = _needs_no_reading(data) if as_it_is else None
    if ready is not None:
        return ready
    if isinstance(data, Table):
        return _read_again(data, choices)
    if isinstance(data, list | tuple) and data and all(isinstance(each, pd.DataFrame) for each in data):
        grids = [frames.frame_grid(f"DataFrame {number}", each) for number, each in enumerate(data, start=1)]
        return _table([grid.with_plain_spaces() for grid in grids], choices, decimal=None)
    frame = frames.as_frame(data)
    grid = frames.array_grid("the array", data) if frame is None else frames.frame_grid("the DataFrame", frame)
    return _table([grid.with_plain_spaces()], choices, decimal=None)


def _read_again(old: Table, choices: Choices) -> Table:
    """Apply further `choices` to a table that has been read."""
    for name in ("where", "series_column", "issued_column"):
        if getattr(choices, name):
            raise InputError(f"the table has been read already; pass {name}= to read_table")
    if choices.time_column == old.time_name:
        choices = replace(choices, time_column=None)
    if old.has_absences and choices.fill is None:
        choices = replace(choices, fill="absent")
    keeps_time = choices.time_column is None and choices.every is None
    if choices.every is not None and old.time is not None:
        frame = pd.DataFrame(old.values, index=pd.Index(old.time, name=old.time_name), columns=old.names)
        grid = frames.frame_grid("the table", frame)
    else:
        grid = replace(frames.array_grid("the table", old.values), names=old.names)
    table = _table([replace(grid, notes=old.notes)], choices, decimal=None)
    said = replace(choices, columns=choices.columns or old.said.columns, missing=choices.missing or old.said.missing)
    table = replace(table, holds_errors=table.holds_errors or old.holds_errors, said=said)
    return replace(table, time=old.time, time_name=old.time_name, when=old.when, keys=old.keys) if keeps_time else table


def _needs_no_reading(data: Any) -> Table | None:
    """`data` as a table, if it is one already or a plain matrix of finite floats."""
    if type(data) is np.ndarray and data.ndim == 2 and data.dtype.kind == "f":
        limits.check_shape("the array", *data.shape)
        table = Table(np.asarray(data, np.float64), numbered_names(data.shape[1]))
    elif isinstance(data, Table):
        table = replace(data)  # A copy forgets the `extremes`: the caller may have edited the values.
    else:
        return None
    return table if table.values.size and np.isfinite(table.extremes).all() else None


def _errors(source: str, table: Table, error: str) -> Table:
    """The `error` of each column of `table` from the last, which is the truth."""
    *names, truth = table.names
    if not names:
        raise InputError(f"{source}: no option is left beside --truth")
    refuse_codes(table)
    with np.errstate(over="ignore"):
        errors = ERRORS[error](table.values[:, :-1] - table.values[:, -1:])
    if np.isinf(errors).any():
        row, option = np.argwhere(np.isinf(errors))[0]
        raise InputError(f"{source}, round {row + 1}, {quote(names[option])}: the error is too large to hold")
    note = f"Each loss is the {error} error from column {quote(truth)}."
    return table.noting(note, values=errors, names=tuple(names), holds_errors=True)


def _arranged(grids: Sequence[Grid], choices: Choices, decimal: str | None) -> Table:
    """The rows of these grids, put together by their keys if they have any, and else by their times."""
    if choices.truth_column is not None and choices.truth_time_column is None:
        refuse_truths_without_the_time(grids, choices)
    if is_keyed(grids, choices):
        return read_keyed(grids, choices, decimal)
    if choices.truth_column is not None and choices.time_column is None and choices.issued_column is None:
        refuse_unexplained_dates(grids[0], kinds_of(grids[0]), claimed=list(grids[0].pinned))
    return arrange([assign(grid, choices, alone=len(grids) == 1) for grid in grids], choices, decimal)


def _table(grids: Sequence[Grid], choices: Choices, decimal: str | None) -> Table:
    """The table that these grids make, one for each file."""
    source = grids[0].source
    if choices.error not in ERRORS:
        raise InputError(f"{source}: --error must be absolute or squared, not {quote(choices.error)}")
    tidy = keep_rows([grid.without_summaries() for grid in grids], choices.where)
    tidy = [with_codes(grid, choices.missing) for grid in tidy]
    table = _arranged(tidy, choices, decimal)
    notes = [note for grid in tidy for note in grid.notes] + list(table.notes)
    if len(table.when) == 1 and times.is_dated(table.when[0]) and not np.isnat(table.when[0]).any():
        notes += periods.far_notes(times.as_numbers(table.when[0]), table.time)
    if (
        choices.truth_column is not None
        and choices.issued_column is None
        and not (table.keys and table.keys.issued_name)
    ):
        notes += fold_notes(tidy[0], choices)
    if len(table.names) > 2 and all(map(cells.is_date, table.names)):
        notes.append("The options are named by dates. If each row is an option, transpose the table.")
    table = replace(
        table,
        values=np.ascontiguousarray(table.values, np.float64),
        notes=as_shown(notes),
        has_absences=bool(np.isnan(table.values).any()),
        when=tuple(each for each in table.when if table.keys or not times.is_ranked(each)),
        grid_rows=None,
        unfinished=any(grid.unfinished for grid in grids),
        said=choices,
    )
    return table if choices.truth is None else _errors(source, table, choices.error)
