"""The last step for tables: put the values in order of time, and fill or refuse the gaps."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bob_jax.errors import EmptyCell, InputError
from bob_jax.io import cells
from bob_jax.io.layout import roles, times
from bob_jax.io.layout.numeric import empty_cell, read_numbers, same_unit
from bob_jax.io.messages import TURNED, Note, NoteKind, counted, listing, quote
from bob_jax.io.tables import joining, stack
from bob_jax.io.tables.columns import Choices, Part
from bob_jax.io.tables.record import Table


def _readings(parts: Sequence[Part], written: stack.Written, date_order: str | None) -> list[np.ndarray]:
    """The times of all rows in one reading, or in two if day and month could be either.

    Times that are not understood count in order of appearance.
    """
    by_file = [times.readings(part.grid, part.time, date_order) for part in parts]
    kinds = [found[0].dtype.kind if found else None for found in by_file]
    for part, kind, texts in zip(parts, kinds, written.by_file, strict=True):
        if kind != kinds[0]:
            raise InputError(
                f"{part.grid.source}: the time {quote(texts[0])} cannot be compared with "
                f"{quote(written.texts[0])} in {parts[0].grid.source}; check --time-column"
            )
    if not by_file[0] or (len(parts) > 1 and times.is_ranked(by_file[0][0])):  # Ranks hold only within one file.
        return [pd.factorize(written.texts)[0]]
    return stack.end_to_end(by_file)


def _by_any_reading(
    build: Callable[[np.ndarray], Table], parts: Sequence[Part], written: stack.Written, choices: Choices
) -> Table:
    """Build the table by calling `build` on the parsed times.

    If dates could be day first or month first, both readings must give the same table, or the input is refused. With
    --every, such dates are always refused.
    """
    readings = _readings(parts, written, choices.date_order)
    if len(readings) == 1:
        return build(readings[0])
    if choices.every is None:
        first, second = map(build, readings)
        if first.time == second.time and np.array_equal(first.values, second.values, equal_nan=True):
            likelier = min(first, second, key=lambda table: len(table.notes))
            return replace(likelier, when=first.when + second.when)
    raise stack.date_order_refusal(parts, *readings)


def _fill_number(source: str, fill: str | float | None) -> float | None:
    """The number that `fill` stands for; None if it is one of the other ways to fill."""
    if fill is None or fill in ("previous", "absent"):
        return None
    with contextlib.suppress(TypeError, ValueError):
        if math.isfinite(float(fill)):
            return float(fill)
    raise InputError(f"{source}: --fill must be `previous`, `absent` or a finite number, not {quote(fill)}")


def _without_skipped_hours(table: Table) -> Table:
    """The table less the rounds that are wholly empty because clocks went forward, and their hour did not exist."""
    if not table.time or times.has_offset(table.time[0]):
        return table
    skipped = np.asarray(np.isnan(table.values).all(axis=1))
    if skipped.any():
        found = times.dates(np.array(table.time, object)[skipped], date_order=None)
        skipped[skipped] = np.any([times.near_clock_change(each, back=False) for each in found], axis=0)
    if not skipped.any() or skipped.all():
        return table
    note = f"Skipped the empty hour at {quote(table.time[skipped.argmax()])}, as clocks go forward."
    return _without_skipped_hours(table.take(~skipped, note))  # Fewer dates may have more readings.


def _first_gap(table: Table, part: Part, advice: str) -> EmptyCell:
    """The refusal of the first value that the `table` lacks."""
    t, option = np.argwhere(np.isnan(table.values))[0].tolist()
    if table.grid_rows is not None:
        return EmptyCell(empty_cell(part.grid, table.grid_rows[t], part.values[option]), advice)
    assert table.time
    advice += ", or --every STEP to hold each value until its next change"
    if part.labels:
        advice += "; --option-column none reads the table in wide form"
    return EmptyCell(f"{part.grid.source}: {quote(table.names[option])} has no value at {quote(table.time[t])}", advice)


def _filled(table: Table, part: Part, fill: str | float | None) -> Table:
    """The table with its gaps treated as `fill` says. `part` is the first file, which a refusal names."""
    number = _fill_number(part.grid.source, fill)
    if np.isnan(table.values).any():
        table = _without_skipped_hours(table)
    empty = np.isnan(table.values)
    if not empty.any():
        return table
    if fill is None:
        advice = "; pass --fill previous, --fill NUMBER, or --fill absent if the option cannot be held then"
        raise _first_gap(table, part, advice)
    count = counted(int(empty.sum()), "empty cell")
    if fill == "absent":
        return table.noting(Note(f"Took {count} as absent.", NoteKind.ABSENT_CELLS))
    if number is not None:
        return table.noting(f"Filled {count} with {number:g}.", values=np.where(empty, number, table.values))

    values = pd.DataFrame(table.values).ffill().to_numpy(copy=True)
    table = table.noting(f"Filled {count} with the previous value.", values=values)
    if np.isnan(values).any():
        advice = ", and --fill previous has no earlier value to use; fill with a number, or with absent"
        raise _first_gap(table, part, advice)
    ended = list(itertools.compress(table.names, empty[-3:].all(axis=0)))
    if len(empty) > 3 and ended:
        return table.noting(
            f"The last rows have no value for {listing(ended)}; if that means gone, pass --fill absent."
        )
    return table


def _from_rows(part: Part, choices: Choices, decimal: str | None) -> Table:
    """One file in wide form, where a row is a round. The rows keep their order, unless that is newest first."""
    numbers = read_numbers(part.grid, part.values, decimal)
    rows = np.arange(len(numbers.values))
    notes = (*part.notes, *numbers.notes, *same_unit(numbers.units))
    untimed = Table(numbers.values, tuple(part.headings), notes=notes, grid_rows=rows)
    if not part.time:
        return untimed
    written = stack.written_times([part])
    first = written.texts[0]

    def build(when: np.ndarray) -> Table:
        table = replace(untimed, time=written.by_file[0], time_name=written.name)
        if not times.is_dated(when) and roles.is_index(part.grid, part.time[0]):  # An index of numbers tells no time.
            return table
        table = replace(table, when=(when,))
        if times.is_ranked(when) and len(part.time) == 1 and cells.is_value(first) and len(rows) > 1:
            table = table.noting(
                f"Times such as {quote(first)} are not understood, so the rows are taken to run oldest first."
            )
        if times.runs_backwards(when):
            table = table.take(rows[::-1], TURNED)
        return table.noting(*times.order_notes(table.when[0], table.time))

    return _by_any_reading(build, [part], written, choices)


def _from_events(parts: Sequence[Part], choices: Choices, decimal: str | None) -> Table:
    """Build a table by joining values on their time, which is needed for long form, several files, or --every."""
    for part in parts:
        if not part.time:
            need = "--every needs" if len(parts) == 1 else "files are joined on time, so each needs"
            raise InputError(f"{part.grid.source}: {need} a time column; name it with --time-column")
    entries, names, notes = stack.gather(joining.named_for_options(parts), choices, decimal, noun="label")
    events = pd.concat([pd.DataFrame(each._asdict()) for each in entries], ignore_index=True)
    events = events[events.option >= 0]
    written = stack.written_times(parts)
    times.check_one_zone(parts[0].grid.source, [part.grid.names[part.time[0]] for part in parts], written.by_file)
    notes += times.zone_notes([each[0] for each in written.by_file])
    if choices.every is not None and times.has_offset(written.texts[0]):
        notes.append("Times are in UTC.")

    def build(when: np.ndarray) -> Table:
        timed = events.assign(time=when[events.row], written=written.texts[events.row])
        return joining.joined(timed, parts, names, choices, written.name)

    table = _by_any_reading(build, parts, written, choices)
    return replace(table, notes=(*notes, *table.notes))


def arrange(parts: Sequence[Part], choices: Choices, decimal: str | None) -> Table:
    """The values of these files in order of time, with no gaps other than absences."""
    first = parts[0]
    if len(parts) == 1 and not first.labels and choices.every is None:
        return _filled(_from_rows(first, choices, decimal), first, choices.fill)
    return _filled(_from_events(parts, choices, decimal), first, choices.fill)
