"""What a blend's report says about its input and its settings."""

from typing import Any

import numpy as np

from bob_jax.api.forecasts.baselines import baseline_forecasts, baseline_name
from bob_jax.api.forecasts.blending import Blending, spreads
from bob_jax.api.forecasts.table import Forecasts
from bob_jax.api.tables.scale import row_extremes
from bob_jax.blend.problem import Forecasting
from bob_jax.io.messages import NoteKind, counted, listing, notes_of_kind, quote
from bob_jax.io.tables.keys import RowKeys


def shown(blending: Blending, forecasts: Forecasts) -> dict[str, Any]:
    """The settings that a result reports."""
    problem = blending.problem
    table = forecasts.table
    return {
        "options": list(table.names),
        "time_column": table.time_name,
        "series": len(blending.budgets),
        "series_columns": list(forecasts.keys.series.columns),
        "issued_column": forecasts.keys.issued_name,
        "baseline": baseline_name(table.names, blending.baseline),
        "truth": forecasts.truth_name,
        "error": problem.error,
        "quantile": problem.quantile if problem.error == "pinball" else None,
        "error_bound": None if blending.error_bounds is None else float(blending.error_bounds.max()),
        "batch": int(problem.batch),
        "delay": int(problem.delay),
        "tolerance": blending.tolerance,
    }


def worst_series(labels: list[tuple[str, ...]], excesses: np.ndarray, budgets: np.ndarray) -> dict[str, Any] | None:
    """The series whose worst excess is the largest share of its budget, if there are several."""
    if len(labels) < 2:
        return None
    worst = int(np.argmax(excesses / np.where(budgets > 0, budgets, 1)))
    return {"series": " ".join(labels[worst]), "worst_excess": float(excesses[worst]), "budget": float(budgets[worst])}


def count_clipped(values: np.ndarray, truths: np.ndarray, series: np.ndarray, blending: Blending) -> int:
    """In how many rows the baseline missed by more than the error bound."""
    if blending.error_bounds is None:
        return 0
    return int((np.abs(baseline_forecasts(values, blending.baseline) - truths) > blending.error_bounds[series]).sum())


def clipping_notes(count: int) -> list[str]:
    """A note on the rows that were clipped, if there are any."""
    note = (
        f"In {counted(count, 'row')} the baseline missed by more than --error-bound. The guarantees are for truths "
        "clipped to that bound, and the losses shown can pass the budget."
    )
    return [note] if count else []


def _timing_note(keys: RowKeys, problem: Forecasting) -> str:
    """A note on when the truths were used."""
    if keys.issued_name:
        column = quote(keys.issued_name)
        if keys.only_order:
            return f"Each fold ({column}) was forecast before its first time, from the truths that were known by then."
        known = "the end of its period" if np.any(keys.waits) else "its time"
        return f"A truth was used only for forecasts that were issued ({column}) at {known} or later."
    step = "row" if problem.batch == 1 else "batch"
    timing = f"after {problem.delay:,} more had been forecast" if problem.delay else f"before the next {step}"
    if len(keys.series.columns):
        timing += " of its series"
    return (
        f"Each {step}'s truth was used {timing}; --issued-column, or --batch and --delay, say when truths really come."
    )


def timing_and_gaps(forecasts: Forecasts, blending: Blending) -> list[str]:
    """Notes on when the truths were used, and on the truths and the forecasts that are missing."""
    table = forecasts.table
    notes = [_timing_note(forecasts.keys, blending.problem)]
    unknown = int(np.isnan(forecasts.truths).sum())
    if unknown:
        notes.append(f"{counted(unknown, 'row')} with no truth got a forecast, and no loss.")
    gaps = np.isnan(table.values).sum(0)
    if gaps.any():
        some = [name for name, count in zip(table.names, gaps, strict=True) if count]
        notes.append(f"Some rows lack {listing(some)}. The yardsticks use the forecasters that are present throughout.")
    if isinstance(blending.baseline, int) and gaps[blending.baseline]:
        notes.append(
            f"In {counted(gaps[blending.baseline], 'row')} the baseline {quote(table.names[blending.baseline])} "
            "has no forecast, so the mean of the others stands in for it."
        )
    return notes


def _far_cell(forecasts: Forecasts, errors: np.ndarray, units: np.ndarray) -> str | None:
    """Return the location of an outlying forecast or truth, for a message, or None if there is none.

    A cell is an outlier if it makes the range of its row's values far wider than that of nearly all other rows.
    """
    largest_errors = np.abs(row_extremes(errors)).max(0)
    widths = np.fmax(largest_errors, spreads(forecasts.table.values)) / units
    if len(widths) < 100 or not widths.max() > 30 * np.quantile(widths, 0.99) > 0:
        return None
    cells = forecasts.all_cells()
    row = widths.argmax()
    near = 5 if cells.keys is None else 0
    usual = np.nanmedian(cells.values[max(row - near, 0) : row + near + 1])
    column = np.nanargmax(np.abs(cells.values[row] - usual))
    is_far = np.zeros(cells.values.shape, bool)
    is_far[row, column] = True
    return cells.place(is_far)


def doubts(forecasts: Forecasts, units: np.ndarray) -> list[str]:
    """Return notes on signs of a mistake in the table. `units` [rows] holds the unit of each row's series."""
    table = forecasts.table
    errors = forecasts.errors()
    notes = []
    far_cell = _far_cell(forecasts, errors, units)
    if far_cell:
        notes.append(
            f"In {far_cell} is far from the rest. That can raise the default budget and slow bob; if it stands for a "
            "missing value, name it with --missing."
        )
    for column in np.flatnonzero(~errors.any(0)):
        notes.append(f"{quote(table.names[column])} equals the truth in every row; is it really a forecast?")
    if notes_of_kind(table.notes, NoteKind.VALUES_HELD):
        notes.append(
            "--every holds the truth too: a row that it adds repeats a known truth, and flatters every learner."
        )
    return notes
