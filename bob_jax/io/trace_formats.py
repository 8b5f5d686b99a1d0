"""One reader for each trace format. Each yields the requested ids in batches."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.delimited import split_rows
from bob_jax.io.grid import Grid, stream_grids
from bob_jax.io.header import Head, find_header
from bob_jax.io.messages import listing, quote
from bob_jax.io.source import Block, filled_lines, is_binary, peek

RECORDS = {
    "oracleGeneral": np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")]),
    "vscsi": np.dtype([("sizes", "<u4", 3), ("command", "<u2"), ("version", "<u2"), ("id", "<u8"), ("time", "<u8")]),
    "int32be": np.dtype([("id", ">i4")]),
    "int64be": np.dtype([("id", ">i8")]),
}
_LIS_LINE = r"^(?P<start>[0-9]{1,18})\s+(?P<count>[0-9]{1,18})\s+\S+\s+\S+$"


class Batch(NamedTuple):
    ids: pa.Array  # integers or text
    lines: np.ndarray | None = None  # where each text id stands
    notes: tuple[str, ...] = ()


def read_records(source: str, chunks: Iterator[bytes], format: str) -> Iterator[Batch]:
    record, rest, count = RECORDS[format], b"", 0
    start, chunks = peek(chunks)
    if not is_binary(start) and start[:8192].isascii() and b"\n" in start[:8192]:
        raise InputError(f"{source}: the file is text, not {format} records; check --format")
    for chunk in chunks:
        data = rest + chunk
        records = np.frombuffer(data, record, len(data) // record.itemsize)
        if format == "vscsi" and (wrong := records["version"] >> 8 != 1).any():
            raise InputError(f"{source}, record {count + wrong.argmax() + 1}: not vscsi version 1; check --format")
        rest, count = data[records.nbytes :], count + len(records)
        yield Batch(pa.array(records["id"].astype(record["id"].newbyteorder("="))))
    if rest:
        raise InputError(
            f"{source}, record {count + 1}: only {len(rest)} of {format}'s {record.itemsize} bytes; "
            "the file is truncated or needs another --format"
        )


def read_lines(blocks: Iterator[Block], header: int) -> Iterator[Batch]:
    for text, lines in filled_lines(blocks):
        kept = np.flatnonzero(pc.not_equal(text, "*").to_numpy(zero_copy_only=False) & (lines > header))
        yield Batch(text.take(kept), lines[kept])


def read_lis(source: str, blocks: Iterator[Block], header: int, limit: int | None) -> Iterator[Batch]:
    total = 0
    for text, lines in filled_lines(blocks):
        text, lines = text.filter(lines > header), lines[lines > header]
        fields = pc.extract_regex(text, _LIS_LINE)
        start, count = (part.fill_null("0").cast(pa.int64()).to_numpy() for part in fields.flatten())
        ends = np.cumsum(np.minimum(count, limits.MAX_LIS_PAGES))
        used = len(ends) if limit is None else int(np.searchsorted(ends, limit - total)) + 1
        start, count, ends = start[:used], count[:used], ends[:used]
        for row in np.flatnonzero((count < 1) | (count > limits.MAX_LIS_PAGES))[:1]:
            place = f"{source}, line {lines[row]}"
            limits.check(place, count[row], limits.MAX_LIS_PAGES, "pages in one line")
            raise InputError(f"{place}: {quote(text[row])} is not `start count _ _` with a count of at least 1")
        if len(ends):
            total += int(ends[-1])
            check_requests(source, total if limit is None else min(total, limit))
            yield Batch(pa.array(np.repeat(start - ends + count, count) + np.arange(ends[-1])))


def check_requests(source: str, count: int) -> None:
    limits.check(source, count, limits.MAX_REQUESTS, "requests", "read a part with --limit")


def _id_column(grid: Grid, wanted: str | int | None) -> int:
    if wanted is None:
        if len(grid.names) == 1:
            return 0
        found = listing(grid.names) if grid.named else f"1 to {len(grid.names)}"
        raise InputError(f"{grid.source}: several columns ({found}); say which holds the ids with --id-column")
    if not re.fullmatch("-?[0-9]+", str(wanted)):
        return grid.find(wanted, "--id-column")
    if not 1 <= int(wanted) <= len(grid.names):
        raise InputError(f"{grid.source}: --id-column {wanted} is not between 1 and {len(grid.names)}")
    return int(wanted) - 1


def read_csv(
    source: str,
    chunks: Iterator[bytes],
    id_column: str | int | None,
    delimiter: str | None,
    encoding: str | None,
    header: int | None,
    limit: int | None,
) -> Iterator[Batch]:
    def named_header(name: str, head: Head, lines: Sequence[int], unit: str) -> int:
        wanted = str(id_column).strip().casefold()
        if id_column is not None and not cells.is_number(wanted):
            for row, line in zip(head, lines, strict=True):
                if wanted in map(str.casefold, row):
                    return line
        return find_header(name, head, lines, unit)

    delimiter, rows = split_rows(source, chunks, delimiter, encoding)
    grids = stream_grids(source, rows, named_header if header is None else header, delimiter=delimiter, limit=limit)
    grid: Grid | None = next(grids)
    while grid:
        following = next(grids, None)
        if not following and len(grid.names) > 1 and cells.is_value(grid.cell(0, 0)):
            grid = grid.without_total()
        column = _id_column(grid, id_column)
        ids = grid.columns[column].combine_chunks()
        if (row := pc.index(ids, "").as_py()) >= 0:
            raise InputError(f"{grid.place(row, column)}: the id is empty")
        yield Batch(ids, grid.lines, grid.notes)
        grid = following
