"""The record of a table, which every step of reading one passes on to the next."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.io.messages import quote
from bob_jax.io.tables.columns import Choices
from bob_jax.io.tables.keys import RowKeys


@dataclass(frozen=True, eq=False)
class Table:
    """A table that has been read and checked."""

    values: np.ndarray  # [rounds, options] float64, finite; or NaN where an option is absent
    names: tuple[str, ...]  # [options]
    time: list[str] | None = None  # [rounds] as the user wrote it
    time_name: str | None = None
    notes: tuple[str, ...] = ()  # sentences for the report
    holds_errors: bool = False  # of forecasts
    has_absences: bool = False
    when: tuple[np.ndarray, ...] = ()  # [rounds] the times, if understood; twice if day and month could be either
    unfinished: bool = False  # whether the last line of a file has no line end
    keys: RowKeys | None = None  # of forecasts in series, or with issue times
    said: Choices = Choices()  # what the user said about it  # noqa: RUF009
    grid_rows: np.ndarray | None = None  # [rounds] the row of each, only while one file in wide form is being read

    def noting(self, *notes: str, **changes: Any) -> "Table":
        """The table with `notes` added, and with the `changes` of its fields that they tell of."""
        return replace(self, notes=(*self.notes, *notes), **changes)

    def take(self, rows: np.ndarray, *notes: str) -> "Table":
        """Only these `rows`, in their order, with `notes` added."""
        return self.noting(
            *notes,
            values=self.values[rows],
            time=self.time and np.array(self.time, object)[rows].tolist(),
            when=tuple(each[rows] for each in self.when),
            keys=self.keys and self.keys.take(rows),
            grid_rows=None if self.grid_rows is None else self.grid_rows[rows],
        )

    @property
    def row_keys(self) -> RowKeys:
        """The `keys`. A plain table is one series, whose rows are numbered in place of times."""
        return self.keys or RowKeys(series=pd.DataFrame(), time=np.arange(len(self.values), dtype=float))

    def place(self, wrong: np.ndarray) -> str:
        """Describe the first cell at which the mask `wrong` [rounds, options] is true, for an error message."""
        row, column = np.argwhere(wrong)[0]
        when = f" ({quote(self.time[row])})" if self.time else ""
        return f"round {row + 1}{when}, column {quote(self.names[column])}: {self.values[row, column]:.10g}"

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least value and the greatest. NaN cells are skipped if `has_absences`, and otherwise make both NaN."""
        if not self.values.size:
            return 0.0, 0.0
        if self.has_absences:
            return float(np.fmin.reduce(self.values, axis=None)), float(np.fmax.reduce(self.values, axis=None))
        return float(np.min(self.values)), float(np.max(self.values))
