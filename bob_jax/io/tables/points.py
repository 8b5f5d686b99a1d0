"""Points with names and coordinates, from a file or from a table in memory."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.files import frames
from bob_jax.io.grid import Grid, name_of
from bob_jax.io.layout import roles
from bob_jax.io.layout.formats import Dialect, read_grid
from bob_jax.io.layout.header import Head, count_titles
from bob_jax.io.layout.numeric import empty_cell, read_numbers, same_unit
from bob_jax.io.layout.roles import Kind
from bob_jax.io.messages import FilePath, counted, listing, quote
from bob_jax.io.tables.metrics import row_names

NAME_HEADERS = ("name", "id", "point", "label", "site", "node", "vertex", "station")
_LATITUDE = r"(?i)(^|[^a-z]|intpt)(lat|latd|latitude|latitud|breite|breitengrad)($|[^a-z])"
_LONGITUDE = r"(?i)(^|[^a-z]|intpt)(lon|lng|long|longd|longitude|longitud|länge|längengrad)($|[^a-z])"
_AXIS = r"(?i)^((pos|coord|point|loc)[ _.]?)?([xyz]\d{0,2}|easting|northing)([ _.]?(coord|pos).*|[ _.]k?m| ?[(\[].*)?$"
_PLACE = r"(?i)(\b|_)(geometry|geom|wkt|coord\w*|lat_?(lon|lng)g?)\b"


class Points(NamedTuple):
    """Named points, before a metric is chosen for them."""

    names: tuple[str, ...]  # [n]
    coordinates: np.ndarray  # [n, axes]
    axes: tuple[str, ...]
    on_globe: bool  # whether the axes are named as a latitude and then a longitude
    notes: tuple[str, ...]


class PointsFile(NamedTuple):
    """A file whose columns have no roles yet, since those depend on the requests."""

    grid: Grid
    decimal: str | None


def _header(name: str, head: Head, lines: Sequence[int], unit: str) -> int:
    """The `HeaderRule` of a file of points."""
    titles = count_titles(head)
    first = head[titles]
    word = first[0].lower()
    if word in NAME_HEADERS and word not in ("name", "id") and len(first) > 1 and all(map(cells.is_number, first[1:])):
        raise InputError(
            f"{name}, {unit} {lines[titles]}: cannot tell whether {listing(first)} is a header or a point; "
            "begin the file with a header such as name,x,y"
        )
    if not word or word in NAME_HEADERS or not any(map(cells.is_number, first[1:])):
        return lines[titles]
    if titles and len(head[titles - 1]) == len(first) - 1 > 1:  # As R writes it, with no cell for the names.
        return lines[titles - 1]
    if not all(cells.is_comment(row[0]) for row in head[:titles]):
        raise InputError(f"{name}, {unit} {lines[titles]}: expected a header such as name,x,y, not {listing(first)}")
    return 0


def read_points(
    path: FilePath, *, delimiter: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> PointsFile:
    """A file of points, for `as_points`."""
    grid = read_grid(path, encoding, Dialect(delimiter=delimiter, decimal=decimal, header=_header))
    return PointsFile(grid.without_summaries(), decimal)


def _grid(points: Any) -> Grid:
    """Convert points that are in memory to a grid.

    The index becomes the first column, which names the points unless `_name_column` finds a better one.
    """
    try:
        if isinstance(points, dict):
            points = pd.DataFrame(np.array(list(points.values()), float), index=list(points))
        frame = frames.as_frame(points)
        if frame is None:
            frame = pd.DataFrame(points)
    except (TypeError, ValueError):
        raise InputError("the points must be rows of numbers, all of one length") from None
    if frame.empty:
        raise InputError("there are no points")
    index = frame.index.to_flat_index()
    grid = frames.frame_grid("the points", frame.set_axis(pd.Index(list(map(name_of, index)), name=index.name)))
    return replace(grid, named=not isinstance(frame.columns, pd.RangeIndex))


def _matching(grid: Grid, columns: Sequence[int], pattern: str) -> list[int]:
    """Those of `columns` whose names match."""
    spaced = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name) for name in grid.names]  # decimalLatitude
    return [column for column in columns if re.search(pattern, spaced[column])]


def _globe(grid: Grid, columns: Sequence[int]) -> list[int]:
    """The latitude and the longitude among `columns`, if there are such."""
    north = _matching(grid, columns, _LATITUDE)
    east = _matching(grid, columns, _LONGITUDE)
    if north and east and (len(north) > 1 or len(east) > 1 or north == east):
        raise InputError(
            f"{grid.source}: choose a latitude and a longitude among {grid.titles(north + east)} with --coordinates"
        )
    return north + east if north and east else []


def _name_column(grid: Grid, kinds: Sequence[Kind], free: Sequence[int], requests: Collection[str]) -> int:
    """Return the column that names the points, which is the one that matches the most requests.

    Ties go first to a column with a heading in `NAME_HEADERS`, then to an index, and then to a column of words. An
    index that counts from 0 comes after those.
    """
    headers = [name.lower() for name in grid.names]
    likely = [headers.index(header) for header in NAME_HEADERS if header in headers]
    if kinds[0] == Kind.LABEL or (grid.indexed and grid.cell(0, 0) != "0"):
        likely.append(0)
    likely += [column for column in free if kinds[column] in (Kind.LABEL, Kind.DATE)]
    if roles.starts_with_index(grid):
        likely.append(0)
    in_order = [column for column in [*likely, *free] if column in free]
    matches = {column: len(set(grid.text(column)).intersection(requests)) for column in in_order}
    candidates = [column for column, count in matches.items() if column in likely or count == len(requests) > 0]
    if not candidates:
        raise InputError(f"{grid.source}: the points have no names; put them in a column `name`, or pass --name-column")
    return max(candidates, key=lambda column: matches[column])


def _possible_axes(grid: Grid, numeric: Sequence[int], key: int) -> list[int]:
    """The `numeric` columns that are neither names nor an index."""
    taken = {key, 0} if roles.starts_with_index(grid) else {key}
    return [column for column in numeric if column not in taken and grid.names[column].lower() not in NAME_HEADERS]


def _check_numbers_are_axes(grid: Grid, words: Sequence[int], possible_axes: Sequence[int]) -> None:
    """Refuse to treat every numeric column as a coordinate when that is doubtful.

    It is doubtful if one of the text columns `words` seems to hold the location, or if a file with no header has text
    columns and more than two possible axes.
    """
    places = [column for pattern in (_PLACE, _LATITUDE, _LONGITUDE) for column in _matching(grid, words, pattern)]
    places += [column for column in words if re.search(r"\d\.\d+,? +-?\d+\.\d", grid.cell(0, column))]
    if places:
        cause = f"{grid.titles(places[:1])} is not one number in each row"
    elif words and not grid.named and len(possible_axes) > 2:
        cause = "there is no header"
    else:
        return
    raise InputError(f"{grid.source}: {cause}; give each coordinate a column, and name those with --coordinates")


def _without_unnamed(grid: Grid, key: int) -> Grid:
    """The grid without the points that have no name in the column `key`, unless none has one."""
    named = np.flatnonzero(grid.text(key))
    unnamed = len(grid.lines) - len(named)
    if not unnamed or not len(named):
        return grid
    return grid.take(named, f"Skipped {counted(unnamed, 'point')} with no {grid.title(key)}.")


def as_points(
    points: Any, requests: Collection[str] = (), *, coordinates: Any = None, name_column: Any = None
) -> Points:
    """Give the columns of a `PointsFile`, a table, a dict or an array their roles. `requests` are distinct names."""
    grid, decimal = points if isinstance(points, PointsFile) else PointsFile(_grid(points), decimal=None)
    kinds = roles.kinds_of(grid)
    every = range(len(grid.names))
    numeric = [column for column in every if kinds[column] in (Kind.AMOUNT, Kind.CLOCK)]
    chosen = grid.find_all(coordinates, "--coordinates")
    evident_axes = chosen or _globe(grid, numeric) or _matching(grid, numeric, _AXIS)
    if name_column is None:
        key = _name_column(grid, kinds, [column for column in every if column not in evident_axes], requests)
    else:
        key = grid.find(name_column, "--name-column")

    possible_axes = _possible_axes(grid, numeric, key)
    if not evident_axes:
        words = [column for column in every if column not in (*numeric, key) and kinds[column] != Kind.EMPTY]
        _check_numbers_are_axes(grid, words, possible_axes)
    axes = [column for column in evident_axes if column != key] or possible_axes
    if not axes:
        raise InputError(f"{grid.place(0)}: no coordinates beside {quote(grid.cell(0, key))}; check --delimiter")
    if len(set(axes)) < len(axes):
        raise InputError(f"{grid.source}: --coordinates names a column twice")
    globe = _globe(grid, axes) if len(axes) == 2 else []
    axes = globe or axes

    if requests:
        grid = _without_unnamed(grid, key)
    names = tuple(row_names(grid, key))
    numbers = read_numbers(grid, axes, decimal)
    if np.isnan(numbers.values).any():
        row, axis = np.argwhere(np.isnan(numbers.values))[0].tolist()
        raise InputError(f"{empty_cell(grid, row, axes[axis])}, so the point {quote(names[row])} lacks a coordinate")

    notes = [*grid.notes, *numbers.notes, *same_unit(numbers.units)]
    if grid.names[key] and grid.named:
        notes.append(f"The points are named by column {grid.title(key)}.")
    unused = [column for column in possible_axes if column not in axes]
    if unused and not chosen:
        notes.append(f"Not used as coordinates: {grid.titles(unused)} (--coordinates chooses them).")
    return Points(
        names=names,
        coordinates=numbers.values,
        axes=tuple(grid.names[column] for column in axes),
        on_globe=bool(globe),
        notes=tuple(notes),
    )
