"""Continuing a saved `Live` on a file: is the state for this table, and which of its rows are new?"""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bob_jax.api.live import Live, fingerprint
from bob_jax.errors import InputError
from bob_jax.io.messages import FilePath, counted, label, listing, quote
from bob_jax.io.tables import Table

_ADVICE = "if every row is new, pass --append"


def _is_not_after(time: str, last: str) -> bool:
    """Only numbers and ISO dates have an order that is certain."""
    for parse in (pd.to_numeric, lambda text: pd.to_datetime(text, format="ISO8601", utc=True)):
        try:
            return bool(parse(time) <= parse(last))
        except (ValueError, TypeError):
            continue
    return False


def _is_edited_history(live: Live, table: Table) -> bool:
    """Whether the last row seen stands just where it stood, in a table whose rows seldom repeat."""
    old = table.values[: live.rounds]
    in_place = len(old) == live.rounds > 2 and old[-1].tolist() == live._seen["row"]
    return in_place and len(np.unique(old, axis=0)) > 0.9 * len(old)


def _rows_seen(live: Live, table: Table, source: str) -> int:
    if table.time and table.time[0] != table.time[-1] and _is_not_after(table.time[-1], table.time[0]):
        raise InputError(f"{source}: the time runs backwards; put the oldest row first")
    seen, done = live._seen, live.rounds
    times = table.time if seen["time"] is not None else None
    grown = len(table.values) >= done and fingerprint(table.values[:done]) == seen["fingerprint"]
    if grown and (not times or times[done - 1] == seen["time"]):
        return done
    if not times:
        if _is_edited_history(live, table):
            raise InputError(f"{source}: this looks like the table seen before with earlier rows changed; {_ADVICE}")
        return 0
    rows = [row for row, time in enumerate(times) if time == seen["time"]]
    same = [row for row in rows if table.values[row].tolist() == seen["row"]]
    if len(same) == 1 and same[0] + 1 < done:
        return same[0] + 1
    if rows:
        raise InputError(f"{source}: the rows up to {quote(seen['time'])} are not those seen before; {_ADVICE}")
    if _is_not_after(times[0], seen["time"]):
        raise InputError(f"{source}: starts at {quote(times[0])}, but the state is at {quote(seen['time'])}; {_ADVICE}")
    return 0


def resume(path: FilePath, table: Table, source: str, truth: list[str] | None, append: bool, **settings: Any) -> Live:
    """The state in `path`, or a new one, after the rows of `table` that it has not seen. Nothing is saved."""
    live = Live(table.names, **settings)
    if os.path.lexists(path):
        wanted, live = live._settings | {"truth": truth}, Live.load(path)
        for name, saved in (live._settings | {"truth": live._seen["truth"]}).items():
            if saved != wanted[name]:
                old, new = (listing(each or []) if name == "options" else repr(each) for each in (saved, wanted[name]))
                flag = "the columns" if name == "options" else "--" + name.replace("_", "-")
                raise InputError(f"{label(path)}: made for {flag} {old}, not {new}; use those, or a new state file")
    skipped = 0 if append else _rows_seen(live, table, source)
    notes = (*table.notes, f"Skipped {counted(skipped, 'row')} seen before.") if skipped else table.notes
    live.update(replace(table, values=table.values[skipped:], time=table.time and table.time[skipped:], notes=notes))
    live._seen["truth"] = truth
    return live
