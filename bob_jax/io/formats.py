"""Tells the kinds of table file apart by their content, and reads each into a grid."""

from bob_jax.errors import InputError
from bob_jax.io import frames
from bob_jax.io.delimited import split_rows
from bob_jax.io.grid import Grid, HeaderRule, join_grids, stream_grids
from bob_jax.io.messages import FilePath, label
from bob_jax.io.numeric import check_decimal
from bob_jax.io.source import peek, read_chunks
from bob_jax.io.workbook import sheet_rows


def read_grid(
    path: FilePath,
    *,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None = None,
    header: int | HeaderRule | None = None,
) -> Grid:
    """A file with its own rule for `header` is a matrix or points, to which --header and --sheet do not apply."""
    source = label(path)
    check_decimal(source, decimal)
    start, chunks = peek(read_chunks(path))
    if start.startswith(b"PK\x03\x04"):
        advice = "save the one you want as CSV" if callable(header) else "choose one with --sheet"
        rows, notes = sheet_rows(source, b"".join(chunks), sheet, decimal or ".", advice)
        return join_grids(stream_grids(source, iter([rows]), header, notes=notes))
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source}: an .xls or password-protected workbook; save it as .xlsx or CSV")
    if sheet is not None:
        raise InputError(f"{source}: --sheet needs an .xlsx workbook")
    if start.startswith(b"\x93NUMPY"):
        return frames.npy_grid(source, b"".join(chunks))
    if start.startswith(b"PAR1\x15"):
        return frames.parquet_grid(source, b"".join(chunks))
    delimiter, batches = split_rows(source, chunks, delimiter, encoding)
    return join_grids(stream_grids(source, batches, header, delimiter=delimiter))
