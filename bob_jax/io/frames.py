"""Grids from data that already has types: arrays, DataFrames, .npy and Parquet."""

import io
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import limits
from bob_jax.io.grid import Grid, name_of, numbered_names
from bob_jax.io.messages import counted, reason


def _column(series: pd.Series) -> pa.ChunkedArray:
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if series.dtype.kind in "iu":
        return pa.chunked_array([pa.array(series.array)])
    if series.dtype.kind in "fb":
        return pa.chunked_array([series.to_numpy(np.float64, na_value=np.nan)])
    text = series.astype(str).to_numpy(object)
    return pc.utf8_trim_whitespace(pa.chunked_array([np.where(series.isna(), "", text)], pa.string()))


def has_index(frame: pd.DataFrame) -> bool:
    """Whether the index says more than the position of each row."""
    return any(name is not None for name in frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame)))


def frame_grid(source: str, frame: pd.DataFrame) -> Grid:
    """The frame's columns, after its index unless that is the default one."""
    limits.check_shape(source, *frame.shape)
    if frame.empty:
        raise InputError(f"{source}: there are no {'columns' if len(frame) else 'rows'}")
    names, series = [name_of(key) for key in frame.columns], [column for _, column in frame.items()]
    indexed = has_index(frame)
    if indexed:
        index = frame.index.map(name_of) if frame.index.nlevels > 1 else frame.index
        names.insert(0, name_of(tuple(name for name in frame.index.names if name is not None)))
        series.insert(0, pd.Series(index))
    return Grid(source, tuple(names), tuple(map(_column, series)), np.arange(1, len(frame) + 1), "row", indexed=indexed)


def array_grid(source: str, data: Any) -> Grid:
    """A grid from a [rounds, options] array or nested list. One axis means one option."""
    if isinstance(data, list | tuple) and data and all(isinstance(row, list | tuple) for row in data):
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
    array = array.astype(object if array.dtype.kind in "OUS" else np.float64, copy=False)
    if np.ma.is_masked(data):
        array = np.where(data.mask, np.nan, array)
    grid = frame_grid(source, pd.DataFrame(array, copy=False))
    return replace(grid, names=numbered_names(len(grid.names)), named=False, bare=True)


def npy_grid(source: str, content: bytes) -> Grid:
    file = io.BytesIO(content)
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = read_header(file)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        array = np.frombuffer(content, dtype, offset=file.tell()).reshape(shape, order="F" if by_column else "C")
    except Exception as error:  # The header is parsed as Python source, which can fail in many ways.
        raise InputError(f"{source}: not a whole .npy file of numbers ({reason(error)})") from None
    return array_grid(source, array)


def parquet_grid(source: str, content: bytes) -> Grid:
    import pyarrow.parquet as pq

    try:
        metadata = pq.read_metadata(pa.BufferReader(content))
        limits.check_shape(source, metadata.num_rows, metadata.num_columns)
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        limits.check(source, sum(group.total_byte_size for group in groups), limits.MAX_BYTES, "unpacked bytes")
        schema = metadata.schema.to_arrow_schema()
        if nested := [field.name for field in schema if pa.types.is_nested(field.type)]:
            raise ValueError(f"column {nested[0]!r} holds lists or records")
        # Text stays in dictionaries until its size is known: a long value repeated takes no room in the file.
        table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=schema.names).read()
        limits.check(source, sum(map(_text_bytes, table.columns)), limits.MAX_BYTES, "unpacked bytes")
        frame = table.to_pandas()
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{source}: not a whole Parquet file of plain columns ({reason(error)})") from None
    return frame_grid(source, frame)


def _text_bytes(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0
    return sum(pc.sum(pc.binary_length(part.dictionary).take(part.indices)).as_py() or 0 for part in column.chunks)
