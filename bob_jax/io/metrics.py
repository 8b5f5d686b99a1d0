"""Distance matrices, points, and requests for points."""

from collections.abc import Sequence

import numpy as np

from bob_jax.errors import InputError
from bob_jax.io import cells, limits, roles
from bob_jax.io.formats import read_grid
from bob_jax.io.grid import Grid
from bob_jax.io.header import Head, count_titles
from bob_jax.io.messages import FilePath, label, listing, quote
from bob_jax.io.numeric import parse, read_numbers
from bob_jax.io.source import filled_lines, read_chunks, text_blocks

NAME_HEADERS = ("name", "id", "point", "label", "site", "node", "vertex", "station")


def _first_full_row(name: str, head: Head, lines: Sequence[int], unit: str) -> int:
    """Points may be named by numbers, so a matrix is taken to have a header."""
    titles = count_titles(head)
    if titles and len(head[titles - 1]) == len(head[titles]) - 1 and set(head[titles - 1]) & set(head[titles]):
        titles -= 1
        if head[titles + 1][0] in head[titles] and head[titles][0]:
            raise InputError(
                f"{name}, {unit} {lines[titles]}: the header is one cell short; "
                "begin it with a cell for the rows' names, as in name,a,b"
            )
    return lines[titles]


def _points_header(name: str, head: Head, lines: Sequence[int], unit: str) -> int:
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
    if titles:
        raise InputError(f"{name}, {unit} {lines[titles]}: expected a header such as name,x,y, not {listing(first)}")
    return 0


def _row_names(grid: Grid, column: int) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, name in enumerate(grid.text(column)):
        if not name:
            raise InputError(f"{grid.place(row, column)}: the name is empty")
        if rows.setdefault(name, row) != row:
            raise InputError(f"{grid.place(row)}: {quote(name)} is already at {grid.unit} {grid.lines[rows[name]]}")
    return rows


def _name_column(grid: Grid) -> int:
    """The column headed as names, else the first of words, else an index."""
    headers = [name.lower() for name in grid.names]
    for header in NAME_HEADERS:
        if header in headers:
            return headers.index(header)
    if np.isnan(parse(grid.columns[0])).all() and not cells.is_number(grid.cell(0, 0)):
        return 0
    for column in range(len(headers)):
        if roles.holds_labels(grid, column):
            return column
    if roles.starts_with_index(grid):
        return 0
    raise InputError(f"{grid.source}: the points have no names; put them in a column headed `name`, as in name,x,y")


def read_distances(
    path: FilePath, *, delimiter: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names in the header, and the [n, n] matrix with its rows put in the same order."""
    grid = read_grid(path, delimiter=delimiter, decimal=decimal, encoding=encoding, header=_first_full_row)
    if grid.bare:
        raise InputError(f"{grid.source}: a distance matrix needs names for its rows and columns; save it as CSV")
    known = set(grid.names)
    named = (column for column in range(len(grid.names)) if roles.holds_labels(grid, column))
    key = grid.names.index("") if "" in known else 0 if grid.cell(0, 0) in known else next(named, 0)
    if cells.is_number(grid.names[key]):
        raise InputError(f"{grid.source}: the matrix must begin with a header of names, and each row with its name")
    if len(grid.lines) >= len(grid.names) and cells.is_number(grid.cell(0, key)) and grid.cell(0, key) not in known:
        raise InputError(f"{grid.place(0)}: each row must begin with its name, not {quote(grid.cell(0, key))}")
    if grid.cell(len(grid.lines) - 1, key) not in known:
        grid = grid.without_total()
    rows = _row_names(grid, key)
    others = [column for column in range(len(grid.names)) if column != key]
    columns = [column for column in others if grid.names[column] in rows or not roles.holds_labels(grid, column)]
    names = tuple(grid.names[column] for column in columns)
    if not known.issuperset(rows):  # A header in another letter case still matches, and the rows give the spelling.
        spelling = {name.casefold(): name for name in rows}
        names = tuple(name if name in rows else spelling.get(name.casefold(), name) for name in names)
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise InputError(f"{grid.source}: two columns have the name {quote(name)}")
        seen.add(name)
    for name, row in rows.items():
        if name not in seen:
            raise InputError(f"{grid.place(row)}: row {quote(name)} has no column; the columns are {listing(names)}")
    for name in names:
        if name not in rows:
            raise InputError(f"{grid.source}: column {quote(name)} has no row; the rows are {listing(list(rows))}")
    return names, read_numbers(grid, columns, decimal)[0][[rows[name] for name in names]]


def read_points(
    path: FilePath, *, delimiter: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The points' names, and their [n, dimensions] coordinates."""
    grid = read_grid(path, delimiter=delimiter, decimal=decimal, encoding=encoding, header=_points_header)
    grid = grid.without_total()
    key = _name_column(grid)
    columns = [
        column
        for column, name in enumerate(grid.names)
        if column != key
        and not (column == 0 and roles.starts_with_index(grid))
        and name.lower() not in NAME_HEADERS
        and not roles.holds_labels(grid, column)
    ]
    if not columns:
        raise InputError(f"{grid.place(0)}: no coordinates beside {quote(grid.cell(0, key))}; check --delimiter")
    return tuple(_row_names(grid, key)), read_numbers(grid, columns, decimal)[0]


def read_names(path: FilePath, *, encoding: str | None = None) -> tuple[list[str], list[int]]:
    """The name on each line that is not blank, and the numbers of those lines."""
    source = label(path)
    names: list[str] = []
    numbers: list[int] = []
    for text, lines in filled_lines(text_blocks(source, read_chunks(path), encoding)):
        limits.check(source, len(names) + len(lines), limits.MAX_REQUESTS, "requests")
        names += [name[1:-1] if len(name) > 2 and name[0] == name[-1] == '"' else name for name in text.to_pylist()]
        numbers += lines.tolist()
    if not names:
        raise InputError(f"{source}: there are no requests")
    return names, numbers
