"""Named columns of raw cells, which is what every kind of file is read into."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.messages import counted, listing, quote


@dataclass(frozen=True)
class Grid:
    """A file's cells by column, with what a message needs to point at one. Rows and columns count from 0."""

    source: str  # what messages call the table
    names: tuple[str, ...]  # [columns] empty where the header has no name
    columns: tuple[pa.ChunkedArray, ...]  # [columns] trimmed text, numbers, booleans or lists
    lines: np.ndarray  # [rows] the number that the user sees beside each row
    unit: str = "line"  # what that number counts
    named: bool = True  # False if there is no header and the names are made up
    indexed: int = 0  # how many of the first columns are the index of a DataFrame
    bare: bool = False  # True for an array, whose columns are all options
    delimiter: str | None = None
    units: tuple[str, ...] = ()  # [columns] a row of units below the header, if there is one
    notes: tuple[str, ...] = ()
    unfinished: bool = False  # whether the file's last line has no line end
    filtered: frozenset[int] = frozenset()  # the columns by which --where chose the rows; they hold no options' values
    pinned: frozenset[int] = frozenset()  # those of them for which it allows one value only
    codes: tuple[float, ...] = ()  # numbers that stand for no value

    def place(self, row: int, column: int | None = None) -> str:
        """Where a row or a cell is, for a message: `t.csv, line 3, column 'b'`."""
        place = f"{self.source}, {self.unit} {self.lines[row]}"
        return place if column is None else f"{place}, column {self.title(column)}"

    def title(self, column: int) -> str:
        """What a message calls the column: its name in quotes, or else its number."""
        return quote(self.names[column]) if self.names[column] else str(column + 1)

    def titles(self, columns: Iterable[int]) -> str:
        return listing([self.names[column] or column + 1 for column in columns])

    def strings(self, column: int, rows: slice = slice(None)) -> pa.ChunkedArray:
        """The column as Arrow text, whatever its type. A null is empty."""
        found = self.columns[column][rows]
        if pa.types.is_nested(found.type):
            return pa.chunked_array([list(map(str, found.to_pylist()))], pa.string())
        return found.cast(pa.string()).fill_null("")

    def text(self, column: int, rows: slice = slice(None)) -> list[str]:
        return self.strings(column, rows).to_pylist()

    def cell(self, row: int, column: int) -> str:
        return self.text(column, slice(row, row + 1))[0]

    def labels(self, column: int, noun: str) -> pa.ChunkedArray:
        """The column as Arrow text, in which each cell names a `noun`. An empty cell is refused."""
        texts = self.strings(column)
        row = pc.index(texts, "").as_py()
        if row >= 0:
            raise InputError(f"{self.place(row, column)}: the {noun} has no name")
        return texts

    def missing(self, column: int) -> np.ndarray:
        """Which cells [rows] are empty, or say that there is no value."""
        return pc.is_in(pc.utf8_lower(self.strings(column)), pa.array(sorted(cells.MISSING))).to_numpy()

    def find(self, wanted: object, flag: str) -> int:
        """Return the index of the column with this name or, failing that, with this number from 1.

        `flag` is the command-line option that the error names if there is no such column.
        """
        name = name_of(wanted)
        if name in self.names or not name.isdecimal():
            return find_name(self.names, wanted, f"{self.source}: {flag}", "column")
        if not 1 <= int(name) <= len(self.names):
            raise InputError(f"{self.source}: {flag} {wanted} is no column's name, nor between 1 and {len(self.names)}")
        return int(name) - 1

    def has(self, wanted: object) -> bool:
        """Whether any column has this name, or this number from 1."""
        name = name_of(wanted)
        is_a_number = name.isdecimal() and 1 <= int(name) <= len(self.names)
        return wanted is not None and (is_a_number or _folded(name) in map(_folded, self.names))

    def find_all(self, wanted: object, flag: str) -> list[int]:
        return [self.find(name, flag) for name in several(wanted, self.names)]

    def find_any(self, wanted: object, flag: str) -> list[int]:
        """Return the result of `find` in a list, or an empty list if there is no such column."""
        return [self.find(wanted, flag)] if self.has(wanted) else []

    def take(self, rows: np.ndarray, *notes: str) -> "Grid":
        """Only these `rows`, with `notes` added."""
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, columns=columns, lines=self.lines[rows], notes=(*self.notes, *notes))

    def select(self, columns: Sequence[int]) -> "Grid":
        """Only these `columns`, which are in rising order. None of them counts as `filtered` any more."""
        return replace(
            self,
            names=tuple(self.names[column] for column in columns),
            units=tuple(self.units[column] for column in columns) if self.units else (),
            columns=tuple(self.columns[column] for column in columns),
            indexed=sum(column < self.indexed for column in columns),
            filtered=frozenset(),
            pinned=frozenset(),
        )

    def with_plain_spaces(self) -> "Grid":
        """The grid with a space for each no-break space in its names and cells."""
        names = tuple(map(cells.plain_spaces, self.names))
        return replace(self, names=names, columns=tuple(map(_plain_spaces, self.columns)))

    def without_summaries(self) -> "Grid":
        """Return the grid without its summary rows, such as totals and averages.

        Such rows are dropped at the end of the grid. If their label stands in a column of numbers or dates, they are
        dropped wherever they are.
        """
        if self.bare:
            return self
        for column, held in enumerate(self.columns[:2]):
            if held.type != pa.string():
                continue
            marked = pc.match_substring_regex(held, cells.SUMMARY).to_numpy()
            if not marked.any() or marked.all():
                continue
            summaries = np.flatnonzero(marked)
            kept = np.flatnonzero(~marked)
            if self._are_summaries(column, summaries, kept):
                labels = listing(list(dict.fromkeys(held.take(summaries).to_pylist())))
                count = counted(len(summaries), "summary row")
                return self.take(kept, f"Skipped {count} ({labels}), from {self.unit} {self.lines[summaries[0]]}.")
        return self

    def _are_summaries(self, column: int, rows: np.ndarray, others: np.ndarray) -> bool:
        """Whether `rows`, which have a word like `total` in `column`, sum up the `others` and are not data."""
        labels = [text.lower() for text in self.columns[column].take(rows).to_pylist()]
        at_end = rows[0] > others[-1]
        each_once = len(set(labels)) == len(labels)
        has_time = column > 0 and cells.is_value(self.cell(rows[0], 0))  # Then it is an option in long form.
        if at_end and each_once and labels != ["max"] and not has_time:
            return True
        return all(cells.is_value(self.cell(row, column)) for row in others[:20])


def _plain_spaces(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if column.type != pa.string():
        return column
    is_ascii = all(np.frombuffer(chunk.buffers()[2] or b"", np.uint8).max(initial=0) < 128 for chunk in column.chunks)
    return column if is_ascii else pc.replace_substring_regex(column, cells.NO_BREAK_SPACE, " ")


def _folded(name: str) -> str:
    return cells.plain_spaces(cells.composed(name)).casefold()


def name_of(key: object) -> str:
    """A DataFrame's label as text, with the levels of a MultiIndex joined by spaces."""
    return cells.plain_spaces(" ".join(map(str, key if isinstance(key, tuple) else [key]))).strip()


def several(wanted: object, names: Sequence[str]) -> list[object]:
    """Return `wanted` as a list of names.

    It may be None, one name, or several. A string is split at its commas, unless it is itself one of `names`.
    """
    if wanted is None:
        return []
    if isinstance(wanted, str):
        return [wanted] if wanted in names else list(wanted.split(","))
    return list(wanted) if isinstance(wanted, Iterable) else [wanted]


def find_name(names: Sequence[str], wanted: object, asker: str, noun: str) -> int:
    """Return the index of `wanted` in `names`, ignoring letter case if no name matches exactly.

    An error message begins with `asker`, and calls each of `names` a `noun`.
    """
    text = name_of(wanted)
    found = [index for index, name in enumerate(names) if name == text]
    if not found:
        folded = _folded(text)
        found = [index for index, name in enumerate(names) if _folded(name) == folded]
    if len(found) != 1:
        problem = f"names several {noun}s" if found else f"is not a {noun}"
        raise InputError(f"{asker} {quote(text)} {problem}; the {noun}s are {listing(names)}")
    return found[0]


def numbered_names(count: int) -> tuple[str, ...]:
    return tuple(f"column{number + 1}" for number in range(count))


def join_grids(grids: Iterable[Grid]) -> Grid:
    """Concatenate grids that have the same columns, and drop the columns that have neither a name nor a value."""
    batches = []
    row_count = 0
    for batch in grids:
        row_count += len(batch.lines)
        limits.check_shape(batch.source, row_count, len(batch.names))
        batches.append(batch)
    columns = tuple(
        pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks])
        for pieces in zip(*(batch.columns for batch in batches), strict=True)
    )
    lines = np.concatenate([batch.lines for batch in batches])
    grid = replace(batches[0], columns=columns, lines=lines)
    gaps = np.flatnonzero(np.diff(lines) > 1)
    if len(gaps):
        note = f"No row starts at {grid.unit} {lines[gaps[0]] + 1}: it is blank, a comment, or part of a quoted cell."
        grid = replace(grid, notes=(*grid.notes, note))
    return _without_blank_columns(grid)


def _without_blank_columns(grid: Grid) -> Grid:
    def is_used(column: int) -> bool:
        has_name = grid.named and grid.names[column]
        return bool(has_name or grid.cell(0, column) or any(grid.text(column)))

    kept = list(filter(is_used, range(len(grid.names))))
    if len(kept) == len(grid.columns) or grid.bare:
        return grid
    return grid.select(kept)
