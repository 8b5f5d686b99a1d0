"""A table's rounds: their times, and batches of rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bob_jax.api.comparison import numbered_rounds
from bob_jax.api.tables.scale import Scale
from bob_jax.io.messages import counted, quote
from bob_jax.io.tables.record import Table


def time_frame(table: Table, done: int = 0) -> pd.DataFrame:
    """A column with each round's time or else its number. `done` is the number of earlier rounds."""
    if table.time is None:
        return numbered_rounds(len(table.values), done)
    return pd.DataFrame({table.time_name: table.time})


def in_batches(table: Table, batch: int) -> Table:
    """Sum every `batch` rows into one round, which takes the time of its first row.

    An option that is absent from any of those rows is absent from the whole round.
    """
    if batch == 1 or not len(table.values):
        return table
    values = np.add.reduceat(table.values, np.arange(0, len(table.values), batch), dtype=np.float64)
    return replace(table, values=values, time=table.time and table.time[::batch], when=())


def batch_notes(table: Table, batch: int) -> tuple[str, ...]:
    """Return a note if the batches last whole days but do not all begin at midnight."""
    if not (1 < batch < len(table.values) and table.time and table.when and table.when[0].dtype.kind == "M"):
        return ()
    days = batch * np.median(np.diff(table.when[0]) / np.timedelta64(1, "D"))
    clocks = [(text, re.search(r"\d\d?:\d\d", text)) for text in table.time[::batch]]
    late = [text for text, clock in clocks if clock and clock[0].strip("0:")]
    if not late or not np.isclose(days, max(round(days), 1)):
        return ()
    return (
        f"Batches are counted in rows, and {len(late):,} of {len(clocks):,} do not begin at midnight, first "
        f"{quote(late[0])}. If a day's rows are decided together, some are then learnt from too early and the figures "
        "look too good: begin at a day's first row, and give every day as many rows, also when clocks change.",
    )


def short_batch_notes(table: Table, left_over: int, scale: Scale) -> tuple[str, ...]:
    """Return a note if the last batch has only `left_over` rows, and its sums lie far from those of the others.

    `table` holds the sums of the batches.
    """
    if not left_over or len(table.values) < 2:
        return ()
    low = np.nanmin(table.values[:-1])
    high = np.nanmax(table.values[:-1])
    if max(np.nanmax(table.values[-1]) - low, high - np.nanmin(table.values[-1])) <= 2 * (high - low):
        return ()
    return (
        f"The last batch has only {counted(left_over, 'row')}, which widens the loss range of a round to "
        f"{scale.width:.6g}. That raises the default budget and slows bob; complete that batch, or leave it out.",
    )
