"""`--where COLUMN=VALUE`: keeps some rows of a table or of a trace, before its columns get their roles."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid, name_of
from bob_jax.io.messages import counted, listing, quote

Where = Mapping[Any, Any] | Sequence[str] | str | None
"""A filter on rows: a mapping from each column to its allowed value or values, or texts like `COLUMN=VALUE`."""

_NUMBER = re.compile(r"[-+]?((0|[1-9]\d*)(\.\d*|,(?!\d{3}$)\d+)?|\.\d+)([eE][-+]\d{1,3})?")  # not 007, nor 1,200
_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[ T]00:00(:00(\.0+)?)?$")
_VALUES_SHOWN = 8


class Condition(NamedTuple):
    """A column, and one value that it may have."""

    column: str
    value: str
    optional: bool = False  # whether it is fine that no file has the column


def _parsed(text: object) -> Condition:
    if isinstance(text, Condition):
        return text
    column, equals, value = str(text).partition("=")
    if not (isinstance(text, str) and equals and column.strip()) or column.endswith(("!", "<", ">")):
        raise InputError(f"--where must be COLUMN=VALUE, not {quote(text)}")
    return Condition(name_of(column), value.strip())


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]


def conditions_of(where: Any) -> list[Condition]:
    """The conditions in what the user gave as `where`."""
    if where is None:
        return []
    if not isinstance(where, Mapping):
        return [_parsed(text) for text in _as_list(where)]
    conditions = []
    for column, given in where.items():
        values = _as_list(given)
        if not values:
            raise InputError(f"--where has no value for {quote(column)}")
        conditions += [Condition(name_of(column), "" if value is None else str(value).strip()) for value in values]
    return conditions


def _meaning(text: str) -> str | Decimal:
    """The value by which cells are compared. It is equal for 200 and 200.0, True and true, a date and its midnight."""
    if _NUMBER.fullmatch(text):
        return Decimal(text.replace(",", "."))
    if text.lower() in ("true", "false"):
        return text.lower()
    return _MIDNIGHT.sub("", cells.plain_spaces(cells.composed(text)))


def _described(conditions: Iterable[Condition]) -> str:
    """The `conditions` in words, such as `'zone' is 'DE' or 'FR' and 'size' is '2'`."""
    values: dict[str, list[str]] = {}
    for condition in conditions:
        values.setdefault(condition.column, []).append(quote(condition.value))
    return " and ".join(f"{quote(column)} is {' or '.join(allowed)}" for column, allowed in values.items())


class RowFilter:
    """Keeps the rows of one file, which may come in batches, that have one of the values named for each column."""

    def __init__(self, source: str, conditions: Sequence[Condition]) -> None:
        self._source = source
        self._conditions = conditions
        self._unmet = list(conditions)  # those whose value no row has had
        self._examples: dict[Condition, list[str]] = {}  # some values of each condition's column
        self._rows_seen = 0
        self._rows_kept = 0

    def _meets(self, grid: Grid, column: int, conditions: Sequence[Condition]) -> np.ndarray:
        """Which rows [rows] meet any of these `conditions` on one `column`."""
        texts = grid.strings(column)
        distinct = texts.unique().to_pylist()
        meanings = list(map(_meaning, distinct))
        wanted = {_meaning(condition.value) for condition in conditions}
        for condition in conditions:
            if condition in self._unmet and _meaning(condition.value) in meanings:
                self._unmet.remove(condition)
            self._examples.setdefault(condition, distinct[:_VALUES_SHOWN])
        matching = [text for text, meaning in zip(distinct, meanings, strict=True) if meaning in wanted]
        return pc.is_in(texts, pa.array(matching, pa.string())).to_numpy()

    def apply(self, grid: Grid) -> Grid:
        """The rows of `grid` that are kept, with the conditions' columns marked as `filtered`."""
        if not self._conditions or not len(grid.lines):
            return grid
        by_column: dict[int, list[Condition]] = {}
        for condition in self._conditions:
            by_column.setdefault(grid.find(condition.column, "--where"), []).append(condition)
        kept = np.logical_and.reduce([self._meets(grid, *each) for each in by_column.items()])
        self._rows_seen += len(kept)
        self._rows_kept += int(kept.sum())
        pinned = {column for column, own in by_column.items() if len({_meaning(each.value) for each in own}) == 1}
        return replace(grid.take(np.flatnonzero(kept)), filtered=frozenset(by_column), pinned=frozenset(pinned))

    def finish(self) -> list[str]:
        """The notes on what was kept; or a refusal, if nothing was."""
        if not self._rows_seen:
            return []
        described = _described(self._conditions)
        if not self._rows_kept:
            hint = "".join(
                f"; {quote(each.column)} has values such as {listing(self._examples[each])}" for each in self._unmet[:1]
            )
            raise InputError(f"{self._source}: --where leaves nothing, as there is no row where {described}{hint}")
        return [
            f"Kept {self._rows_kept:,} of {counted(self._rows_seen, 'row')} read from {self._source}: "
            f"those where {described}.",
            *(f"There is no row in {self._source} where {_described([each])}." for each in self._unmet),
        ]


def keep_rows(grids: Sequence[Grid], where: Any) -> list[Grid]:
    """The rows of each file's grid that `where` asks for. A condition applies to the files that have its column."""
    conditions = conditions_of(where)
    for condition in conditions:
        if not condition.optional and not any(grid.has(condition.column) for grid in grids):
            grids[0].find(condition.column, "--where")  # It refuses, and lists the columns.
    results = []
    for grid in grids:
        row_filter = RowFilter(grid.source, [each for each in conditions if grid.has(each.column)])
        kept = row_filter.apply(grid)
        lacking = dict.fromkeys(each.column for each in conditions if not grid.has(each.column))
        notes = [f"{grid.source} has no column {quote(name)}, so --where on it drops no row there." for name in lacking]
        results.append(replace(kept, notes=(*kept.notes, *row_filter.finish(), *notes)))
    return results
