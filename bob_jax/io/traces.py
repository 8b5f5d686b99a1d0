"""Sequences of page requests."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bob_jax.errors import InputError
from bob_jax.io import cells, limits, trace_formats
from bob_jax.io.delimited import find_delimiter
from bob_jax.io.messages import FilePath, counted, label, quote, reason
from bob_jax.io.source import is_binary, peek, read_chunks, text_blocks
from bob_jax.io.trace_formats import RECORDS, Batch

FORMATS = ("lines", "csv", "lis", *RECORDS)
_BY_NAME = {name.lower(): name for name in FORMATS}
_INTEGER = re.compile(r"(-?[0-9]{1,40})(?:\.0+)?|0[xX]([0-9a-fA-F]{1,40})")
_MANGLED = re.compile(r"\d(\.\d+)?[eE][-+]\d+|#.*[!?]")


@dataclass(frozen=True, eq=False)
class Trace:
    requests: np.ndarray  # [rounds] int32, numbering the pages from 0 in order of first use
    ids: np.ndarray  # [pages] each page's original id
    format: str
    notes: tuple[str, ...] = ()  # sentences for the report


def _format_by_name(path: FilePath) -> str | None:
    name = re.sub(r"(\.(bin|dat|gz|xz|zst|zstd))*$", "", os.path.basename(path).lower(), count=1)
    suffix = name.rpartition(".")[2] if "." in name else ""
    return "csv" if suffix == "tsv" else _BY_NAME.get(suffix)


def _batches(
    path: FilePath,
    format: str | None,
    id_column: str | int | None,
    limit: int | None,
    delimiter: str | None,
    encoding: str | None,
    header: int | None,
) -> tuple[str, Iterator[Batch]]:
    source = label(path)
    start, chunks = peek(read_chunks(path))
    if format is not None and format.lower() not in _BY_NAME:
        raise InputError(f"{source}: --format must be one of {', '.join(FORMATS)}, not {quote(format)}")
    format = _BY_NAME[format.lower()] if format else _format_by_name(path)
    if format is None and encoding is None and is_binary(start):
        raise InputError(f"{source}: a binary file; name its layout with --format ({', '.join(RECORDS)})")
    if id_column is not None or delimiter is not None:
        if format not in (None, "csv"):
            raise InputError(f"{source}: --id-column and --delimiter need --format csv, not {format}")
        format = "csv"
    if format == "csv":
        return format, trace_formats.read_csv(source, chunks, id_column, delimiter, encoding, header, limit)
    if format in RECORDS:
        return format, trace_formats.read_records(source, chunks, format)
    first, blocks = peek(text_blocks(source, chunks, encoding))
    if format == "lis":
        return format, trace_formats.read_lis(source, blocks, header or 0, limit)
    if format is None and (found := find_delimiter(first.text)):
        raise InputError(
            f"{source}: the lines hold several fields, split by {quote(found)}; "
            "pass --id-column to choose one, --format lis for an ARC trace, or --format lines if a line is one id"
        )
    return "lines", trace_formats.read_lines(blocks, header or 0)


def _integer(text: str) -> int | None:
    match = _INTEGER.fullmatch(text)
    return None if not match else int(match[1]) if match[1] else int(match[2], 16)


def _read_ids(
    ids: list[str], place: Callable[[int], str], block_size: int | None, format: str, header: int | None
) -> np.ndarray:
    """Distinct text ids as integers if they all are, else as they stand. `place` says where one first occurs."""
    numbers = [_integer(text) for text in ids]
    words = [index for index, number in enumerate(numbers) if number is None]
    if words == [0] and len(ids) > 2 and format == "lines" and header is None:
        raise InputError(
            f"{place(0)}: cannot tell whether {quote(ids[0])} above numbers is a header; "
            "pass --header with its line number if it is, or --header 0 if it is an id"
        )
    if words and block_size is not None:
        raise InputError(f"{place(words[0])}: --block-size needs whole numbers or 0x hex, not {quote(ids[words[0]])}")
    for index in words if format == "csv" else ():
        stray = len(words) == 1 and len(ids) > 2 and not re.fullmatch("[0-9a-fA-F]+", ids[index])
        if stray or _MANGLED.fullmatch(ids[index]) or (cells.is_missing(ids[index]) and 2 * len(words) <= len(ids)):
            raise InputError(f"{place(index)}: {quote(ids[index])} is not an id but a missing or damaged number")
    if words or (block_size is None and any(text[0] == "0" and text[1:].isdigit() for text in ids)):
        return np.array(ids, object)
    whole = np.array(numbers, object)
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= whole.min() and whole.max() <= np.iinfo(dtype).max:
            return whole.astype(dtype)
    return whole


def _check_count(source: str, flag: str, value: int | None, least: int) -> None:
    if value is not None and not (isinstance(value, int | np.integer) and least <= value < 2**63):
        raise InputError(f"{source}: {flag} must be a whole number of at least {least}, not {quote(value)}")


def read_trace(
    path: FilePath,
    *,
    format: str | None = None,
    id_column: str | int | None = None,
    block_size: int | None = None,
    limit: int | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
) -> Trace:
    """Read a trace in one of `FORMATS`. Each keyword is the flag of that name in docs/formats.md."""
    source = label(path)
    _check_count(source, "--block-size", block_size, 1)
    _check_count(source, "--limit", limit, 1)
    _check_count(source, "--header", header, 0)
    format, stream = _batches(path, format, id_column, limit, delimiter, encoding, header)
    batches, count = [], 0
    for batch in stream:
        if len(batch.ids):
            batches.append(batch._replace(ids=batch.ids[: None if limit is None else limit - count]))
            count += len(batches[-1].ids)
            trace_formats.check_requests(source, count)
        if count == limit:
            break
    if not count:
        raise InputError(f"{source}: there are no requests")
    encoded = pa.chunked_array([batch.ids for batch in batches]).dictionary_encode()
    requests = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
    distinct = encoded.chunks[-1].dictionary

    def place(page: int) -> str:
        lines = np.concatenate([batch.lines for batch in batches if batch.lines is not None])
        return f"{source}, line {lines[np.argmax(requests == page)]}"

    if distinct.type == pa.string():
        ids = _read_ids(distinct.to_pylist(), place, block_size, format, header)
    else:
        ids = distinct.to_numpy().astype(np.int64 if distinct.type == pa.int32() else distinct.type.to_pandas_dtype())
    notes = batches[-1].notes
    if block_size is not None:
        ids = ids // int(block_size)
        notes += (f"A page is a block of {block_size:,} ids.",)
    if count == limit:
        notes += (f"Read only the first {counted(count, 'request')}.",)
    pages, ids = pd.factorize(ids)  # Blocks, and spellings of one number, merge here.
    return Trace(pages.astype(np.int32)[requests], ids, format, notes)


def as_trace(requests: Iterable[Hashable] | Any) -> Trace:
    """Number the pages of an array or of any sequence of hashable ids.

    >>> as_trace(["b", "a", "b"]).requests.tolist()
    [0, 1, 0]
    """
    if isinstance(requests, Trace):
        return requests
    if isinstance(requests, str | bytes | os.PathLike):
        raise InputError(f"expected a sequence of ids, not {quote(requests)}; read a file with read_trace")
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
