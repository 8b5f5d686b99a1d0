"""Distance matrices, and requests for points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.files import frames
from bob_jax.io.files.source import Source
from bob_jax.io.grid import Grid, name_of
from bob_jax.io.layout.formats import Dialect, read_grid
from bob_jax.io.layout.header import Head, count_titles
from bob_jax.io.layout.numeric import empty_cell, read_numbers, same_unit
from bob_jax.io.layout.roles import Kind, kinds_of
from bob_jax.io.messages import FilePath, listing, quote


class Distances(NamedTuple):
    """A matrix that has been read, but is not yet known to be a metric."""

    names: Sequence[str] | None  # None for a bare array
    matrix: Any  # [n, n], with rows and columns in the order of `names`
    source: str | None = None  # the file
    notes: tuple[str, ...] = ()


def _first_full_row(name: str, head: Head, lines: Sequence[int], unit: str) -> int:
    """The `HeaderRule` of a matrix. Points may be named by numbers, so a matrix is always taken to have a header."""
    titles = count_titles(head)
    if titles and len(head[titles - 1]) == len(head[titles]) - 1 and set(head[titles - 1]) & set(head[titles]):
        titles -= 1
    return lines[titles]


def row_names(grid: Grid, column: int) -> dict[str, int]:
    """The row of each name in `column`."""
    rows: dict[str, int] = {}
    for row, name in enumerate(grid.text(column)):
        if not name:
            raise InputError(f"{grid.place(row, column)}: the name is empty")
        if rows.setdefault(name, row) != row:
            raise InputError(f"{grid.place(row)}: {quote(name)} is already at {grid.unit} {grid.lines[rows[name]]}")
    return rows


def read_distances(
    path: FilePath,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    gaps: bool = False,
) -> Distances:
    """The names in the header, and the matrix with its rows put in the same order. With `gaps`, empty cells are NaN."""
    grid = read_grid(path, encoding, Dialect(delimiter=delimiter, decimal=decimal, header=_first_full_row))
    return _matrix(grid, decimal, gaps)._replace(source=grid.source)


def _has_column_of_names(frame: pd.DataFrame) -> bool:
    return not frames.has_index(frame) and any(isinstance(cell, str) for cell in frame.values[:1].flat)


def _cut(distances: Distances, frame: pd.DataFrame, wanted: Sequence[str] | None) -> Distances:
    """Return `distances` with its matrix taken from `frame`.

    The rows and columns are those named in `wanted`, in that order. By default they follow the columns of `frame`.
    """
    rows = [name_of(label) for label in frame.index]
    columns = [name_of(label) for label in frame.columns]
    names = list(wanted or columns)
    place = f"{distances.source}: " if distances.source else ""
    for kind, present in (("column", pd.Index(columns)), ("row", pd.Index(rows))):
        if present.has_duplicates:
            raise InputError(f"the distances' {kind}s have the name {quote(present[present.duplicated()][0])} twice")
        if absent := [name for name in names if name not in present]:
            raise InputError(
                f"{place}the distances have no {kind} for {quote(absent[0])}; they have {listing(list(present))}"
            )
    named = frame.set_axis(rows, axis=0).set_axis(columns, axis=1)
    return distances._replace(names=names, matrix=named.loc[names, names])


def as_distances(data: Any, wanted: Sequence[str] | None = None) -> Distances:
    """A matrix from an array or a table, cut and ordered as `wanted`. A DataFrame's index names its rows."""
    if not isinstance(data, Distances):
        frame = frames.as_frame(data)
        if frame is None:
            return Distances(names=None, matrix=data)
        if not _has_column_of_names(frame):
            return _cut(Distances(names=None, matrix=frame), frame, wanted)
        data = _matrix(frames.frame_grid("the distances", frame), decimal=None, gaps=True)
    return _cut(data, pd.DataFrame(data.matrix, index=data.names, columns=data.names), wanted)


def _name_column(grid: Grid, words: Sequence[int]) -> int:
    """The column that names the rows. `words` are those that hold no numbers."""
    if "" in grid.names:
        key = grid.names.index("")
    elif words and grid.cell(0, 0) not in grid.names:
        key = words[0]
    else:
        key = 0
    if cells.is_number(grid.names[key]):
        raise InputError(f"{grid.source}: the matrix must begin with a header of names, and each row with its name")
    first = grid.cell(0, key)
    if len(grid.lines) >= len(grid.names) and cells.is_number(first) and first not in grid.names:
        raise InputError(f"{grid.place(0)}: each row must begin with its name, not {quote(first)}")
    return key


def _check_same_names(grid: Grid, rows: dict[str, int], columns: Sequence[str]) -> None:
    """Refuse a matrix unless each of its `rows` has the name of one of its `columns`, and the reverse."""
    seen: set[str] = set()
    for name in columns:
        if name in seen:
            raise InputError(f"{grid.source}: two columns have the name {quote(name)}")
        seen.add(name)
    for name, row in rows.items():
        if name not in seen:
            raise InputError(f"{grid.place(row)}: row {quote(name)} has no column; the columns are {listing(columns)}")
    for name in columns:
        if name not in rows:
            raise InputError(f"{grid.source}: column {quote(name)} has no row; the rows are {listing(list(rows))}")


def _matrix(grid: Grid, decimal: str | None, gaps: bool) -> Distances:
    """The distances in a grid that names its rows in one of its columns."""
    if grid.bare:
        raise InputError(f"{grid.source}: a distance matrix needs names for its rows and columns; save it as CSV")
    words = [column for column, kind in enumerate(kinds_of(grid)) if kind not in (Kind.AMOUNT, Kind.CLOCK, Kind.EMPTY)]
    key = _name_column(grid, words)
    if grid.cell(len(grid.lines) - 1, key) not in grid.names:
        grid = grid.without_summaries()
    rows = row_names(grid, key)
    columns = [
        column for column, name in enumerate(grid.names) if column != key and (name in rows or column not in words)
    ]
    names = tuple(grid.names[column] for column in columns)
    if not set(rows) <= set(grid.names):  # A header in another letter case still matches; the rows give the spelling.
        spelling = {name.casefold(): name for name in rows}
        names = tuple(name if name in rows else spelling.get(name.casefold(), name) for name in names)
    _check_same_names(grid, rows, names)
    numbers = read_numbers(grid, columns, decimal)
    if not gaps and np.isnan(numbers.values).any():
        row, column = np.argwhere(np.isnan(numbers.values))[0].tolist()
        raise InputError(f"{empty_cell(grid, row, columns[column])}; --repair fills it from the other distances")
    matrix = numbers.values[[rows[name] for name in names]]
    return Distances(names, matrix, notes=(*grid.notes, *numbers.notes, *same_unit(numbers.units)))


class Requests(NamedTuple):
    """The points that are asked for, in order, with what a message needs to point at one."""

    names: list[str]
    lines: Sequence[object]  # the number of each
    place: str = "request "  # what precedes that number in a message
    notes: tuple[str, ...] = ()


def read_names(path: FilePath, *, encoding: str | None = None) -> Requests:
    """The name on each line that is not blank."""
    source = Source(path, encoding)
    names: list[str] = []
    numbers: list[int] = []
    for block in source.blocks():
        text, lines = block.filled_lines()
        limits.check(source.name, len(names) + len(lines), limits.MAX_REQUESTS, "requests")
        names += [name[1:-1] if len(name) > 2 and name[0] == name[-1] == '"' else name for name in text.to_pylist()]
        numbers += lines.tolist()
    if not names:
        raise InputError(f"{source.name}: there are no requests")
    names = list(map(cells.plain_spaces, names))
    return Requests(names, lines=numbers, place=f"{source.name}, line ", notes=tuple(source.notes))
