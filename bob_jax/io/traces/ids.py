"""The last step for traces: from columns of ids to numbered pages."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.grid import Grid
from bob_jax.io.messages import quote

_INTEGER = re.compile(r"(-?[0-9]{1,40})(?:\.0+)?|0[xX]([0-9a-fA-F]{1,40})")
_MANGLED = re.compile(r"\d(\.\d+)?[eE][-+]\d+|#.*[!?]|=.+")
Place = Callable[[int], str]


class Batch(NamedTuple):
    """The requests that one grid holds."""

    ids: list[pa.Array]  # for each column of the id, integers or text
    lines: np.ndarray | None  # where each stands; kept only for text, which may yet be refused

    @property
    def num_requests(self) -> int:
        return len(self.ids[0])


class Pages(NamedTuple):
    """Requests for numbered pages."""

    requests: np.ndarray  # [T], numbering the pages from 0 in order of first use
    ids: np.ndarray  # [pages]


def check_requests(source: str, count: int) -> None:
    limits.check(source, count, limits.MAX_REQUESTS, "requests", "read a part with --limit")


def integer(text: str) -> int | None:
    """The whole number that `text` spells, in decimal or with 0x."""
    match = _INTEGER.fullmatch(text)
    if not match:
        return None
    decimal, hexadecimal = match.groups()
    return int(decimal) if decimal else int(hexadecimal, 16)


def narrowed(whole: np.ndarray) -> np.ndarray:
    """Convert an array of Python integers to int64 or uint64 if they all fit, and otherwise return it unchanged."""
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= whole.min() and whole.max() <= np.iinfo(dtype).max:
            return whole.astype(dtype)
    return whole


def plain_integers(ids: pa.Array) -> np.ndarray | None:
    """`ids` as NumPy integers, if they are integers or text that spells each in the shortest way. This is quick."""
    if ids.type == pa.string() and not pc.all(pc.match_substring_regex(ids, "^(0|-?[1-9][0-9]{0,17})$")).as_py():
        return None
    return (ids if ids.type == pa.uint64() else ids.cast(pa.int64())).to_numpy()


def _as_lists(array: pa.Array) -> pa.Array:
    """`array` as lists, if it is text that is all like `[1, 2]`."""
    if array.type != pa.string() or not len(array) or not array[0].as_py().startswith("["):
        return array
    if not pc.all(pc.match_substring_regex(array, r"^\[[-\d, ]*\]$")).as_py():
        return array
    return pa.array([re.findall(r"-?\d+", text) for text in array.to_pylist()], pa.list_(pa.string()))


def requests_in(grid: Grid, columns: Sequence[int]) -> tuple[list[pa.Array], np.ndarray]:
    """The cells of `columns` as integers or text, one for each id of a list; and the row that each came from."""
    arrays = [_as_lists(grid.columns[column].combine_chunks()) for column in columns]
    rows = np.arange(len(grid.lines))
    lists = [index for index, array in enumerate(arrays) if pa.types.is_nested(array.type)]
    if lists:
        if len(lists) > 1 or pa.types.is_nested(arrays[lists[0]].flatten().type):
            raise InputError(f"{grid.source}: only one column may hold lists, and those must be of plain ids")
        rows = pc.list_parent_indices(arrays[lists[0]]).to_numpy()
        arrays = [array.flatten() if index in lists else array.take(rows) for index, array in enumerate(arrays)]
    for index, (array, column) in enumerate(zip(arrays, columns, strict=True)):
        bad = pc.equal(array, "") if array.type == pa.string() else array.is_null(nan_is_null=True)
        row = pc.index(bad.fill_null(True), True).as_py()
        if row >= 0:
            raise InputError(f"{grid.place(rows[row], column)}: the id is empty")
        if pa.types.is_floating(array.type):
            values = array.to_numpy()
            inexact = ~(np.abs(values) <= 2**53) | (np.floor(values) != values)
            if inexact.any():
                row = inexact.argmax()
                raise InputError(
                    f"{grid.place(rows[row], column)}: {values[row]} is not a whole number that is held exactly"
                )
            arrays[index] = array.cast(pa.int64())
    return arrays, rows


def _read_ids(distinct: pa.Array, place: Place, format: str, may_have_header: bool) -> np.ndarray:
    """Distinct ids as integers if they all are, else as they stand. `place` says where one first occurs."""
    plain = plain_integers(distinct)
    if plain is not None:
        return plain
    ids = distinct.to_pylist()
    numbers = [integer(text) for text in ids]
    words = [index for index, number in enumerate(numbers) if number is None]
    if words == [0] and len(ids) > 2 and may_have_header:
        raise InputError(
            f"{place(0)}: cannot tell whether {quote(ids[0])} above numbers is a header; "
            "pass --header with its line number if it is, or --header 0 if it is an id"
        )
    may_be_damaged = words if format in ("csv", "xlsx") else []  # A spreadsheet may have rewritten them.
    for index in may_be_damaged:
        stray = len(words) == 1 and len(ids) > 2 and not re.fullmatch("[0-9a-fA-F]+", ids[index])
        if stray or _MANGLED.fullmatch(ids[index]) or (cells.is_missing(ids[index]) and 2 * len(words) <= len(ids)):
            raise InputError(f"{place(index)}: {quote(ids[index])} is not an id but a missing or damaged number")
    if words or any(text[0] == "0" and text[1:].isdigit() for text in ids):
        return np.array(ids, object)
    return narrowed(np.array(numbers, object))


def _number_column(batches: list[Batch], column: int, source: str, format: str, may_have_header: bool) -> Pages:
    """Number the pages as if this `column` were the only column of the id."""
    arrays = [batch.ids[column] for batch in batches]
    types = {array.type for array in arrays}
    if len(types) > 1 or pa.bool_() in types:
        arrays = [array.cast(pa.string()) for array in arrays]
    encoded = pa.chunked_array(arrays).dictionary_encode()
    spellings = encoded.chunks[-1].dictionary
    requests = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])

    def first_place(spelling: int) -> str:
        """Where this spelling first occurs. The line is 0 if its batch has kept no lines."""
        lines = [np.zeros(batch.num_requests, int) if batch.lines is None else batch.lines for batch in batches]
        return f"{source}, line {np.concatenate(lines)[np.argmax(requests == spelling)]}"

    page_of_spelling, ids = pd.factorize(_read_ids(spellings, first_place, format, may_have_header))
    if len(ids) < len(spellings):  # Some id has two spellings, as 0xff and 255.
        requests = page_of_spelling.astype(np.int32)[requests]
    return Pages(requests, ids)


def _joined(columns: list[Pages]) -> Pages:
    """A page for each combination of the columns' pages that occurs. Its id is theirs, joined by colons."""
    requests = columns[0].requests
    ids = _as_part(columns[0].ids)
    for column in columns[1:]:
        num_pages = len(column.ids)
        requests, pairs = pd.factorize(requests.astype(np.int64) * num_pages + column.requests)
        earlier_page, own_page = np.divmod(pairs, num_pages)
        ids = ids[earlier_page] + ":" + _as_part(column.ids)[own_page]
    return Pages(requests.astype(np.int32), ids)


def number_pages(batches: list[Batch], source: str, format: str, *, may_have_header: bool) -> Pages:
    """The requests of all `batches`, as int32. `source` names the file in messages."""
    columns = [
        _number_column(batches, column, source, format, may_have_header) for column in range(len(batches[0].ids))
    ]
    return columns[0] if len(columns) == 1 else _joined(columns)


def _as_part(ids: np.ndarray) -> np.ndarray:
    """Convert `ids` to text, quoting any that holds a colon or a quote, so that ids joined by colons stay distinct."""
    return np.array([repr(each) if re.search("[:'\"]", each) else each for each in map(str, ids.tolist())], object)
