"""The complete state of a live run on a table, and how an input changes it.

A batch is *settled* once it is complete and none of its rows is open, that is, can still be changed by a later input.
Later rows wait, and each update replays them from the learners' state after the settled batches.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bob_jax.api.tables.batches import in_batches
from bob_jax.api.tables.context import check_presence
from bob_jax.io.tables.record import Table
from bob_jax.live.new_rows import InputOptions, TakenRows, take_rows
from bob_jax.live.rows import Rows, SeenRows, common_start
from bob_jax.live.table_totals import NewRounds, TableTotals
from bob_jax.live.totals import restored_totals, saved_arrays


class TableSnapshot(NamedTuple):
    """All that an update of a `Live` changes."""

    batch: int
    settled: TableTotals  # before the waiting rows; these are saved
    current: TableTotals  # after the waiting rows; these are reported
    waiting: TakenRows  # what the last update took, less the rows that it settled
    played: Rows  # all the rows that the last update played, including those that had been waiting
    records: Sequence[NewRounds] = ()  # what was paid in those rows
    num_replayed: int = 0  # how many of their first rounds had been played just so before
    time_name: str | None = None  # of the last input's column of times

    def after(self, table: Table, options: InputOptions) -> "TableSnapshot":
        """The snapshot after the new rows of `table`."""
        return self._playing(take_rows(self.waiting, table, options))

    def _playing(self, taken: TakenRows) -> "TableSnapshot":
        """Play the rows that were `taken`, starting from the settled learners."""
        rows = taken.rows
        num_settled = (len(rows) - taken.num_open) // self.batch * self.batch
        waiting = taken._replace(rows=rows[num_settled:])
        settled, settled_records = self._advance(self.settled, rows[:num_settled])
        current, waiting_records = self._advance(settled, waiting.rows)
        records = settled_records + waiting_records
        num_replayed = common_start(self.waiting.rows, rows) // self.batch
        return TableSnapshot(self.batch, settled, current, waiting, rows, records, num_replayed)

    def _table_of(self, rows: Rows) -> Table:
        names = tuple(self.settled.ours.rules.names)
        return Table(rows.values, names, time=rows.written_times(), time_name=self.time_name or "time")

    def _rounds_in(self, rows: Rows) -> Table:
        """A table with a round for each whole batch among `rows`."""
        whole = rows[: len(rows) // self.batch * self.batch]
        return in_batches(self._table_of(whole), self.batch)

    def new_rounds(self) -> Table:
        """The rounds that the last update brought or changed."""
        return self._rounds_in(self.played[self.num_replayed * self.batch :])

    def _advance(self, totals: TableTotals, rows: Rows) -> tuple[TableTotals, list[NewRounds]]:
        """The `totals` after the whole batches among `rows`, and a record of those if there are any."""
        rules = totals.ours.rules
        if rules.absences:
            check_presence(self._table_of(rows), rules.option)
        if len(rows) < self.batch:
            return totals, []
        totals, paid = totals.after(self._rounds_in(rows).values)
        return totals, [paid]

    def saved(self) -> dict[str, Any]:
        """What the state file holds beside the settings."""
        return {
            "totals": self.settled.totals,
            "journal": self.waiting.seen_rows.saved(),
            "waiting": vars(self.waiting.rows) | {"open": self.waiting.num_open},
            "arrays": saved_arrays(self.settled),
        }

    def restored(self, state: dict[str, Any]) -> "TableSnapshot":
        """The inverse of `saved`. Call it on a snapshot from before the first round, which supplies the shapes."""
        waiting = TakenRows(
            rows=self.waiting.rows.restored(state["waiting"]),
            num_open=int(state["waiting"]["open"]),
            seen_rows=SeenRows.restored(state["journal"]),
        )
        return self._replace(settled=restored_totals(self.settled, state), waiting=waiting)._playing(waiting)
