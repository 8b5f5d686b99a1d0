"""Forecasts whose rows are matched by their keys: many series, issue times, long form, or a file for each model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bob_jax.errors import InputError, NoNumber
from bob_jax.io import limits
from bob_jax.io.grid import Grid, several
from bob_jax.io.layout import periods, times
from bob_jax.io.messages import counted, quote
from bob_jax.io.tables import stack
from bob_jax.io.tables.columns import Choices, Part
from bob_jax.io.tables.forecast_files import forecast_files
from bob_jax.io.tables.keys import read_keys
from bob_jax.io.tables.record import Table


def _place(cells: np.ndarray, places: np.ndarray, entries: stack.Entries) -> np.ndarray:
    """Write the values of `entries` into the flat array `cells`, at the indices `places`.

    Returns the indices of the entries that conflict with a different value for the same cell.
    """
    given = np.flatnonzero(~np.isnan(entries.value) & (entries.option >= 0))
    numbers = entries.value[given]
    places = places[given]
    before = cells[places]
    cells[places[::-1]] = numbers[::-1]
    return given[(cells[places] != numbers) | (~np.isnan(before) & (before != numbers))]


def _picks_a_shared_heading(files: Sequence[Part], choices: Choices) -> bool:
    """Whether --columns names the one heading under which each model's file has its forecasts, and not a model."""
    picked = [name for name in several(choices.columns, ()) if name != choices.truth_column]
    models = [file for file in files if file.name]
    is_heading = [len(picked) == 1 and file.grid.has(picked[0]) and file.name != picked[0] for file in models]
    return any(is_heading) and all(is_heading)


def read_keyed(grids: Sequence[Grid], choices: Choices, decimal: str | None) -> Table:
    """A row for each series, issue time and time, in the order in which they first come.

    A row with no truth of its own takes one that another row, or a file of truths, has for its series and time.
    """
    source = grids[0].source
    if choices.truth is not None:
        raise InputError("forecasts in series, or with issue times, are for run_blend, which takes the truth itself")
    if choices.every is not None or choices.fill not in (None, "absent"):
        raise InputError(
            f"{source}: --every and --fill do not apply to forecasts in series, with issue times or in long form"
        )
    files = forecast_files(grids, choices)
    keys, when = read_keys(files, choices)
    written, by_file, time_name = stack.written_times(files)
    truth = next((file.grid.names[column] for file in files for column in file.truth), None)
    columns = None if _picks_a_shared_heading(files, choices) else choices.columns
    picking = replace(choices, truth=truth, columns=columns)
    try:
        entries, names, notes = stack.gather(files, picking, decimal, noun="column")
    except NoNumber as error:
        advice = choices.advice("series_column", "value_column")
        raise InputError(f"{error}; if that column holds no forecasts, {advice}") from None
    if not names:
        raise InputError(f"{source}: no column of numbers is left as a forecast; name the forecasters with --columns")

    series, _ = keys.numbered_series()
    issued = np.zeros(len(series)) if keys.issued is None else keys.issued
    is_forecast = ~np.isnan(issued)
    samples = [text[0] for text in by_file]
    if keys.issued is not None and times.is_dated(when) and not keys.only_order:
        issued_text = keys.issued_text[is_forecast]
        waits = periods.waits(
            times.on_the_wall_clock(keys.time, written),
            times.on_the_wall_clock(issued[is_forecast], issued_text),
            time_text=written[is_forecast][0],
            issued_text=issued_text[0],
        )
        keys = replace(keys, waits=waits)
        notes += periods.far_notes(issued[is_forecast], issued_text)
        samples.append(issued_text[0])
    notes += times.zone_notes(samples)

    file_numbers = np.repeat(range(len(files)), list(map(len, by_file)))
    labels = np.concatenate(list(map(stack.row_labels, files)))
    again = times.second_passes(when, written, series, issued, file_numbers, labels)
    keys = replace(keys, time=np.where(again, times.in_second_pass(keys.time), keys.time))
    targets = times.ranks(series, keys.time)
    has_a_forecast = np.bincount(targets, is_forecast)[targets] > 0
    kept = np.flatnonzero(is_forecast | ~has_a_forecast)
    rows = np.full(len(series), -1)
    rows[kept], _ = pd.factorize(times.ranks(targets[kept], issued[kept]))
    first_rows = kept[np.unique(rows[kept], return_index=True)[1]]
    limits.check_shape(source, len(first_rows), len(names))

    values = np.full((len(first_rows), len(names)), np.nan)
    shared_truths = np.full(targets.max() + 1, np.nan)
    for each in entries:
        if is_forecast[each.row[0]]:
            conflicts = _place(values.reshape(-1), rows[each.row] * len(names) + each.option, each)
        else:
            conflicts = _place(shared_truths, targets[each.row], each)
        if len(conflicts):
            row = each.row[conflicts[0]]
            file, row_in_file = stack.locate(files, row)
            name = names[each.option[conflicts[0]]]
            advice = choices.advice("series_column", "issued_column", "option_column", "value_column", "where")
            if name == truth and each.file:
                advice += f"; if some files have forecasts under {quote(name)}, give the truths another heading"
            raise InputError(
                f"{file.grid.place(row_in_file, each.column)}: a second value for {quote(name)} at "
                f"{quote(written[row])}; {advice}"
            )
    if keys.issued is not None and truth is not None:
        truths = pd.Series(values[:, -1])
        of_target = truths.groupby(targets[first_rows]).transform("first")
        values[:, -1] = truths.fillna(pd.Series(shared_truths[targets[first_rows]])).fillna(of_target)
        if (truths.notna() & (truths != of_target)).any():
            notes.append("Some rows for one series and time have different truths. Each is scored by its own.")

    if len(files) == 1 and not files[0].labels and len(first_rows) < len(rows):
        notes.append(f"Skipped {counted(len(rows) - len(first_rows), 'exact repeat')} of a row.")
    time = written[first_rows].tolist()
    return Table(values, names, time, time_name, tuple(notes), when=(when[first_rows],), keys=keys.take(first_rows))
