"""From a trace's grids to batches of requests: which rows and columns count, and what the report says of the rest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.files.source import Source
from bob_jax.io.grid import Grid
from bob_jax.io.messages import counted, listing
from bob_jax.io.traces.blocks import Blocks, first_bare_hexadecimal
from bob_jax.io.traces.ids import Batch, requests_in
from bob_jax.io.where import Condition, RowFilter

TABLES = ("csv", "json", "parquet", "npy", "xlsx")


class Layout(NamedTuple):
    """Where a trace's requests stand in its grids, and how they become pages."""

    format: str
    id_columns: Sequence[object]  # none if the format implies one
    size_column: object  # or None
    blocks: Blocks | None
    conditions: Sequence[Condition]

    @property
    def needed(self) -> list[object]:
        """The columns in use; none if the user did not name the ids."""
        if not self.id_columns:
            return []
        sizes = [] if self.size_column is None else [self.size_column]
        return [*self.id_columns, *sizes, *(condition.column for condition in self.conditions)]


class LateHexadecimal(InputError):
    """Raised when offsets were read as decimal but a later cell is hexadecimal, so the file must be read again.

    `sign` describes that cell and its location.
    """

    def __init__(self, source: str, sign: str) -> None:
        super().__init__(f"{source}: {sign} shows that the earlier offsets are hexadecimal too; read it from a file")
        self.sign = sign


def _id_columns(grid: Grid, layout: Layout) -> list[int]:
    if layout.id_columns:
        return [grid.find(name, "--id-column") for name in layout.id_columns]
    if layout.format not in TABLES:
        return [grid.names.index("id")]
    if len(grid.names) - grid.indexed == 1:
        return [grid.indexed]
    found = listing(grid.names) if grid.named else f"1 to {len(grid.names)}"
    raise InputError(f"{grid.source}: several columns ({found}); say which holds the ids with --id-column")


def _batch_of(grid: Grid, layout: Layout, room: int) -> Batch | None:
    """The first `room` requests of `grid`; None if it has no ids."""
    if not len(grid.lines):
        return None
    columns = _id_columns(grid, layout)
    has_sizes = layout.size_column is not None
    if has_sizes:
        columns.append(grid.find(layout.size_column, "--size-column"))
    each_row_is_a_request = not has_sizes and layout.format != "json"
    if each_row_is_a_request and len(grid.lines) > room:
        grid = grid.take(np.arange(room))
    arrays, rows = requests_in(grid, columns)
    if not len(rows):
        return None
    if layout.format == "lis":  # Its size counts consecutive pages.
        arrays, rows = Blocks(size=1).touched(grid, arrays, rows, sized=True, room=room)
        has_sizes = False
    if layout.blocks is not None:
        arrays, rows = layout.blocks.touched(grid, arrays, rows, sized=has_sizes, room=room)
    has_text = any(array.type == pa.string() for array in arrays)
    lines = grid.lines[rows[:room]].astype(np.int32) if has_text else None
    return Batch(ids=[array[:room] for array in arrays], lines=lines)


def _unused_size_notes(grid: Grid, layout: Layout) -> list[str]:
    """A note on the columns that are named like sizes and play no part."""
    if layout.size_column is not None:
        return []
    used = {*_id_columns(grid, layout), *grid.filtered}
    unused = [column for column, name in enumerate(grid.names) if cells.is_size_name(name) and column not in used]
    if not unused:
        return []
    if layout.blocks is not None:
        effect = "a request asks only for the block where it starts, unless --size-column names its length"
    elif layout.format == "vscsi":
        effect = "a request asks only for its first sector, unless --block-size gives a block's bytes"
    else:
        effect = "a large object counts as one page, like a small one, and misses count requests and not bytes"
    return [f"Ignored the sizes in {grid.titles(unused)}: {effect}."]


def _method_notes(methods: Counter[str]) -> list[str]:
    if not methods:
        return []
    names = listing([name for name, _ in methods.most_common()], most=4)
    return [
        f"Counted {counted(methods.total(), 'request')} with a method other than GET ({names}); "
        "--where method=GET leaves such requests out."
    ]


def _without_summaries(source: Source, grids: Iterator[Grid], format: str) -> Iterator[Grid]:
    """Those `grids` that have rows, less a spreadsheet's totals."""
    for grid in grids:
        if not len(grid.lines):
            continue
        if format in ("csv", "xlsx") and len(grid.names) > 1 and cells.is_value(grid.cell(0, 0)):
            grid = grid.without_summaries()
            source.notes.extend(grid.notes)
        yield grid


def read_batches(
    source: Source, grids: Iterator[Grid], layout: Layout, limit: int | None, hexadecimal_sign: str | None = None
) -> list[Batch]:
    """The requests of each grid, up to `limit` in all. Adds to the notes of the `source`.

    `hexadecimal_sign` names a cell which shows that all offsets are hexadecimal, if an earlier reading has met one.
    """
    room = limits.MAX_REQUESTS + 1 if limit is None else limit
    row_filter = RowFilter(source.name, layout.conditions)
    batches: list[Batch] = []
    methods: Counter[str] = Counter()  # those other than GET, unless --where chose the methods
    size_notes: list[str] = []
    for whole in _without_summaries(source, grids, layout.format):
        if layout.blocks is not None:
            if hexadecimal_sign is None:
                hexadecimal_sign = first_bare_hexadecimal(whole, _id_columns(whole, layout)[-1])
                if hexadecimal_sign and batches:
                    raise LateHexadecimal(source.name, hexadecimal_sign)
            layout = layout._replace(blocks=layout.blocks._replace(hexadecimal=bool(hexadecimal_sign)))
        grid = row_filter.apply(whole)
        batch = _batch_of(grid, layout, room)
        if batch is None:
            continue
        batches.append(batch)
        size_notes = _unused_size_notes(grid, layout)
        if layout.format == "log" and (column := grid.names.index("method")) not in grid.filtered:
            methods.update(method for method in grid.text(column, slice(batch.num_requests)) if method != "GET")
        room -= batch.num_requests
        if room <= 0:
            break
    source.notes += [*row_filter.finish(), *_method_notes(methods), *size_notes]
    if hexadecimal_sign:
        source.notes.append(f"Read every offset as hexadecimal, because of {hexadecimal_sign}.")
    return batches
