"""Which rows of an input are new, and how they join the rows that are not settled yet.

A row is known by its time, and only a row later than the last one seen is new. A row *waits* until its batch is whole.
It is *open* while a later input may still replace it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bob_jax.errors import InputError
from bob_jax.io.messages import counted, listing, quote
from bob_jax.io.tables.record import Table
from bob_jax.live.input_times import as_the_state_reads, far_time, read_times, swapped, zone_notes
from bob_jax.live.rows import (
    APPEND_ADVICE,
    CutInput,
    Rows,
    SeenRows,
    Signature,
    checksum,
    filled_down,
    is_later,
    merged,
)


class InputOptions(NamedTuple):
    """What is known about an input, besides its rows."""

    append: bool = False  # the user says that every row is new
    fill_down: bool = False  # NaN stands for the value above it
    is_file: bool = False  # it may then hold old rows even if it has no times
    is_cut: bool = False  # a last line was left out, as it is still being written


class _NewRows(NamedTuple):
    """The rows of one input, sorted into new, revised, late, and seen before."""

    is_new: np.ndarray  # [rows]
    revised: Sequence[int] = ()  # the positions of the earlier rows that have changed
    late: Sequence[int] = ()  # and of those that were never seen
    replaces_open: bool = False  # whether the input repeats the rows seen, so that the open ones come next


def _find_new_rows(
    seen: SeenRows, table: Table, keys: np.ndarray | None, options: InputOptions
) -> tuple[_NewRows, SeenRows]:
    """Sort the rows of `table`, whose times are `keys`, and remember the input. docs/live.md has the rules."""
    num_rows = len(table.values)
    if keys is None and not options.is_file:
        return _NewRows(is_new=np.ones(num_rows, bool)), seen

    signature = Signature(num_rows, checksum(table.values, start=0 if keys is None else checksum(keys)))
    is_last_input = signature == seen.last_input
    only_saw_rows_without_times = seen.count > 0 and not len(seen.recent)
    if is_last_input and _counts_as_a_retry(options, has_times=keys is not None):
        new_rows = _NewRows(is_new=np.zeros(num_rows, bool))
    elif options.append or keys is None or (options.is_file and only_saw_rows_without_times):
        new_rows = _by_position(seen, table, options, is_last_input=is_last_input)
    else:
        new_rows = _by_time(seen, table, keys, options)

    if new_rows.is_new.any():
        seen = seen._replace(last_input=signature, last_cut=_cut_input(table, options))
    return new_rows, seen


def _counts_as_a_retry(options: InputOptions, has_times: bool) -> bool:
    """Whether an input that is identical to the previous one should be skipped entirely, as a retry."""
    if options.is_cut:
        return True
    if options.append:
        return has_times  # Without times, two inputs of new rows may well be equal.
    return not has_times  # With times, those decide.


def _cut_input(table: Table, options: InputOptions) -> CutInput | None:
    """What to remember of `table`, if its last line may be half written."""
    if not options.is_cut and not table.unfinished:
        return None
    num_whole = len(table.values) - 1 if table.unfinished else len(table.values)
    return CutInput(
        num_whole_rows=num_whole,
        checksum=checksum(table.values[:num_whole]),
        unfinished_rows=table.values[num_whole:].tolist(),
    )


def _by_time(seen: SeenRows, table: Table, keys: np.ndarray, options: InputOptions) -> _NewRows:
    """Classify the rows by time. A row is new if it is later than all rows before it.

    Any other row is compared with the remembered rows and the input's new rows, to tell if it is revised or late.
    """
    values = filled_down(table.values) if options.fill_down else table.values
    is_new = is_later(keys, seen.recent)
    if seen.dates and (refusal := far_time(keys, table.time, seen.recent["key"])):
        raise InputError(refusal)
    oldest_remembered = seen.recent["key"][0] if seen.forgotten and len(seen.recent) else -np.inf
    earlier = np.flatnonzero(~is_new & (keys >= oldest_remembered)).tolist()
    checksums = dict(seen.recent.tolist())
    for row in np.flatnonzero(is_new & np.isin(keys, keys[earlier])).tolist():
        checksums[keys[row]] = checksum(values[row])
    revised = []
    late = []
    for row in earlier:
        if keys[row] not in checksums:
            late.append(row)
        elif checksums[keys[row]] != checksum(values[row]):
            was_filled_from_the_state = options.fill_down and np.isnan(values[row]).any()
            if not was_filled_from_the_state:
                revised.append(row)
    return _NewRows(is_new, revised=revised, late=late)


def _by_position(seen: SeenRows, table: Table, options: InputOptions, *, is_last_input: bool) -> _NewRows:
    """Classify the rows by position, for times that are missing or cannot be compared.

    All rows are new, except for any leading rows that were seen before.
    """
    num_seen = None
    if seen.last_cut is not None and not is_last_input and _finishes(table.values, seen.last_cut):
        num_seen = seen.last_cut.num_whole_rows
    elif not options.append:
        num_seen = _length_of_seen_start(seen, table, options) or None
    is_new = np.arange(len(table.values)) >= (num_seen or 0)
    return _NewRows(is_new, replaces_open=num_seen is not None)


def _may_begin(torn: float, value: float) -> bool:
    """Whether `torn`, a number from a half-written line, could be the first digits of `value`."""
    if np.isnan(torn):
        return True
    digits = f"{torn:g}"
    return f"{value:.17g}".startswith(digits) or str(value).startswith(digits)


def _finishes(values: np.ndarray, cut: CutInput) -> bool:
    """Whether `values` are the finished form of the input that was `cut` off."""
    num_whole = cut.num_whole_rows
    if len(values) <= max(num_whole, 1) or checksum(values[:num_whole]) != cut.checksum:
        return False
    torn_row = np.array(cut.unfinished_rows, float).ravel()
    return all(_may_begin(torn, value) for torn, value in zip(torn_row, values[num_whole], strict=False))


def _length_of_seen_start(seen: SeenRows, table: Table, options: InputOptions) -> int:
    """Count the leading rows of a file that were seen before.

    The file may begin with the whole history, or it may contain the last row seen, with the same time label and values.
    """
    values = filled_down(table.values) if options.fill_down else table.values
    start = values[: seen.count]
    is_long_enough = len(start) == seen.count
    if is_long_enough and checksum(start) == seen.fingerprint:
        return seen.count
    if table.time and seen.time in table.time and len(set(table.time)) == len(table.time):
        last_seen = table.time.index(seen.time)
        if np.array_equal(values[last_seen], seen.row, equal_nan=True):  # type: ignore[arg-type]
            return last_seen + 1
    has_last_row_in_place = is_long_enough and seen.count > 2 and start[-1].tolist() == seen.row
    if has_last_row_in_place and len(np.unique(start, axis=0)) > 0.9 * len(start):  # Then that is no coincidence.
        raise InputError(f"this looks like the table seen before with earlier rows changed; {APPEND_ADVICE}")
    return 0


def _skipping_notes(table: Table, keys: np.ndarray | None, new_rows: _NewRows) -> list[str]:
    """Sentences on the times and the rows of `table` that are not used."""
    notes = []
    if table.time and keys is None and table.time_name != "index":
        notes.append(f"The times in {quote(table.time_name)} cannot tell the rows apart, and are not used.")
    num_seen = int((~new_rows.is_new).sum()) - len(new_rows.revised) - len(new_rows.late)
    if num_seen:
        advice = " If they are new, pass --append." if keys is None else ""
        notes.append(f"Skipped {counted(num_seen, 'row')} seen before.{advice}")
    not_learnt = {"changed since they were counted": new_rows.revised, "came after a later one": new_rows.late}
    for cause, rows in not_learnt.items():
        if rows and table.time:
            examples = listing([table.time[row] for row in rows], 3)
            notes.append(f"Not learnt, as they {cause}: {counted(len(rows), 'row')} ({examples}).")
    return notes


class TakenRows(NamedTuple):
    """The waiting rows and an input's new ones, in order."""

    rows: Rows
    num_open: int = 0  # how many of the last rows are open
    seen_rows: SeenRows = SeenRows()  # has counted all the other rows
    notes: tuple[str, ...] = ()
    num_revised: int = 0
    num_late: int = 0


def take_rows(
    waiting: TakenRows, table: Table, options: InputOptions, *, num_incomplete: Callable[[Rows], int] = lambda rows: 0
) -> TakenRows:
    """Put the new rows of `table`, whose columns are in the state's order, after the rows that are `waiting`.

    `num_incomplete` says how many of the last rows are still to be completed.
    """
    rows = waiting.rows
    before = waiting.seen_rows
    table = as_the_state_reads(table, has_dates=before.dates)
    keys, seen, swaps_earlier_keys = read_times(before, table, append=options.append)
    new_rows, seen = _find_new_rows(seen, table, keys, options)
    has_new_rows = new_rows.is_new.any()
    if swaps_earlier_keys and rows:
        rows = replace(rows, keys=swapped(rows.keys))

    num_closed = len(rows) - waiting.num_open
    open_rows = rows[num_closed:]
    given = Rows.of_table(table, keys)
    if before.ends_in_a_torn_line and has_new_rows and _is_withdrawn(open_rows, given, seen):
        open_rows = open_rows[:-1]
    incoming = merged(open_rows, given[new_rows.is_new], append=options.append, replaces_open=new_rows.replaces_open)
    num_unfinished = waiting.num_open
    if has_new_rows:
        num_unfinished = int(new_rows.is_new[-1] and _last_row_may_change(table, keys, incoming, options))

    notes = (*table.notes, *_skipping_notes(table, keys, new_rows), *zone_notes(table, [before.time, *rows.time]))
    if options.fill_down and (num_gaps := int(np.isnan(incoming.values).sum())):
        incoming = _without_gaps(incoming, row_above=before.row, columns=table.names)
        notes += (f"Filled {counted(num_gaps, 'empty cell')} with the previous value.",)
    num_open = max(num_incomplete(incoming), num_unfinished)
    return TakenRows(
        rows=rows[:num_closed].followed_by(incoming),
        num_open=num_open,
        seen_rows=seen.with_rows(incoming[: len(incoming) - num_open]),
        notes=notes,
        num_revised=len(new_rows.revised),
        num_late=len(new_rows.late),
    )


def _is_withdrawn(open_rows: Rows, given: Rows, seen: SeenRows) -> bool:
    """Whether the only open row came from a line that was cut off in the middle of its time.

    The sign of this is that the file now has the row before it, but no row with the open row's time.
    """
    has_the_row_before = bool(np.isin(seen.recent["key"][-1:], given.keys).any())
    return len(open_rows) == 1 and has_the_row_before and open_rows.keys[0] not in given.keys


def _last_row_may_change(table: Table, keys: np.ndarray | None, incoming: Rows, options: InputOptions) -> bool:
    """Whether the input's last row, which is new, may be half written, or may yet get its other values."""
    if table.unfinished:
        return True
    if keys is None:
        return False
    return options.is_cut or (options.is_file and bool(np.isnan(incoming.values[-1]).any()))


def _without_gaps(rows: Rows, row_above: list[float] | None, columns: tuple[str, ...]) -> Rows:
    """Each empty cell takes the value above it, and is refused if there is none."""
    values = filled_down(rows.values, row_above)
    still_empty = np.argwhere(np.isnan(values))
    if len(still_empty):
        row, column = still_empty[0]
        raise InputError(f"new row {row + 1}: {quote(columns[column])} has no value, and no earlier one")
    return replace(rows, values=values)
