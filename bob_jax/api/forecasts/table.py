"""Turns the user's input into forecasts and their truths, in order of time."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bob_jax.api.forecasts.forecasters import forecaster_columns
from bob_jax.api.tables.batches import time_frame
from bob_jax.api.tables.context import check_presence, check_same_order
from bob_jax.api.tables.scale import check_magnitude
from bob_jax.errors import InputError
from bob_jax.io.grid import find_name, several
from bob_jax.io.layout import times
from bob_jax.io.messages import NoteKind, counted, notes_of_kind, quote, without_notes
from bob_jax.io.tables.keys import RowKeys
from bob_jax.io.tables.record import Table
from bob_jax.io.tables.table import as_table, read_files, refuse_codes

_NO_COLUMN = "\0"
"""A name that no column has. It serves as the truth column's name when the truths are passed separately."""


class Forecasts(NamedTuple):
    table: Table  # of the forecasts, with NaN where one is missing
    truths: np.ndarray  # [rows], NaN where unknown
    truth_name: str

    @property
    def keys(self) -> RowKeys:
        return self.table.row_keys

    def errors(self) -> np.ndarray:
        """Each forecaster's errors [rows, N]: 0 in a row with no truth, and NaN where it is missing."""
        values = self.table.values
        return np.where(np.isnan(self.truths)[:, None], 0 * values, values - self.truths[:, None])

    def take(self, rows: np.ndarray, *notes: str) -> "Forecasts":
        return Forecasts(self.table.take(rows, *notes), self.truths[rows], self.truth_name)

    def all_cells(self) -> Table:
        """The forecasts, with the truths as a last column."""
        values = np.column_stack([self.table.values, self.truths])
        return replace(self.table, values=values, names=(*self.table.names, self.truth_name), has_absences=True)

    def key_frame(self, done: int = 0) -> pd.DataFrame:
        """The columns that identify each row. `done` is the number of earlier rows."""
        return pd.concat([time_frame(self.table, done), self.keys.frame()], axis=1)


def with_truth(columns: Any, truth: Any) -> dict[str, Any]:
    """The keywords with which to read forecasts and their truth as one table."""
    picked = None if columns is None else [*(name for name in several(columns, ()) if name != truth), truth]
    return {"fill": "absent", "columns": picked, "truth_column": truth}


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _read(data: Any, keywords: dict[str, Any]) -> Table:
    """Read `data` as a table. A `Table` is returned unchanged, unless `keywords` pick columns or set other options."""
    asks_nothing = keywords.keys() <= {"fill", "columns", "truth_column"} and keywords["columns"] is None
    if _is_path(data) or (isinstance(data, list | tuple) and data and all(map(_is_path, data))):
        table = read_files(data, **keywords)
    else:
        table = data if isinstance(data, Table) and asks_nothing else as_table(data, **keywords)
    if table.holds_errors:
        raise InputError("the table holds errors, not forecasts: read it with fill='absent' and without truth=")
    return table


def _shuffled(ours: pd.Index, theirs: pd.Index) -> bool:
    return not ours.equals(theirs) and set(ours) == set(theirs)


def _with_truths_apart(data: Any, truth: Any, table: Table) -> Forecasts:
    """Pair `table`, which was read from `data`, with truths that were passed separately and match it by position."""
    if not isinstance(data, Table):
        check_same_order(table, "truths that are given apart", "make the truth a column, and name it")
    if isinstance(truth, pd.Series) and isinstance(data, pd.DataFrame) and _shuffled(truth.index, data.index):
        raise InputError("the truths' index has the table's labels in another order; make the truth a column")
    truths = as_table(np.asarray(truth), fill="absent", missing=table.said.missing).values.ravel()
    if len(truths) != len(table.values):
        raise InputError(f"there are {len(truths):,} truths for {len(table.values):,} rows of forecasts")
    return Forecasts(table, truths, truth_name="truth")


def with_truth_column(table: Table, truth: Any) -> Forecasts:
    """`table`, with the column `truth` taken out of it."""
    names = list(table.names)
    column = find_name(names, truth, "--truth", "column")
    truth_name = names.pop(column)
    if not names:
        raise InputError("no forecast is left beside --truth")
    others = replace(table, values=np.delete(table.values, column, axis=1), names=tuple(names))
    return Forecasts(others, table.values[:, column], truth_name)


def only_forecasters(forecasts: Forecasts, baseline: Any) -> Forecasts:
    table = forecasts.table
    kept, notes = forecaster_columns(table, forecasts.truths, baseline)
    values = table.values if len(kept) == len(table.names) else table.values[:, kept]
    fewer = replace(
        table,
        values=values,
        names=tuple(table.names[column] for column in kept),
        notes=(*without_notes(table.notes, NoteKind.ABSENT_CELLS), *notes),
        has_absences=bool(np.isnan(values).any()),
    )
    return forecasts._replace(table=fewer)


def refuse_repeated_times(table: Table, *, batch: int, delay: int, share_allowed: float = 0.0) -> None:
    """Refuse a table without keys in which a row would learn from an earlier row with the same time.

    Such rows usually belong to different series. If `share_allowed` is above 0, that share of the rows is tolerated,
    and exact duplicates of a row do not count.
    """
    if table.keys is not None or table.time is None:
        return
    keys = pd.Series(times.as_keys(table.when[0]) if table.when else table.time)
    if keys.is_unique:
        return
    rounds = pd.Series(np.arange(len(keys)) // batch)
    learns = (rounds - rounds.groupby(keys).transform("min") > delay).to_numpy()
    if share_allowed:  # Files that grow may hold a row twice.
        learns = learns & ~pd.DataFrame(table.values).assign(key=keys).duplicated().to_numpy()
    if learns.sum() > share_allowed * len(keys):
        raise InputError(
            f"the time {quote(table.time[learns.argmax()])} repeats in {quote(table.time_name)}; "
            + table.said.advice("series_column", "issued_column", "option_column", "time_column")
        )


def _order_of_time(table: Table) -> np.ndarray | None:
    """Return the indices that sort the rows by issue time, then time, then series.

    For a table without keys, return None if its times are missing, are not all understood, or are in order already.
    """
    if table.keys is not None:
        series, _ = table.keys.numbered_series()
        return np.lexsort([series, table.keys.time, *([] if table.keys.issued is None else [table.keys.issued])])
    if not table.when or pd.isna(table.when[0]).any():
        return None
    orders = [np.argsort(times.as_keys(each), kind="stable") for each in table.when]
    if any((np.diff(each) > 0).all() for each in orders):
        return None
    if not np.array_equal(orders[0], orders[-1]):
        raise InputError("the order of the rows depends on whether the day or the month comes first; pass --date-order")
    return orders[0]


def _in_order(forecasts: Forecasts) -> Forecasts:
    order = _order_of_time(forecasts.table)
    if order is None or (np.diff(order) > 0).all():
        return forecasts
    table = replace(forecasts.table, notes=without_notes(forecasts.table.notes, NoteKind.OUT_OF_ORDER))
    return forecasts._replace(table=table).take(order, "The rows were put in order of time, here and in the output.")


def rows_with_forecasts(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Which rows [rows] of the forecasts `values` [rows, N] have any, and a note on the other rows."""
    is_empty = np.isnan(values).all(1)
    num_empty = int(is_empty.sum())
    return ~is_empty, [f"Left out {counted(num_empty, 'row')} with no forecast."] if num_empty else []


def _without_empty_rows(forecasts: Forecasts, *, batch: int) -> Forecasts:
    """Drop the rows that have no forecast.

    If batches are formed by counting rows (`--batch`), dropping a row would shift them, so an empty row before the last
    forecast is refused instead.
    """
    has_forecast, notes = rows_with_forecasts(forecasts.table.values)
    if not has_forecast.any():
        raise InputError("no row has a forecast")
    if has_forecast.all():
        return forecasts
    kept = np.flatnonzero(has_forecast)
    if batch > 1 and forecasts.keys.issued is None:
        check_presence(forecasts.table.take(np.arange(kept[-1])), baseline=None)
    return forecasts.take(kept, *notes)


def as_forecasts(
    data: Any, truth: Any, *, batch: int, delay: int, baseline: Any = None, columns: Any = None, **reading: Any
) -> Forecasts:
    """Read and check the forecasts in `data`. `truth` names a column of `data`, or holds the truths themselves."""
    if np.ndim(truth) > 0 and not isinstance(truth, tuple):
        forecasts = _with_truths_apart(
            data, truth, _read(data, reading | with_truth(None, _NO_COLUMN) | {"columns": columns})
        )
    else:
        forecasts = with_truth_column(_read(data, reading | with_truth(columns, truth)), truth)
    if np.isnan(forecasts.truths).all():
        raise InputError(f"the column {quote(forecasts.truth_name)} is still empty: no row has a truth to learn from")
    if batch == 1 and not delay and (folds := notes_of_kind(forecasts.table.notes, NoteKind.UNUSED_FOLDS)):
        raise InputError(folds[0])
    refuse_repeated_times(forecasts.table, batch=batch, delay=delay)
    forecasts = _without_empty_rows(_in_order(only_forecasters(forecasts, baseline)), batch=batch)
    if np.isnan(forecasts.truths).all():
        raise InputError(
            f"no row has both a forecast and a truth in {quote(forecasts.truth_name)}; check that the times, and the "
            "names of any series, are written alike for both"
        )
    cells = forecasts.all_cells()
    check_magnitude(cells)
    refuse_codes(cells)
    return forecasts
