"""The second step of every reader: tell a file's format by its content, and read it into grids."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from bob_jax.errors import InputError
from bob_jax.io.files import frames
from bob_jax.io.files.compression import ZIP
from bob_jax.io.files.delimited import split_rows
from bob_jax.io.files.documents import json_grids, looks_like_json
from bob_jax.io.files.source import Source
from bob_jax.io.files.workbook import sheet_rows
from bob_jax.io.grid import Grid, join_grids, name_of
from bob_jax.io.layout.grids import HeaderRule, stream_grids
from bob_jax.io.layout.numeric import check_decimal
from bob_jax.io.messages import FilePath

_MAGIC = {ZIP: "xlsx", b"\x93NUMPY": "npy", b"PAR1\x15": "parquet"}


class Dialect(NamedTuple):
    """What the user says about how a file is written.

    `header` is a line number, or a reader's own rule for finding the header. Readers that pass a rule do not offer the
    --sheet option.
    """

    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header: int | HeaderRule | None = None


def evident_format(source: Source) -> str | None:
    """`xlsx`, `npy`, `parquet` or `json`, if the file is one."""
    if source.start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source.name}: an .xls or password-protected workbook; save it as .xlsx or CSV")
    for magic, format in _MAGIC.items():
        if source.start.startswith(magic):
            return format
    if source.is_binary:
        return None
    named_json = re.search(r"(?i)\.(nd)?jsonl?\b", source.name) and re.search(r"(?m)^\s*[\[{]", source.opening)
    return "json" if named_json or looks_like_json(source.opening) else None


def _fallback_delimiter(source: Source, needed: Sequence[object]) -> str:
    """Choose the delimiter for a file in which none is detected.

    It is a space if the `needed` columns can be found only by splitting at spaces, and otherwise a comma.
    """
    names = {name_of(each).casefold() for each in needed}
    if any(name.isdecimal() and int(name) > 1 for name in names):
        return " "
    lines = [line.strip().casefold() for line in source.opening.split("\n", 20)[:20]] if names else []
    return " " if not names & set(lines) and any(names <= set(line.split()) for line in lines) else ","


def read_grids(source: Source, format: str, dialect: Dialect, needed: Sequence[object] | None = None) -> Iterator[Grid]:
    """The file in batches of rows. A trace's reader takes them one at a time, and says which columns are `needed`."""
    if dialect.sheet is not None and format not in ("xlsx", "json"):
        raise InputError(f"{source.name}: --sheet needs an .xlsx workbook or a JSON document")
    is_trace = needed is not None
    if format == "xlsx":
        advice = "save the one you want as CSV" if callable(dialect.header) else "choose one with --sheet"
        rows = sheet_rows(source, dialect.sheet, dialect.decimal or ".", advice)
        yield from stream_grids(source, iter([rows]), dialect.header, delimiter=None, needed=needed)
    elif format == "npy":
        yield frames.npy_grid(source.name, b"".join(source.chunks))
    elif format == "parquet":
        yield frames.parquet_grid(source.name, b"".join(source.chunks), needed)
    elif format == "json":
        by_line = re.search(r"(?i)\.(jsonl|ndjson)\b", source.name) is not None
        try:
            yield from json_grids(source, dialect.sheet, by_line=by_line, in_batches=is_trace)
        except RecursionError:
            raise InputError(f"{source.name}: the JSON is nested too deeply") from None
    else:
        delimiter, batches = split_rows(source, dialect.delimiter, _fallback_delimiter(source, needed or ()))
        yield from stream_grids(source, batches, dialect.header, delimiter, needed=needed)


def read_grid(path: FilePath, encoding: str | None, dialect: Dialect) -> Grid:
    """A whole table, matrix or file of points, with the notes on how it was read."""
    source = Source(path, encoding)
    check_decimal(source.name, dialect.decimal)
    grid = join_grids(read_grids(source, evident_format(source) or "csv", dialect)).with_plain_spaces()
    unfinished = source.unfinished and grid.delimiter is not None
    return replace(grid, notes=(*source.notes, *grid.notes), unfinished=unfinished)
