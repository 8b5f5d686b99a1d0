"""What a table's rounds are made of: batches of rows, and what is known before each round."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.api.compare import numbered_rounds
from bob_jax.api.scale import Scale
from bob_jax.errors import InputError
from bob_jax.io.messages import counted, listing, quote
from bob_jax.io.tables import Table, as_table

Foresight = Callable[[int, int], dict[str, np.ndarray] | None]
"""From a first round and a last, the context of each round in between. It also serves the round after the table."""


def time_frame(table: Table, done: int = 0) -> pd.DataFrame:
    if table.time is None:
        return numbered_rounds(len(table.values), done)
    return pd.DataFrame({table.time_name: table.time})


def in_batches(table: Table, batch: int) -> Table:
    """A round for each `batch` rows, at the time of the first. An option that is absent from one is absent from all."""
    if batch == 1 or not len(table.values):
        return table
    values = np.add.reduceat(table.values, np.arange(0, len(table.values), batch))
    return replace(table, values=values, time=table.time and table.time[::batch], when=())


def check_presence(table: Table, baseline: int | None, others: str = "") -> None:
    """Every round needs an option, and the baseline's is needed in all."""
    absent = np.isnan(table.values)
    for row in np.flatnonzero(absent.all(1) if baseline is None else absent[:, baseline])[:1]:
        when = f"round {row + 1}" + (f" ({quote(table.time[row])})" if table.time else "")
        if baseline is None or absent[row].all():
            raise InputError(f"{when}: no option is present")
        always = [name for name, gaps in zip(table.names, absent.any(0), strict=True) if not gaps]
        advice = (
            f"choose one that is always present with --baseline: {listing(always)}"
            if always
            else "none is always present"
        )
        raise InputError(f"{when}: the baseline {quote(table.names[baseline])} is absent; {advice}{others}")


def matched_predictions(predictions: Any, table: Table) -> Table:
    """`predictions` with the table's columns in its order: by name, or by position if they have no names."""
    given = as_table(predictions, **({} if isinstance(predictions, Table) else {"fill": "absent"}))
    if len(given.values) != len(table.values):
        raise InputError(
            f"the predictions have {counted(len(given.values), 'row')}, but the table has {len(table.values):,}"
        )
    if given.names == tuple(f"column{n + 1}" for n in range(len(table.names))):
        return given
    for name in (name for name in table.names if name not in given.names):
        raise InputError(f"the predictions have no column for {quote(name)}; they have {listing(given.names)}")
    if given.time and table.time and (row := _first_other_time(given, table)) is not None:
        raise InputError(
            f"row {row + 1} of the predictions is for {quote(given.time[row])}, but the table's is "
            f"{quote(table.time[row])}; give each prediction the time that it is about"
        )
    return replace(given, values=given.values[:, [given.names.index(name) for name in table.names]], names=table.names)


def _first_other_time(ours: Table, theirs: Table) -> int | None:
    differing = [np.flatnonzero(a != b) for a in ours.when for b in theirs.when if a.dtype.kind == b.dtype.kind]
    return None if not differing or not min(map(len, differing)) else int(min(differing, key=len)[0])


def foresight(
    values: np.ndarray, scale: Scale, absences: bool, predictions: np.ndarray | None, window: int
) -> Foresight:
    """Past the table's end, its last row of predictions and of presence is taken to go on."""
    predicted = None if predictions is None else scale.losses(predictions)

    def context(first: int, last: int) -> dict[str, np.ndarray] | None:
        rows, known = np.arange(first, last), {}
        if absences:
            known["present"] = ~np.isnan(values.take(rows, 0, mode="clip"))
        if predicted is not None:
            known["predictions"] = predicted.take(rows[:, None] + np.arange(window), 0, mode="clip")
        return known or None

    return context
