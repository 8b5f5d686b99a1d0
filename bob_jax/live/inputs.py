"""From a user's data to a table with the columns of a live run, in their order.

Where a function takes `gaps`, that allows empty cells and missing columns, which become NaN.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.errors import EmptyCell, InputError
from bob_jax.io.files import frames
from bob_jax.io.grid import name_of, numbered_names
from bob_jax.io.layout.numeric import missing_numbers
from bob_jax.io.messages import listing, quote
from bob_jax.io.tables.columns import Choices, unless_none
from bob_jax.io.tables.forecast_files import is_keyed
from bob_jax.io.tables.record import Table
from bob_jax.io.tables.table import as_table


def option_names(options: int | Sequence[Any]) -> tuple[str, ...]:
    """The names of `options`, which are given by name or by their number."""
    if isinstance(options, str):
        raise InputError(f"the options must be a list of names, or their number, not {quote(options)}")
    names = numbered_names(int(options)) if isinstance(options, int | np.integer) else tuple(map(name_of, options))
    if not names or len(set(names)) < len(names):
        raise InputError(f"the options must be at least one, each with its own name, not [{listing(names)}]")
    return names


def as_live_table(data: Any, columns: tuple[str, ...], *, gaps: bool, date_order: str | None, missing: Any) -> Table:
    """Convert `data`, which is anything that `update` takes, to a table with exactly these `columns`.

    Values that equal one of the `missing` codes become NaN, or are refused if `gaps` is false.
    """
    table = _as_table(data, columns, gaps=gaps, date_order=date_order)
    if missing is None:
        return table
    is_code = np.isin(table.values, missing_numbers(missing))
    if is_code.any() and not gaps:
        raise InputError(f"{table.place(is_code)} stands for no value; pass --fill previous, or leave the row out")
    return replace(table, values=np.where(is_code, np.nan, table.values), said=Choices(missing=missing))


def _as_table(data: Any, columns: tuple[str, ...], *, gaps: bool, date_order: str | None) -> Table:
    if isinstance(data, Table):
        return with_columns(data, columns, gaps=gaps)
    if _is_one_named_row(data):  # It has no time, and any other keys are ignored.
        cells = {name_of(key): value for key, value in data.items()}
        _check_columns(list(cells), columns, gaps=gaps)
        data = [np.nan if cells.get(name) is None else cells[name] for name in columns]
    frame = frames.as_frame(data)
    if frame is None:
        numbers = _plain_numbers(data, gaps=gaps)
        rows = np.atleast_2d(np.array(data, object)) if numbers is None else numbers
        is_empty_list = rows.shape == (1, 0)
        if rows.shape[1:] != (len(columns),) and not is_empty_list:
            raise InputError(f"expected a value for each of the {len(columns)} columns, not the shape {rows.shape}")
        if numbers is not None:
            return Table(numbers.reshape(-1, len(columns)), columns, has_absences=gaps)
        frame = pd.DataFrame(rows, columns=columns)
    if not len(frame):
        return Table(np.zeros((0, len(columns))), columns)
    try:
        table = as_table(frame, columns=_found(frame, columns), fill="absent" if gaps else None, date_order=date_order)
    except EmptyCell as error:  # Its advice names flags that `update` does not have.
        raise InputError(error.cause) from None
    return with_columns(table, columns, gaps=gaps)


def as_live_forecasts(data: Any, columns: tuple[str, ...], *, date_order: str | None, **reading: Any) -> Table:
    """Convert `data` to a table of forecasts with exactly these `columns`, of which the last is the truth.

    It works as `as_live_table` does, and also reads series and issue times. `reading` has more keywords of
    `read_table`.
    """
    frame = pd.DataFrame([dict(data)]) if _is_one_named_row(data) else frames.as_frame(data)
    if frame is not None and len(frame):
        choices = Choices(
            columns=_found(frame, columns), fill="absent", date_order=date_order, truth_column=columns[-1], **reading
        )
        if is_keyed([frames.frame_grid("the DataFrame", frame.head(1))], choices):
            return with_columns(as_table(frame, **vars(choices)), columns, gaps=True)
    has_keys = unless_none(reading["series_column"]) or unless_none(reading["issued_column"])
    if has_keys and frame is None and not isinstance(data, Table):
        raise InputError("rows of series, or with issue times, need named columns: pass a DataFrame or a dict")
    return as_live_table(data, columns, gaps=True, date_order=date_order, missing=reading["missing"])


def with_columns(table: Table, columns: tuple[str, ...], *, gaps: bool) -> Table:
    """`table` with exactly these `columns`, matched by name. A note lists any others."""
    _check_columns(table.names, columns, gaps=gaps)
    positions = pd.Index(table.names).get_indexer(pd.Index(columns))
    values = np.where(positions < 0, np.nan, table.values[:, positions])
    if not gaps and np.isnan(values).any():
        raise InputError("the table has absent options, but this state was not made for them")
    notes = table.notes
    if ignored := lacking(table.names, among=columns):
        notes += (f"Ignored {listing(ignored)}, which the state does not have.",)
    return replace(table, values=values, names=columns, notes=notes, has_absences=gaps)


def lacking(names: Sequence[str], *, among: Sequence[str]) -> list[str]:
    """Those of `names` that are not `among` the others, in their order."""
    present = set(among)
    return [name for name in names if name not in present]


def _check_columns(found: Sequence[str], columns: tuple[str, ...], *, gaps: bool) -> None:
    """Refuse an input in which some of the `columns` are not `found`; with `gaps`, only if none of them is."""
    missing = lacking(columns, among=found)
    if len(missing) == len(columns) or (missing and not gaps):
        raise InputError(f"there is no loss for the option {quote(missing[0])}; there are losses for {listing(found)}")


def _found(frame: pd.DataFrame, columns: tuple[str, ...]) -> list[str] | None:
    """Those of the `columns` that `frame` has, in its order; None if it has none, as in long form."""
    wanted = set(columns)
    return [name for name in map(name_of, frame.columns) if name in wanted] or None


def _is_one_named_row(data: Any) -> bool:
    """Whether `data` maps each name to one value, and not to a column."""
    return isinstance(data, Mapping | pd.Series) and not any(
        isinstance(value, Sequence | np.ndarray | pd.Series) and np.ndim(value) > 0 for _, value in data.items()
    )


def _plain_numbers(data: Any, *, gaps: bool) -> np.ndarray | None:
    """The fast path: return `data` as [rows, columns] if it holds only valid numbers, and otherwise None."""
    try:
        rows = np.atleast_2d(np.asarray(data))
    except (TypeError, ValueError):
        return None
    if rows.dtype.kind not in "fiub" or np.ma.is_masked(data) or np.isinf(rows).any():
        return None
    if not gaps and np.isnan(rows).any():
        return None
    return rows.astype(np.float64)
