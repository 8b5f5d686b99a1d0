"""From rows of text to grids: the header, and the titles, units, comments and footers that are no data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bob_jax.errors import InputError, NoRows
from bob_jax.io import cells, limits
from bob_jax.io.files.delimited import Rows
from bob_jax.io.files.source import Source
from bob_jax.io.grid import Grid, name_of, numbered_names
from bob_jax.io.layout.header import Head, count_footers, count_unit_rows, find_header, is_comment_sign
from bob_jax.io.messages import Note, NoteKind, counted, listing, notes_of_kind, quote

HeaderRule = Callable[[str, Head, Sequence[int], str], int]
"""A function that returns the line number of a file's header, or 0 if there is none.

Its arguments are the file's name, its first rows, their line numbers, and the word that messages use for a row ("line"
or "row").
"""

_HEAD_ROWS = 100


class _Layout(NamedTuple):
    """What the first rows of a file say about all of them."""

    blank: Grid  # with names, and no rows
    last_header_line: int  # the number of the last row before the data
    used: int | None  # how many columns reach to the last that a trace uses; None if all are in use
    body: Head  # the first rows of data


def _misfits(layout: _Layout, rows: Rows, uneven: np.ndarray, may_be_cut: bool) -> np.ndarray:
    """Return which of the `uneven` rows, those with too many or too few cells, cannot be read.

    The rows of a trace may differ in width, as long as they have all the columns that are in use.
    """
    if layout.used is None or not uneven.any():
        return uneven
    misfits = uneven & (rows.length < layout.used)
    if layout.blank.named and layout.used == len(layout.blank.names):
        misfits |= uneven  # More cells than names: the last one in use may hold the delimiter.
    if may_be_cut and rows.length[-1] == layout.used and layout.used not in rows.length[:-1]:
        misfits[-1] = uneven[-1]  # The file may end in the middle of an id.
    return misfits


def _columns(source: Source, layout: _Layout, rows: Rows, flags: str, *, may_be_cut: bool = False) -> Grid:
    """Convert `rows` to a grid.

    A row that is too long or too short is refused, with advice to check the command-line `flags`. `may_be_cut` says
    that the last row has no line end.
    """
    blank = layout.blank
    width = len(blank.names)
    min_cells = width if blank.delimiter else 0  # The rows of a sheet may be short.
    uneven = (rows.reach > width) | (rows.length < min_cells)
    ragged = _misfits(layout, rows, uneven, may_be_cut)
    if ragged.any():
        row = int(ragged.argmax())
        raise InputError(
            f"{blank.source}, {blank.unit} {rows.line[row]}: {counted(rows.length[row], 'cell')} where the table has "
            f"{counted(width, 'column')} ({listing(rows.row(row))}); mend the row, or check {flags}"
            + cells.second_table_advice(rows.row(row))
        )
    if uneven.any() and not notes_of_kind(source.notes, NoteKind.UNEVEN_ROWS):
        place = f"{blank.unit} {rows.line[uneven.argmax()]}"
        text = f"The rows differ in width (first at {place}); columns are counted from the left."
        source.notes.append(Note(text, NoteKind.UNEVEN_ROWS))
    padded = pa.concat_arrays([rows.cells, pa.array([""])])
    empty_cell = len(rows.cells)  # its place in `padded`
    columns = []
    for column in range(width):
        places = np.where(column < rows.length, rows.start + column, empty_cell)
        columns.append(pa.chunked_array([padded.take(places)]))
    return replace(blank, columns=tuple(columns), lines=rows.line)


def _usual(counts: np.ndarray) -> int:
    """The median, rounded up."""
    return int(np.median(counts) + 0.5)


def _header_names(source: Source, rows: Rows, index: int, data: Rows, delimiter: str | None, of_ids: bool) -> list[str]:
    """The names in row `index` of `rows`, made to fit the width of the `data` below it."""
    names = rows.row(index)
    written = int(rows.length[index])  # with the empty cells at its end
    reach = _usual(data.reach)
    length = _usual(data.length)
    if delimiter == " " and is_comment_sign(names[0]) and len(names) > max(length, 1):
        names = names[1:]
        written -= 1
    names[0] = names[0].removeprefix("# ")
    names += [""] * (min(written, reach) - len(names))
    if not delimiter:
        return names
    most_rows_are_longer = 2 * (data.length > written).sum() > len(data.line)
    has_optional_cells = of_ids and len(set(data.length)) > 1
    if written == reach - 1 and most_rows_are_longer and not has_optional_cells:
        source.notes.append("The header is one cell short, so each row is taken to begin with its own name.")
        names.insert(0, "")
    if len(names) > length and len(data.line) > 1 and (data.length == length).all():
        source.notes.append(f"The header is wider than the rows: nothing stands under {listing(names[length:])}.")
        names = names[:length]
    return names


def _count_used(blank: Grid, needed: Sequence[object] | None) -> int | None:
    """Return the number of columns up to and including the last `needed` one, or None if those are not known."""
    try:
        return max(blank.find(name, "") for name in needed) + 1 if needed else None
    except InputError:  # The trace's reader refuses a name that no column has, or that several have.
        return None


def _unit_rows(body: Head, width: int, filled: int | None) -> list[list[str]]:
    """Return the rows of words between the header and the values, each cut or padded to `width`.

    `filled` is given only for a trace. If none of the first `filled` cells of the first such row is empty, that row is
    a request, and no rows are returned.
    """
    padding = [""] * width
    rows = [[*row, *padding][:width] for row in body[: count_unit_rows(body)]]
    if filled and rows and all(rows[0][:filled]):
        return []
    return rows


def _layout(
    source: Source, rows: Rows, header: int | HeaderRule, delimiter: str | None, needed: Sequence[object] | None
) -> _Layout:
    """The layout of a file that begins with `rows`. What is skipped or assumed goes into the source's notes."""
    of_ids = needed is not None
    unit = "line" if delimiter else "row"
    blank = Grid(source=source.name, names=(), columns=(), lines=np.arange(0), unit=unit, delimiter=delimiter)
    if callable(header):
        header = header(source.name, rows.head(_HEAD_ROWS), rows.line[:_HEAD_ROWS].tolist(), unit)
    if header and header not in rows.line:
        raise InputError(
            f"{source.name}: --header {header} is not the number of a {unit} with text in it, or 0 for none"
        )
    below = rows.select(rows.line > header).without_comments().select(slice(_HEAD_ROWS))
    if not len(below.line):
        raise NoRows(f"{source.name}: there are no rows below the header at {unit} {header}")
    first_line = below.line[0]
    body = below.head(_HEAD_ROWS)
    data = below.select(slice(len(body) - count_footers(body, body)))

    if not header:
        source.notes.append(
            f"There is no header: {unit} {first_line} is data (--header {first_line} reads it as names)."
        )
        width = max(int(below.reach[0]), _usual(data.reach))
        numbers = [int(name) for name in map(name_of, needed or ()) if name.isdecimal()]
        width = max([width, *(number for number in numbers if number <= data.reach.max())])
        blank = replace(blank, names=numbered_names(width), named=False)
        return _Layout(blank=blank, last_header_line=0, used=_count_used(blank, needed), body=body)

    titles = int(np.searchsorted(rows.line, header))
    if titles:
        source.notes.append(f"Skipped {counted(titles, unit)} above the header at {unit} {header}.")
    names = _header_names(source, rows, titles, data, delimiter, of_ids)
    used = _count_used(replace(blank, names=tuple(names)), needed)
    is_short = used is not None and data.length[0] < len(names)
    unit_rows = _unit_rows(body, len(names), filled=(used if is_short else len(names)) if of_ids else None)
    units = tuple(unit_rows[0]) if unit_rows else ()
    if unit_rows and len(set(names)) < len(names):  # The header goes on, to tell its names apart.
        names = [" ".join(filter(None, parts)) for parts in zip(names, *unit_rows, strict=True)]
    elif unit_rows:
        distinct_units = list(dict.fromkeys(filter(None, units)))
        source.notes.append(f"Skipped {unit} {first_line} as a row of units: {listing(distinct_units)}.")
    return _Layout(
        blank=replace(blank, names=tuple(" ".join(name.splitlines()) for name in names), units=units),
        last_header_line=int(below.line[len(unit_rows) - 1]) if unit_rows else header,
        used=used,
        body=body[len(unit_rows) :],
    )


def _first_rows(source: Source, batches: Iterator[Rows], header_line: int) -> Rows:
    """As many of `batches` as it takes to judge the layout by the rows below `header_line`."""
    rows = next(batches, None)
    if rows is None:
        raise NoRows(f"{source.name}: there are no rows")
    while (rows.line > header_line).sum() <= _HEAD_ROWS:
        more = next(batches, None)
        if more is None:
            break
        rows = rows.joined(more)
    return rows


def _without_footers(source: Source, layout: _Layout, rows: Rows, of_ids: bool) -> Rows:
    """The file's last `rows`, less the remarks and totals below the table."""
    tail = rows.select(slice(-_HEAD_ROWS, None)).head(_HEAD_ROWS)
    footers = count_footers(tail, layout.body)
    request_widths = {len(layout.blank.names)}
    if layout.used is not None:
        request_widths |= set(rows.reach[: len(rows.line) - footers].tolist())
    while of_ids and footers and len(tail[-footers]) in request_widths:
        footers -= 1
    if footers:
        unit = layout.blank.unit
        where = f"{unit} {rows.line[-footers]} ({quote(tail[-footers][0])})"
        source.notes.append(f"Skipped {counted(footers, unit)} below the table, from {where}.")
    return rows.select(slice(len(rows.line) - footers))


def stream_grids(
    source: Source,
    batches: Iterator[Rows],
    header: int | HeaderRule | None,
    delimiter: str | None,
    *,
    needed: Sequence[object] | None,
) -> Iterator[Grid]:
    """Yield a grid for each batch of rows below the header.

    A workbook's sheet has no `delimiter`, and its rows may be short. `needed` is given only for a trace, and lists the
    columns in use. A trace's rows may differ in width beyond those columns, and a full row of words in a trace is
    always data, never units or a footer.
    """
    batches = (rows for rows in batches if len(rows.line))
    held = _first_rows(source, batches, header_line=header if isinstance(header, int) else 0)
    limits.check_shape(source.name, 1, int(held.reach.max()))
    layout = _layout(source, held, find_header if header is None else header, delimiter, needed)
    flags = "--delimiter" if callable(header) else "--delimiter and --header"  # No flag overrides a reader's own rule.
    held = held.select(held.line > layout.last_header_line).without_comments()
    for rows in map(Rows.without_comments, batches):
        if len(rows.line) < _HEAD_ROWS:  # The last batch must hold the whole footer.
            held = held.joined(rows)
        else:
            yield _columns(source, layout, held, flags)
            held = rows
    last = _without_footers(source, layout, held, of_ids=needed is not None)
    yield _columns(source, layout, last, flags, may_be_cut=source.unfinished)
