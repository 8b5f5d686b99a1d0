"""Named columns of raw cells, which is what every kind of table is read into."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.delimited import Rows
from bob_jax.io.header import Head, find_header
from bob_jax.io.messages import counted, listing, quote
from bob_jax.io.source import composed

HeaderRule = Callable[[str, Head, Sequence[int], str], int]
_HEAD_ROWS = 60


@dataclass(frozen=True)
class Grid:
    source: str  # what messages call the table
    names: tuple[str, ...]  # [columns] empty where the header has no name
    columns: tuple[pa.ChunkedArray, ...]  # [columns] trimmed text, or numbers
    lines: np.ndarray  # [rows] the number that the user sees beside each row
    unit: str = "line"  # what that number counts
    named: bool = True  # False if there is no header and the names are made up
    indexed: bool = False  # True if the first column is the index of a DataFrame
    bare: bool = False  # True for an array, whose columns are all options
    delimiter: str | None = None
    notes: tuple[str, ...] = ()

    def place(self, row: int, column: int | None = None) -> str:
        place = f"{self.source}, {self.unit} {self.lines[row]}"
        return place if column is None else f"{place}, column {self.title(column)}"

    def title(self, column: int) -> str:
        return quote(self.names[column]) if self.names[column] else str(column + 1)

    def text(self, column: int, rows: slice = slice(None)) -> list[str]:
        return self.columns[column][rows].cast(pa.string()).fill_null("").to_pylist()

    def cell(self, row: int, column: int) -> str:
        return self.text(column, slice(row, row + 1))[0]

    def find(self, wanted: object, flag: str) -> int:
        """The column with this name, in another letter case if none has it exactly."""
        text = name_of(wanted)
        found = [index for index, name in enumerate(self.names) if name == text]
        found = found or [index for index, name in enumerate(self.names) if _folded(name) == _folded(text)]
        if len(found) != 1:
            problem = "names several columns" if found else "is not a column"
            raise InputError(f"{self.source}: {flag} {quote(text)} {problem}; the columns are {listing(self.names)}")
        return found[0]

    def without_total(self) -> "Grid":
        """The grid less a last row that is labelled as a total."""
        last = len(self.lines) - 1
        for column in range(min(2, len(self.names))):
            word = self.cell(last, column)
            if last and cells.is_total(word) and word not in self.text(column, slice(max(last - 1000, 0), last)):
                note = f"Skipped the {quote(word)} row at {self.unit} {self.lines[last]}."
                columns = tuple(column[:last] for column in self.columns)
                return replace(self, columns=columns, lines=self.lines[:last], notes=(*self.notes, note))
        return self

    def without_empty_columns(self) -> "Grid":
        """The grid less the columns that have neither a name nor a value."""
        kept = [i for i, name in enumerate(self.names) if (name and self.named) or self._is_used(i)]
        return replace(self, names=tuple(self.names[i] for i in kept), columns=tuple(self.columns[i] for i in kept))

    def _is_used(self, column: int) -> bool:
        return bool(self.cell(0, column)) or any(self.text(column))


def name_of(key: object) -> str:
    """A DataFrame's label as text, with the levels of a MultiIndex joined by spaces."""
    return " ".join(map(str, key if isinstance(key, tuple) else [key])).strip()


def _folded(name: str) -> str:
    return composed(name).casefold()


def numbered_names(count: int) -> tuple[str, ...]:
    return tuple(f"column{number + 1}" for number in range(count))


def _columns(layout: Grid, rows: Rows, flags: str) -> Grid:
    width = len(layout.names)
    ragged = rows.reach > width
    if layout.delimiter:  # A sheet does not store the empty cells that end a row.
        ragged |= rows.length < width
    if ragged.any():
        row = int(ragged.argmax())
        raise InputError(
            f"{layout.source}, {layout.unit} {rows.line[row]}: {counted(rows.length[row], 'cell')} where the table has "
            f"{counted(width, 'column')} ({listing(rows.row(row))}); mend the row, or check {flags}"
        )
    padded, empty = pa.concat_arrays([rows.cells, pa.array([""])]), len(rows.cells)
    columns = (padded.take(np.where(column < rows.length, rows.start + column, empty)) for column in range(width))
    return replace(layout, columns=tuple(pa.chunked_array([column]) for column in columns), lines=rows.line)


def _layout(blank: Grid, batches: list[Rows], header: int | HeaderRule) -> tuple[Grid, int]:
    """A grid with names and no rows, and the header's line."""
    source, unit = blank.source, blank.unit
    every_line = np.concatenate([rows.line for rows in batches])
    if callable(header):
        first_rows = (rows.row(index) for rows in batches for index in range(len(rows.line)))
        head = list(itertools.islice(first_rows, _HEAD_ROWS))
        header = header(source, head, every_line[:_HEAD_ROWS].tolist(), unit)
    if header == 0:
        names = numbered_names(max(int(batches[0].reach[0]), int(np.median(batches[0].reach))))
        note = f"There is no header: {unit} {every_line[0]} is data (--header {every_line[0]} reads it as names)."
        return replace(blank, names=names, named=False, notes=(*blank.notes, note)), 0
    if header not in every_line:
        raise InputError(f"{source}: --header {header} is not the number of a {unit} with text in it, or 0 for none")
    rows = next(rows for rows in batches if header in rows.line)
    index = int(np.searchsorted(rows.line, header))
    row = rows.row(index)
    if blank.delimiter == " " and row[0] == "#" and len(row) > 1:  # np.savetxt's comment sign
        row = row[1:]
    row += [""] * (min(int(rows.length[index]), int(np.median(rows.reach[index:]) + 0.5)) - len(row))
    names = tuple(" ".join(cell.splitlines()) for cell in [row[0].removeprefix("# "), *row[1:]])
    titles = int((every_line < header).sum())
    notes = (f"Skipped {counted(titles, unit)} above the header at {unit} {header}.",) if titles else ()
    return replace(blank, names=names, notes=blank.notes + notes), header


def stream_grids(
    source: str,
    batches: Iterator[Rows],
    header: int | HeaderRule | None,
    *,
    delimiter: str | None = None,
    notes: tuple[str, ...] = (),
    limit: int | None = None,
) -> Iterator[Grid]:
    """A grid for each batch of rows below the header, up to `limit` rows. A sheet has no `delimiter`."""
    batches = (rows for rows in batches if len(rows.line))
    first: list[Rows] = []
    for rows in batches:
        limits.check_shape(source, 1, int(rows.reach.max()))
        first.append(rows)
        if sum(len(rows.line) for rows in first) >= _HEAD_ROWS and not (
            isinstance(header, int) and rows.line[-1] < header
        ):
            break
    if not first:
        raise InputError(f"{source}: there are no rows")
    blank = Grid(source, (), (), np.arange(0), "line" if delimiter else "row", delimiter=delimiter, notes=notes)
    layout, header_line = _layout(blank, first, find_header if header is None else header)
    flags = "--delimiter" if callable(header) else "--delimiter and --header"  # No flag overrides a reader's own rule.
    count = 0
    for rows in itertools.chain(first, batches):
        rows = rows.select(rows.line > header_line).select(slice(None if limit is None else limit - count))
        if len(rows.line):
            count += len(rows.line)
            yield _columns(layout, rows, flags)
        if count == limit:
            return
    if not count:
        raise InputError(f"{source}: there are no rows below the header at {layout.unit} {header_line}")


def join_grids(grids: Iterable[Grid]) -> Grid:
    """The batches as one grid."""
    parts, count = [], 0
    for grid in grids:
        count += len(grid.lines)
        limits.check_shape(grid.source, count, len(grid.names))
        parts.append(grid)
    pieces = zip(*(part.columns for part in parts), strict=True)
    columns = tuple(pa.chunked_array([piece.chunk(0) for piece in column]) for column in pieces)
    lines, notes = np.concatenate([part.lines for part in parts]), parts[0].notes
    if gaps := np.flatnonzero(np.diff(lines) > 1).tolist():
        notes += (f"No row starts at {parts[0].unit} {lines[gaps[0]] + 1}: blank rows are skipped.",)
    return replace(parts[0], columns=columns, lines=lines, notes=notes).without_empty_columns()
