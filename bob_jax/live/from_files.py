"""Continue a run from a state file with the rows of input files, as `--state` does.

The steps are `read_rows`, then `check_same_settings` if there is a state, then `take_in_rows`, and last `saving`.
"""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bob_jax.api.tables.scale import check_direction
from bob_jax.errors import InputError, NoRows
from bob_jax.io.files.source import only_whole_lines
from bob_jax.io.grid import find_name
from bob_jax.io.messages import FilePath, NoteKind, label, listing, without_notes
from bob_jax.io.tables.record import Table
from bob_jax.io.tables.table import read_files
from bob_jax.live.inputs import lacking, with_columns
from bob_jax.live.live_run import LiveRun
from bob_jax.live.new_rows import InputOptions
from bob_jax.live.state_file import writing_state
from bob_jax.live.table import Live

_SETTINGS_IN_MESSAGES = {"problem": "the command", "strict": "bob-strict:", "absences": "--fill absent:"}


class FileRows(NamedTuple):
    """The rows of a command's files."""

    table: Table | None  # None if there are none
    source: str  # what messages call the files
    gaps: bool  # whether cells may be empty, and columns missing
    fill_down: bool  # whether those are still to be filled from above, which may reach back into the state
    is_cut: bool  # whether a last line was left out, as cut off and unreadable

    @property
    def names(self) -> tuple[str, ...]:
        return () if self.table is None else self.table.names


def _has_rows(path: FilePath, reading: dict[str, Any]) -> bool:
    try:
        read_files(path, **reading)
    except InputError as error:
        return not isinstance(error, NoRows)
    return True


def _table_or_none(paths: Sequence[FilePath], reading: dict[str, Any]) -> Table | None:
    """The table that these files hold; None if no file has a row."""
    try:
        return read_files(paths, **reading)
    except NoRows:
        if len(paths) > 1 and any(_has_rows(path, reading) for path in paths):
            raise
        return None


def read_rows(paths: Sequence[FilePath], reading: dict[str, Any], state_path: FilePath) -> FileRows:
    """Read files with the keywords `reading` of `read_table`. They may have no rows if the state exists."""
    fill_down = reading.get("fill") == "previous" and "truth" not in reading and "every" not in reading
    if fill_down:
        reading = reading | {"fill": "absent"}
    is_cut = False
    try:
        table = _table_or_none(paths, reading)
    except InputError as refusal:
        is_cut = True
        try:
            with only_whole_lines():
                table = _table_or_none(paths, reading)
        except InputError:
            raise refusal from None
    source = label(paths[0])
    if table is None and not os.path.lexists(state_path):
        raise InputError(f"{source}: there are no rows, and {label(state_path)} does not exist yet")
    return FileRows(table, source, gaps=reading.get("fill") == "absent", fill_down=fill_down, is_cut=is_cut)


def check_same_settings(saved: LiveRun, wanted: LiveRun, path: FilePath) -> None:
    """Refuse the first setting that differs. The problem comes first, since it explains other differences."""
    for name in sorted(saved._settings, key=lambda name: name != "problem"):
        old = saved._settings[name]
        new = wanted._settings[name]
        if old != new:
            flag = _SETTINGS_IN_MESSAGES.get(name, "--" + name.replace("_", "-"))
            change = "of other values" if name == "distances" else f"{old!r}, not {new!r}"
            raise InputError(f"{label(path)}: made for {flag} {change}; use those, or a new state file")


def blend_columns(saved: LiveRun | None, rows: FileRows, *, truth: str, baseline: str | None) -> tuple[list[str], str]:
    """Return the names of a blend's forecasters and of its truth column.

    They come from the `saved` run if there is one, and otherwise from the first `rows`.
    """
    from bob_jax.api.forecasts.table import only_forecasters, with_truth_column  # Other commands start sooner without.

    names = list(saved._columns if saved else rows.names)
    if saved or truth.casefold() in map(str.casefold, names):  # The first rows may lack the truth.
        truth = names.pop(find_name(names, truth, "--truth", "column"))
    if not saved and rows.table and names:
        forecasts = with_truth_column(with_columns(rows.table, (*names, truth), gaps=True), truth)
        names = list(only_forecasters(forecasts, baseline).table.names)
    return names, truth


def take_in_rows(live: LiveRun, rows: FileRows, *, append: bool, state_path: FilePath) -> None:
    """Count those of `rows` that are new to `live`. Nothing is saved."""
    columns = live._columns
    table = Table(np.zeros((0, len(columns))), columns) if rows.table is None else rows.table
    missing = lacking(columns, among=table.names)
    if missing and not rows.gaps:
        raise InputError(
            f"{label(state_path)}: made for the columns {listing(columns)}, but the file lacks {listing(missing)}"
        )
    check_direction(table, live._settings.get("maximize", False))
    empty_means_absent = isinstance(live, Live) and not rows.fill_down
    if not empty_means_absent:
        table = replace(table, notes=without_notes(table.notes, NoteKind.ABSENT_CELLS))
    options = InputOptions(append=append, fill_down=rows.fill_down, is_file=True, is_cut=rows.is_cut)
    try:
        live._take_in(with_columns(table, columns, gaps=rows.gaps), options)
    except InputError as error:
        raise InputError(f"{rows.source}: {error}") from None


def saving(live: LiveRun, path: FilePath) -> AbstractContextManager[None]:
    """Return a context manager that saves the state of `live`.

    The state is written to disk before the block begins, and replaces `path` only if the block succeeds.
    """
    return writing_state(path, live._state())
