"""Grids from data that already has types: arrays, DataFrames, Arrow and Polars tables, .npy and Parquet."""

import contextlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.format import read_array_header_1_0, read_array_header_2_0, read_magic

from bob_jax.errors import InputError, NoRows
from bob_jax.io import cells, limits
from bob_jax.io.grid import Grid, name_of, numbered_names
from bob_jax.io.messages import counted, reason


def _bytes_as_text(cell: object) -> str:
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def _column(series: pd.Series) -> pa.ChunkedArray:
    """An Arrow column that has numbers, booleans and lists as they are, and all else as trimmed text."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if series.dtype.kind in "iub":
        return pa.chunked_array([pa.array(series.array)])
    if series.dtype.kind == "f":
        return pa.chunked_array([series.to_numpy(np.float64, na_value=np.nan)])
    if series.dtype == object and isinstance(series.iloc[0], list | np.ndarray):
        with contextlib.suppress(pa.ArrowInvalid, pa.ArrowTypeError):
            return pa.chunked_array([pa.array(series)])
    if series.dtype.kind == "O" and isinstance(next(iter(series.dropna()), None), bytes):
        series = series.map(_bytes_as_text, na_action="ignore")
    text = series.astype(str).to_numpy(object)
    return pc.utf8_trim_whitespace(pa.chunked_array([np.where(series.isna(), "", text)], pa.string()))


def has_index(frame: pd.DataFrame) -> bool:
    """Whether the index says more than the position of each row."""
    return any(name is not None for name in frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame)))


def frame_grid(source: str, frame: pd.DataFrame) -> Grid:
    """The frame's columns, after its index unless that is the default one."""
    limits.check_shape(source, *frame.shape)
    if frame.empty:
        raise NoRows(f"{source}: there are no {'columns' if len(frame) else 'rows'}")
    index_names = frame.index.names if has_index(frame) else []
    levels = [pd.Series(frame.index.get_level_values(level)) for level in range(len(index_names))]
    keys = [*("" if key is None else key for key in index_names), *frame.columns]
    return Grid(
        source=source,
        names=tuple(map(name_of, keys)),
        columns=tuple(map(_column, [*levels, *(series for _, series in frame.items())])),
        lines=np.arange(1, len(frame) + 1),
        unit="row",
        indexed=len(index_names),
    )


def as_frame(data: Any) -> pd.DataFrame | None:
    """`data` as a DataFrame, if its columns have names: a dict, records, a Series, an Arrow or Polars table."""
    if isinstance(data, pd.DataFrame):
        return data
    is_records = isinstance(data, list) and data and isinstance(data[0], Mapping)
    try:
        if is_records or isinstance(data, Mapping | pd.Series):
            return pd.DataFrame(data)
        if hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
            return pa.table(data).to_pandas()
    except (ValueError, TypeError) as error:
        raise InputError(f"the table: its columns do not fit together ({reason(error)})") from None
    return None


def array_grid(source: str, data: Any) -> Grid:
    """A grid from a [rounds, options] array or nested list. One axis means one option."""
    if isinstance(data, list | tuple) and all(isinstance(row, list | tuple) for row in data):
        for number, row in enumerate(data, 1):
            if len(row) != len(data[0]):
                raise InputError(f"{source}, row {number}: {counted(len(row), 'cell')} where row 1 has {len(data[0])}")
    try:
        array = np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: not a table of numbers ({reason(error)})") from None
    if array.dtype.names and array.ndim == 1:
        return frame_grid(source, pd.DataFrame({name: list(array[name]) for name in array.dtype.names}))
    if array.ndim not in (1, 2):
        raise InputError(f"{source}: a table needs the shape (rounds, options), not {array.shape}")
    if array.dtype.kind in "cmM" or array.dtype.names:
        raise InputError(f"{source}: a table needs real numbers, not {array.dtype}")
    limits.check_shape(source, len(array), array.size // max(len(array), 1))
    exact = array.dtype.newbyteorder("=") if array.dtype.kind in "iu" else np.float64
    array = array.astype(object if array.dtype.kind in "OUS" else exact, copy=False)
    if np.ma.is_masked(data):
        array = np.where(data.mask, np.nan, array)
    grid = frame_grid(source, pd.DataFrame(array, copy=False))
    return replace(grid, names=numbered_names(len(grid.names)), named=False, bare=True)


def npy_grid(source: str, content: bytes) -> Grid:
    """Read the array in a .npy file. The size that its header claims is never used to allocate memory."""
    file = io.BytesIO(content)
    try:
        read_header = read_array_header_1_0 if read_magic(file) == (1, 0) else read_array_header_2_0
        shape, by_column, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        array = np.frombuffer(content, dtype, offset=file.tell()).reshape(shape, order="F" if by_column else "C")
    except MemoryError:
        raise
    except Exception as error:  # The header is parsed as Python source, which can fail in many ways.
        raise InputError(f"{source}: not a whole .npy file of numbers ({reason(error)})") from None
    return array_grid(source, array)


def parquet_grid(source: str, content: bytes, needed: Sequence[object] | None = None) -> Grid:
    """Read the table in a Parquet file.

    If every entry of `needed` is a column's name, only those columns and any that are named like sizes are read.
    """
    import pyarrow.parquet as pq

    try:
        metadata = pq.read_metadata(pa.BufferReader(content))
        limits.check_shape(source, metadata.num_rows, metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        limits.check(source, sum(group.total_byte_size for group in groups), limits.MAX_BYTES, "unpacked bytes")
        schema = metadata.schema.to_arrow_schema()
        only = list(dict.fromkeys(needed)) if needed and set(needed) <= set(schema.names) else None
        if only:  # The report names a column of sizes that goes unused.
            only += [name for name in schema.names if cells.is_size_name(name) and name not in only]
        flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
        # Text stays in dictionaries until its size is known: a long value repeated takes no room in the file.
        table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=flat).read(only)
        limits.check(source, sum(map(_text_bytes, table.columns)), limits.MAX_BYTES, "unpacked bytes")
        frame = table.flatten().to_pandas()
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{source}: not a whole Parquet file ({reason(error)})") from None
    return frame_grid(source, frame)


def _text_bytes(column: pa.ChunkedArray) -> int:
    """The size that a column of text in a dictionary has once it is written out; 0 for any other column."""
    if not pa.types.is_dictionary(column.type):
        return 0
    return sum(pc.sum(pc.binary_length(part.dictionary).take(part.indices)).as_py() or 0 for part in column.chunks)
