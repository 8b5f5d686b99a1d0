"""What is known before each round of a table: which options are present, and the predictions."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from bob_jax.api.tables.scale import Scale
from bob_jax.errors import InputError
from bob_jax.io.grid import numbered_names
from bob_jax.io.messages import NoteKind, counted, listing, notes_of_kind, quote
from bob_jax.io.tables.record import Table
from bob_jax.io.tables.table import as_table


@dataclass(frozen=True)
class TableContext:
    """What is known before each round. For rounds past the end of an array, its last row is repeated."""

    present: np.ndarray | None = None  # [T, N], if options come and go
    predictions: np.ndarray | None = None  # [T or more, N] or rolling [T + 1, H, N], as losses in [0, 1]
    window: int = 1  # for how many rounds, from the coming one on, a learner is shown the predictions

    def of(self, rounds: slice) -> dict[str, np.ndarray] | None:
        """The context of `rounds`, with a row for each; None if nothing is known."""
        numbers = np.arange(rounds.start, rounds.stop)
        known = {}
        if self.present is not None:
            known["present"] = self.present.take(numbers, axis=0, mode="clip")
        if self.predictions is not None:
            windows = numbers if self.predictions.ndim == 3 else numbers[:, None] + np.arange(self.window)
            known["predictions"] = self.predictions.take(windows, axis=0, mode="clip")
        return known or None

    def of_round(self, number: int) -> dict[str, np.ndarray] | None:
        """The context of one round, as one row."""
        return self.of(slice(number, number + 1))


def check_presence(table: Table, baseline: int | None) -> None:
    """Refuse a table in which some round has no option, or lacks the option of the `baseline`."""
    absent = np.isnan(table.values)
    lacking = absent.all(1) if baseline is None else absent[:, baseline]
    if not lacking.any():
        return
    row = int(lacking.argmax())
    when = f"round {row + 1}" + (f" ({quote(table.time[row])})" if table.time else "")
    if baseline is None or absent[row].all():
        raise InputError(f"{when}: no option is present")
    always = list(compress(table.names, ~absent.any(0)))
    advice = "none is always present"
    if always:
        advice = f"choose one that is always present with --baseline: {listing(always)}"
    raise InputError(f"{when}: the baseline {quote(table.names[baseline])} is absent; {advice}")


def check_same_order(table: Table, what: str, remedy: str) -> None:
    """Refuse to match `what` to the table's rows by position if those rows were reversed when they were read.

    `what` describes rows that have no times of their own, and `remedy` is the advice that ends the message.
    """
    if notes_of_kind(table.notes, NoteKind.ROWS_TURNED):
        raise InputError(f"rows that run newest first cannot be matched by position to {what}; {remedy}")


def matched_predictions(predictions: Any, table: Table, ahead: int) -> Table:
    """`predictions` with the table's columns in its order: by name, or by position if they have no names.

    They may go on for `ahead` rows after the table. The result's notes say how they were matched.
    """
    given = as_table(predictions, fill=None if isinstance(predictions, Table) else "absent")
    if not 0 <= len(given.values) - len(table.values) <= ahead:
        raise InputError(
            f"the predictions have {counted(len(given.values), 'row')}, but the table has {len(table.values):,}"
        )
    for dated, other in ((table, given), (given, table)):
        if not other.time:
            check_same_order(dated, "rows with no time", "give the table and the predictions a time column each")
    if given.names == numbered_names(len(table.names)) != table.names:
        return replace(given, notes=(f"The predictions' columns are taken to be {listing(table.names)}.",))
    for name in table.names:
        if name not in given.names:
            raise InputError(f"the predictions have no column for {quote(name)}; they have {listing(given.names)}")
    row = _first_other_time(given, table)
    if row is not None and given.time and table.time:
        raise InputError(
            f"row {row + 1} of the predictions is for {quote(given.time[row])}, but the table's is "
            f"{quote(table.time[row])}; give each prediction the time that it is about"
        )
    columns = [given.names.index(name) for name in table.names]
    return replace(given, values=given.values[:, columns], names=table.names, notes=())


def is_rolling(predictions: Any) -> bool:
    """Whether `predictions` have three axes: for each round, a forecast of several rounds."""
    return getattr(np.array(predictions, object) if isinstance(predictions, list) else predictions, "ndim", 2) == 3


def window_for(predictions: Any, window: int | None) -> int | None:
    """`window`; by default, for rolling predictions, all the rounds that each of them covers."""
    return np.array(predictions[:1], object).shape[1] if window is None and is_rolling(predictions) else window


def rolling_predictions(predictions: Any, table: Table, window: int) -> np.ndarray:
    """The first `window` rows [T or T + 1, window, N] of each round's forecast. Options are matched by position."""
    rounds, num_options = table.values.shape
    rolling = np.asarray(predictions)
    has_the_shape = len(rolling) - rounds in (0, 1) and rolling.shape[1] >= window and rolling.shape[2] == num_options
    if rolling.dtype.kind not in "biuf" or not has_the_shape:
        raise InputError(
            f"rolling predictions must be numbers of the shape ({rounds} or {rounds + 1} rounds, at least {window} "
            f"ahead, {num_options} options), not {rolling.shape}"
        )
    check_same_order(table, "rolling predictions", "put the table's rows in the order of time")
    return rolling[:, :window].astype(float)


def prediction_notes(predicted: np.ndarray, scale: Scale, rounds: int) -> tuple[str, ...]:
    """Return notes on anything that makes the predictions `predicted` [rows, N] less useful.

    A next choice is made for the round that follows the first `rounds` rounds, so that round needs a prediction too.
    """
    notes = []
    if scale.outside(predicted).mean() > 0.5:
        notes.append(
            "Most predictions lie outside the loss range, and so tell bob nothing. They must predict the losses, in "
            "the same units; with --truth, those are the errors."
        )
    if len(predicted) == rounds:
        notes.append("The next choice is planned as if the last prediction held on; add one for the coming round.")
    return tuple(notes)


def _first_other_time(ours: Table, theirs: Table) -> int | None:
    """Return the first row at which the two tables' times differ, or None if there is none.

    If the dates can be read day first or month first, the readings that agree best are compared.
    """
    differing = [
        np.flatnonzero(a[: len(b)] != b) for a in ours.when for b in theirs.when if a.dtype.kind == b.dtype.kind
    ]
    if not differing or not all(map(len, differing)):
        return None
    return int(min(differing, key=len)[0])
