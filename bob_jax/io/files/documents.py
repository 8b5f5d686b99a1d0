"""Grids from JSON and JSON lines. Numbers stay text, so that no id or amount is rounded."""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError, NoRows
from bob_jax.io import cells, limits
from bob_jax.io.files.source import Source
from bob_jax.io.grid import Grid, find_name, numbered_names
from bob_jax.io.messages import listing, quote

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
Record = dict[str, Any]


def looks_like_json(opening: str) -> bool:
    return re.match(r'\s*(\{\s*"|\[\s*[\[{])', opening) is not None


def _parse(name: str, text: str, line: int) -> Any:
    """The value of `text`, which begins on this `line` of the file."""
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {line + error.lineno - 1}: not valid JSON ({error.msg})") from None


def _flat(value: Any, prefix: str = "") -> Record:
    """A record's fields, with those of inner records named `outer.inner`."""
    if not isinstance(value, dict):
        values = value if isinstance(value, list) else [value]
        return dict(zip(numbered_names(len(values)), values, strict=True))
    fields: Record = {}
    for key, inner in value.items():
        fields |= _flat(inner, f"{prefix}{key}.") if isinstance(inner, dict) else {prefix + key: inner}
    return fields


def _text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value)


def _column(values: list[Any]) -> pa.ChunkedArray:
    """A column of text; or of lists of text, if any value is a list."""
    if not any(isinstance(value, list) for value in values):
        return pc.utf8_trim_whitespace(pa.chunked_array([list(map(_text, values))], pa.string()))
    lists = [list(map(_text, value)) if isinstance(value, list) else [_text(value)] for value in values]
    return pa.chunked_array([lists], pa.list_(pa.string()))


def _grid(name: str, rows: list[Any], lines: Sequence[int], unit: str, known: tuple[str, ...] = ()) -> Grid:
    """A column for each field of any row, after those `known` from earlier batches."""
    records = list(map(_flat, rows))
    names = tuple(dict.fromkeys(itertools.chain(known, *records)))
    if not names:
        raise NoRows(f"{name}: there are no rows")
    limits.check_shape(name, len(records), len(names))
    try:
        columns = tuple(_column([record.get(field) for record in records]) for field in names)
    except UnicodeError:
        raise InputError(f"{name}: a string holds half of a surrogate pair, which is no character") from None
    return Grid(name, names, columns, np.array(lines), unit, named=isinstance(rows[0], dict))


def _rows_of_split_form(value: Record) -> list[Record] | None:
    """The rows of `{"columns": [...], "data": [[...], ...]}`, perhaps with an `index`, as pandas writes it."""
    try:
        rows = [dict(zip(value["columns"], row, strict=True)) for row in value["data"]]
        if "index" in value:
            return [{"": key} | row for key, row in zip(value["index"], rows, strict=True)]
    except (TypeError, ValueError):
        return None
    return rows


def _rows_keyed_by_time(value: dict[str, Record]) -> list[Record] | None:
    """The rows of `{time: {name: cell}}` or `{name: {time: cell}}`. The time becomes a column with no name."""
    if all(map(cells.is_value, value)):
        return [{"": time} | record for time, record in value.items()]
    times = dict.fromkeys(itertools.chain(*value.values()))
    if times and all(map(cells.is_value, times)):
        return [{"": time} | {name: column.get(time) for name, column in value.items()} for time in times]
    return None


def _rows_of_columns(value: Record) -> list[Record] | None:
    """The rows of `{name: [cell, ...]}`, if the lists are equally long."""
    columns = {name: inner for name, inner in value.items() if isinstance(inner, list)}
    if not all(map(_is_plain_list, columns.values())) or len(set(map(len, columns.values()))) != 1:
        return None
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _rows(value: Any) -> list[Any] | None:
    """`value` as a list of rows, if it is a table in one of the usual shapes."""
    if isinstance(value, list):
        return value
    if not isinstance(value, dict) or not value:
        return None
    rows = None
    if {"columns", "data"} <= value.keys():
        rows = _rows_of_split_form(value)
    if rows is None and all(isinstance(inner, dict) for inner in value.values()):
        rows = _rows_keyed_by_time(value)
    if rows is None:
        rows = _rows_of_columns(value)
    return rows


def _may_hold_tables(value: Any) -> bool:
    """Whether `value` is an object that is not evidently a table itself."""
    return isinstance(value, dict) and not cells.is_value(next(iter(value), "")) and "columns" not in value


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list) and not (value and isinstance(value[0], dict | list))


def _tables(value: Any, path: str = "") -> dict[str, list[Any]]:
    """Return the innermost tables in a document, each under the path of keys that leads to it, joined by dots."""
    inside: dict[str, list[Any]] = {}
    if _may_hold_tables(value):
        for key, inner in value.items():
            if not _is_plain_list(inner):
                inside |= _tables(inner, f"{path}.{key}".lstrip("."))
    if inside:
        return inside
    rows = _rows(value)
    return {path: rows} if rows else {}


def _has_a_record_a_line(opening: str) -> bool:
    """Whether the first line is JSON by itself, and more follows."""
    first, _, rest = re.sub(r"(?m)^#.*", "", opening).lstrip().partition("\n")
    try:
        return _DECODER.decode(first) is not None and bool(rest.strip())
    except ValueError:
        return False


def _line_grids(source: Source, in_batches: bool) -> Iterator[Grid]:
    rows: list[Any] = []
    lines: list[int] = []
    known: tuple[str, ...] = ()
    for block in source.blocks():
        if rows and in_batches:
            grid = _grid(source.name, rows, lines, "line", known)
            yield grid
            known = grid.names
            rows = []
            lines = []
        texts, numbers = block.filled_lines()
        for text, line in zip(texts.to_pylist(), numbers.tolist(), strict=True):
            if not text.startswith("#"):
                rows.append(_parse(source.name, text, line))
                lines.append(line)
    if rows or not known:
        yield _grid(source.name, rows, lines, "line", known)


def _choose_table(name: str, tables: dict[str, list[Any]], key: str | int | None) -> str:
    """The path of the table that `key` names; by default, of the only one that holds numbers."""
    paths = list(tables)
    if key is not None:
        return paths[find_name(paths, key, f"{name}: --sheet", "key")]
    paths = [path for path in paths if re.search(r'"-?\d', json.dumps(tables[path][:9]))] or paths
    if len(paths) > 1:
        raise InputError(f"{name}: several keys hold tables ({listing(paths)}); choose one with --sheet")
    return paths[0]


def _document_grid(source: Source, key: str | int | None) -> Grid:
    document = _parse(source.name, cells.composed("".join(source.text())), line=1)
    tables = _tables(document) or {"": [document] if isinstance(document, dict) else []}
    path = _choose_table(source.name, tables, key)
    if path:
        source.notes.append(f"Read the records under {quote(path)}.")
    return _grid(source.name, tables[path], range(1, len(tables[path]) + 1), "record")


def json_grids(source: Source, key: str | int | None, *, by_line: bool, in_batches: bool) -> Iterator[Grid]:
    """The records of a document, or of one record a line.

    Args:
        source: The file.
        key: Picks one of several tables in a document.
        by_line: Read each line as one record, even if the file has only one line.
        in_batches: Allow JSON lines to be yielded as several grids. Later grids may have more columns.
    """
    if by_line or _has_a_record_a_line(source.opening):
        yield from _line_grids(source, in_batches)
    else:
        yield _document_grid(source, key)
