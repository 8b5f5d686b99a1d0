"""Sequences of page requests."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.files import frames
from bob_jax.io.files.delimited import find_delimiter
from bob_jax.io.files.source import Source
from bob_jax.io.grid import Grid, name_of
from bob_jax.io.layout.formats import Dialect, evident_format, read_grids
from bob_jax.io.layout.header import Head, find_header, is_header
from bob_jax.io.messages import FilePath, as_shown, counted, label, quote, reason
from bob_jax.io.traces.batches import TABLES, LateHexadecimal, Layout, read_batches
from bob_jax.io.traces.blocks import block_notes, blocks_for
from bob_jax.io.traces.ids import check_requests, number_pages
from bob_jax.io.traces.trace_formats import RECORDS, is_log, line_grids, lis_grids, log_grids, record_grids
from bob_jax.io.where import Where, conditions_of, keep_rows

FORMATS = ("lines", "log", "lis", *TABLES, *RECORDS)
_BY_NAME = {name.lower(): name for name in FORMATS} | {"tsv": "csv", "jsonl": "json"}


@dataclass(frozen=True, eq=False)
class Trace:
    requests: np.ndarray  # [rounds] int32, numbering the pages from 0 in order of first use
    ids: np.ndarray  # [pages] each page's original id
    format: str
    notes: tuple[str, ...] = ()  # sentences for the report


def _find_format(source: Source, path: FilePath, given: str | None, in_fields: bool) -> str:
    """Return the trace's format: the one `given` by --format, or else the one that its content or its name shows.

    `in_fields` says that the user named id columns or a delimiter.
    """
    if given is not None:
        if given.lower() not in _BY_NAME:
            raise InputError(f"{source.name}: --format must be one of {', '.join(FORMATS)}, not {quote(given)}")
        return _BY_NAME[given.lower()]
    if evident := evident_format(source):
        return evident
    if not source.is_binary and is_log(source.opening):
        return "log"
    name = os.path.basename(path).lower()
    parts = re.split(r"[-._]", name) if source.is_binary else name.split(".")[1:]
    fitting = RECORDS if source.is_binary else ("lines", "csv", "lis", *RECORDS)
    named = [_BY_NAME[part] for part in parts if _BY_NAME.get(part) in fitting]
    if named:
        return named[-1]
    if source.is_binary:
        raise InputError(f"{source.name}: a binary file; name its layout with --format ({', '.join(RECORDS)})")
    if in_fields:
        return "csv"
    if delimiter := find_delimiter(source.opening):
        raise InputError(
            f"{source.name}: the lines hold several fields, split by {quote(delimiter)}; "
            "pass --id-column to choose one, --format lis for an ARC trace, or --format lines if a line is one id"
        )
    return "lines"


def _begins_with_a_short_request(head: Head, needed: Sequence[object]) -> bool:
    """Return whether the first row is a request that is shorter than others, and not a title or a header.

    That is so if the rows differ in width, and the first looks like data in the columns that all rows have.
    """
    rows = [row for row in head if not cells.is_comment(row[0])]
    widths = set(map(len, rows))
    numbers = [int(name) for name in map(name_of, needed) if name.isdecimal()]
    if len(widths) < 2 or not numbers or min(widths) < max(numbers) or len(rows[0]) == max(widths):
        return False
    return is_header(rows[0][: min(widths)], [row[: min(widths)] for row in rows[1:]]) is False


def _grids(source: Source, layout: Layout, delimiter: str | None, header: int | None, *, told: bool) -> Iterator[Grid]:
    """Read the file as a sequence of grids. `told` says that the user named the format."""
    format = layout.format
    needed = layout.needed

    def named_header(name: str, head: Head, lines: Sequence[int], unit: str) -> int:
        wanted = {name_of(each).casefold() for each in needed if not cells.is_number(name_of(each))}
        found = (line for row, line in zip(head, lines, strict=True) if wanted & set(map(str.casefold, row)))
        line = next(found, 0)
        if line or _begins_with_a_short_request(head, needed):
            return line
        return find_header(name, head, lines, unit)

    if delimiter is not None and format != "csv":
        raise InputError(f"{source.name}: --delimiter needs --format csv, not {format}")
    if format in RECORDS:
        return record_grids(source, format)
    if format in TABLES:
        dialect = Dialect(delimiter=delimiter, header=named_header if header is None else header)
        return read_grids(source, format, dialect, needed)
    readers: dict[str, Callable[..., Iterator[Grid]]] = {
        "lines": partial(line_grids, told=told),
        "lis": lis_grids,
        "log": log_grids,
    }
    return readers[format](source, header or 0)


def _check_count(source: str, flag: str, value: int | None, least: int = 1) -> None:
    if value is not None and not (isinstance(value, int | np.integer) and least <= value < 2**63):
        raise InputError(f"{source}: {flag} must be a whole number of at least {least}, not {quote(value)}")


def _as_columns(id_column: object) -> list[object]:
    if id_column is None:
        return []
    return list(id_column) if isinstance(id_column, list | tuple) else [id_column]


def _check_units(
    source: str, block_size: int | None, offset_unit: int | None, size_unit: int | None, size_column: object
) -> None:
    """Refuse sizes and units that would go unused."""
    if block_size is None and (size_column is not None or size_unit is not None):
        raise InputError(
            f"{source}: every page has unit size, so the sizes of objects cannot be used; leave out "
            f"{'--size-unit' if size_column is None else '--size-column'} to count each object as one page "
            "(sizes serve only to cut ranges of a disk or of memory into blocks)"
        )
    if block_size is None and offset_unit is not None:
        raise InputError(f"{source}: --offset-unit needs --block-size")
    sizes_may_be_sectors = size_column is not None and "sector" in name_of(size_column).lower()
    if sizes_may_be_sectors and size_unit is None and (offset_unit or 1) > 1:
        raise InputError(
            f"{source}: --offset-unit does not apply to the sizes in {quote(size_column)}; "
            f"pass --size-unit {offset_unit} if they count sectors too, or --size-unit 1 if they count bytes"
        )


def read_trace(
    path: FilePath,
    *,
    format: str | None = None,
    id_column: str | int | Sequence[str | int] | None = None,
    size_column: str | int | None = None,
    block_size: int | None = None,
    offset_unit: int | None = None,
    size_unit: int | None = None,
    where: Where = None,
    limit: int | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
) -> Trace:
    r"""Read a trace of page requests. docs/formats.md has the rules.

    Args:
        path: The file.
        format: By default found from the content or the name: "lines", "log", "lis", "csv", "json", "parquet", "npy",
            "xlsx", "oracleGeneral", "vscsi", "int32be" or "int64be".
        id_column: The column of ids, by name or by number from 1. Several make one id together.
        size_column: With `block_size`, each request's length. It then asks for every block that it touches.
        block_size: The id, or the last of its columns, is an offset; the page is the block that it lies in.
        offset_unit: What one step of the offset is in the unit of `block_size`: 512 for sectors.
        size_unit: What one step of a request's size is in the unit of `block_size`.
        where: Keep only some rows: `{"method": "GET"}`, `{"status": [200, 304]}`, or texts like "method=GET". A row
            must have one of the values in each column.
        limit: Stop after this many requests.
        delimiter: One character, "tab" or "space".
        encoding: Such as "cp1250".
        header: The header's line, or 0 for none.

    Returns:
        A trace for `run_paging`: `requests` [T] as pages numbered from 0, each page's original id in `ids`, the
        `format`, and `notes` on how it was read.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "trace.txt")
        ...     _ = path.write_text("cat\ndog\ncat\n")
        ...     print(read_trace(path).requests)
        [0 1 0]
    """
    name = label(path)
    _check_count(name, "--block-size", block_size)
    _check_count(name, "--offset-unit", offset_unit)
    _check_count(name, "--limit", limit)
    _check_count(name, "--header", header, least=0)
    _check_count(name, "--size-unit", size_unit)
    _check_units(name, block_size, offset_unit, size_unit, size_column)
    id_columns = _as_columns(id_column)
    conditions = conditions_of(where)
    source = Source(path, encoding)
    found_format = _find_format(source, path, format, in_fields=bool(id_columns) or delimiter is not None)
    if found_format in ("lines", "lis") and (id_columns or size_column is not None):
        raise InputError(f"{name}: --id-column and --size-column need --format csv, not {found_format}")
    if found_format == "vscsi" and block_size is not None and size_column is None:
        size_column = "size"
    if size_unit is not None and size_column is None:
        raise InputError(f"{name}: --size-unit needs --size-column")

    layout = Layout(
        format=found_format,
        id_columns=id_columns,
        size_column="size" if found_format == "lis" else size_column,
        blocks=None if block_size is None else blocks_for(found_format, int(block_size), offset_unit, size_unit),
        conditions=conditions,
    )
    grids = partial(_grids, layout=layout, delimiter=delimiter, header=header, told=format is not None)
    try:
        batches = read_batches(source, grids(source), layout, limit)
    except LateHexadecimal as late:
        if not os.path.isfile(path):  # A pipe cannot be read twice.
            raise
        source = Source(path, encoding)
        batches = read_batches(source, grids(source), layout, limit, hexadecimal_sign=late.sign)
    count = sum(batch.num_requests for batch in batches)
    if not count:
        raise InputError(f"{name}: there are no requests")
    check_requests(name, count)

    may_have_header = found_format == "lines" and header is None
    requests, ids = number_pages(batches, name, found_format, may_have_header=may_have_header)
    batches.clear()
    pa.default_memory_pool().release_unused()
    notes = source.notes
    if layout.blocks is not None:
        notes += block_notes(layout.blocks, has_sizes=size_column is not None)
    if count == limit:
        notes.append(f"Read only the first {counted(count, 'request')}.")
    return Trace(requests, ids, found_format, notes=as_shown(notes))


def _filtered_trace(data: Any, where: Where) -> Trace:
    """The rows of a DataFrame that `where` keeps. The ids are in the one column that it does not name."""
    frame = frames.as_frame(data)
    if frame is None:
        raise InputError("where= needs a DataFrame; for a file, pass it to read_trace")
    (grid,) = keep_rows([frames.frame_grid("the DataFrame", frame)], where)
    others = [column for column in range(grid.indexed, len(grid.names)) if column not in grid.filtered]
    if len(others) != 1:
        raise InputError(f"the DataFrame must have one column of ids beside those of where=, not {len(others)}")
    return replace(as_trace(frame.iloc[grid.lines - 1, others[0] - grid.indexed]), notes=grid.notes)


def as_trace(requests: Iterable[Hashable] | Any, where: Where = None) -> Trace:
    """Number the pages of an array or of any sequence of hashable ids. `where` keeps some rows of a DataFrame.

    >>> as_trace(["b", "a", "b"]).requests.tolist()
    [0, 1, 0]
    """
    if where:
        return _filtered_trace(requests, where)
    if isinstance(requests, Trace):
        return requests
    if isinstance(requests, str | bytes | os.PathLike):
        raise InputError(f"expected a sequence of ids, not {quote(requests)}; read a file with read_trace")
    if len(getattr(requests, "shape", ())) == 2 and requests.shape[1] == 1:  # type: ignore[union-attr]
        requests = np.asarray(requests)[:, 0]
    try:
        array = np.asarray(requests) if hasattr(requests, "__array__") else np.fromiter(requests, object)
        if array.ndim != 1:
            raise TypeError(f"its shape is {array.shape}")
        limits.check("the trace", len(array), limits.MAX_REQUESTS, "requests")
        pages, ids = pd.factorize(array.astype(array.dtype.newbyteorder("="), copy=False))
    except TypeError as error:
        raise InputError(f"the trace: not a flat sequence of hashable ids ({reason(error)})") from None
    if not len(pages):
        raise InputError("the trace: there are no requests")
    if pages.min() < 0:
        raise InputError(f"the trace, request {pages.argmin() + 1}: the id is missing ({array[pages.argmin()]})")
    return Trace(pages.astype(np.int32), ids, "sequence")
