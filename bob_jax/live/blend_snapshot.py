"""The complete state of a live blend, and how an input changes it.

A round is *settled* once it is complete and none of its rows is open, that is, can still be changed by a later input.
Later rows wait, and each update replays them from the learners' state after the settled rounds. The replay only trains
the learners: a row that has been answered keeps its answer.
"""

from bisect import bisect_left
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bob_jax.api.forecasts.table import refuse_repeated_times, rows_with_forecasts
from bob_jax.api.forecasts.timing import most_by, stated_timing
from bob_jax.api.tables.context import check_presence
from bob_jax.blend.problem import Forecasting
from bob_jax.core.module import replaced
from bob_jax.errors import InputError
from bob_jax.io.layout.times import is_dated
from bob_jax.io.messages import listing
from bob_jax.io.tables.record import Table
from bob_jax.live.blend_guard import affordable_weights
from bob_jax.live.blend_rows import BlendIntake, BlendRows, KeyedLayout, keyed_intake, plain_intake
from bob_jax.live.blend_totals import BlendTotals, LiveBlending
from bob_jax.live.input_times import as_the_state_reads, far_time, zone_notes
from bob_jax.live.new_rows import InputOptions
from bob_jax.live.rows import Rows, SeenRows
from bob_jax.live.totals import restored_totals, saved_arrays

_REPEATS_ALLOWED = 0.2
"""The share of a plain input's rows that may repeat the time of another row, and so revise it.

With more repeats, the input is assumed to hold several series.
"""


class BlendSnapshot(NamedTuple):
    """All that an update of a `LiveBlend` changes."""

    blending: LiveBlending
    layout: KeyedLayout | None  # None for a plain table
    settled: BlendTotals  # before the waiting rows; these are saved
    waiting: BlendRows
    seen_rows: SeenRows  # of a plain table; with a layout, only the last row's time
    current: BlendTotals  # after the waiting rows; these are reported
    last_intake: BlendIntake
    last_weights: np.ndarray  # [rows, N], for the rows of the last intake
    time_name: str | None = None  # of the last input's column of times

    @staticmethod
    def opening(blending: LiveBlending, layout: KeyedLayout | None = None) -> "BlendSnapshot":
        """The snapshot before the first row, with the batch, the delay and the series of any `layout`."""
        if layout is not None:
            problem = replaced(blending.problem, batch=layout.batch, delay=layout.delay)
            blending = replace(blending, problem=problem, has_issue_times=layout.issued_column is not None)
            blending = blending.for_series(len(layout.labels))
        totals = BlendTotals.opening(blending, is_plain=layout is None)
        no_rows = BlendRows.of(Rows.empty(blending.problem.num_forecasters + 1))
        nothing = BlendIntake(no_rows, is_fresh=no_rows.is_open)
        return BlendSnapshot(blending, layout, totals, no_rows, SeenRows(), totals, nothing, last_weights=no_rows.given)

    def after(self, table: Table, options: InputOptions) -> "BlendSnapshot":
        """The snapshot after the new rows of `table`, which has the forecasters' columns and then the truth's."""
        if self.layout is None and (table.keys is None or self.current.totals["rows"]):
            return self._after_plain(table, options)
        if not len(table.values) or (self.layout is None and np.isnan(table.values[:, :-1]).all()):
            return self._replaying()  # Truths alone would fix a layout without the issue times that forecasts bring.
        if self.layout is not None:
            return self._after_keyed(as_the_state_reads(table, has_dates=self.layout.dates), options)
        table = _without_unknown_series(table, known=[])
        layout = _first_layout(table, self.blending.problem)
        return BlendSnapshot.opening(self.blending, layout)._after_keyed(table, options)

    def _after_plain(self, table: Table, options: InputOptions) -> "BlendSnapshot":
        problem = self.blending.problem
        table = _as_plain(table)
        if not options.append:
            refuse_repeated_times(table, batch=problem.batch, delay=problem.delay, share_allowed=_REPEATS_ALLOWED)
        intake, seen_rows = plain_intake(self.waiting, self.seen_rows, table, options)
        return self._replace(seen_rows=seen_rows)._playing(intake)

    def _check_far_times(self, table: Table, *, append: bool) -> None:
        """Refuse a time that lies far after the earlier ones, unless the user confirms it with `append`.

        `append` has no other use for these rows, so it is refused if there is no such time.
        """
        keys = table.row_keys
        seen = np.append(self.settled.pooled.times, self.waiting.keys)
        seen = seen[np.isfinite(seen)]
        refusal = far_time(keys.time, table.time, seen)
        if keys.issued is not None:
            refusal = refusal or far_time(keys.issued, keys.issued_text, seen)
        if append and not refusal:
            raise InputError(
                "--append does not apply to forecasts in series or with issue times: their keys tell what is new"
            )
        if refusal and not append:
            raise InputError(refusal)

    def _after_keyed(self, table: Table, options: InputOptions) -> "BlendSnapshot":
        assert self.layout is not None
        _check_keys(table, self.layout)
        table = _without_unknown_series(table, self.layout.labels)
        self._check_far_times(table, append=options.append)
        numbers, labels = table.row_keys.numbered_series()
        snapshot = self._with_series(labels)
        layout: Any = snapshot.layout
        incoming = layout.rows_of(table, series=_places(labels, layout.labels)[numbers])
        intake, reached = keyed_intake(
            snapshot.waiting, snapshot.settled.reached, incoming, layout, is_unfinished=table.unfinished
        )
        notes = (*table.notes, *intake.notes, *zone_notes(table, [self.seen_rows.time, *self.waiting.time]))
        if np.any(table.row_keys.waits) and not layout.heeds_periods:
            notes += ("This state knows each truth from the start of its period, and a new one would from its end.",)
        snapshot = snapshot._replace(
            layout=layout.with_unscored(intake.rows),
            settled=snapshot.settled._replace(reached=reached),
            seen_rows=SeenRows(time=intake.rows.time[-1]) if intake.rows else self.seen_rows,
        )
        return snapshot._playing(intake._replace(notes=notes))

    def _with_series(self, labels: list[tuple[str, ...]]) -> "BlendSnapshot":
        """This snapshot, with room for any series among `labels` that are new."""
        assert self.layout is not None
        layout = self.layout._replace(labels=sorted({*self.layout.labels, *labels}))
        if layout == self.layout:
            return self
        opening = BlendSnapshot.opening(self.blending, layout)
        places = _places(self.layout.labels, layout.labels)
        waiting = replace(self.waiting, series=places[self.waiting.series])
        return opening._replace(settled=self.settled.among(opening.settled, places), waiting=waiting)

    def _is_settled(self, rows: BlendRows) -> np.ndarray:
        rounds = self.blending.rounds_of(rows)
        must_wait = rows.is_open.copy()
        if not self.blending.has_issue_times:
            must_wait |= np.bincount(rounds.numbers)[rounds.numbers] < self.blending.problem.batch
        first_waiting = -most_by(rows.series[must_wait], -rounds.round[must_wait], at_least=-rounds.lengths)
        return rounds.round < first_waiting[rows.series]

    def _without_empty_rows(self, intake: BlendIntake) -> BlendIntake:
        rows = intake.rows
        if self.blending.problem.batch > 1 and not self.blending.has_issue_times:  # `--batch` counts every row.
            check_presence(Table(rows.forecasts, names=(), time=rows.written_times()), baseline=None)
        has_forecast, notes = rows_with_forecasts(rows.forecasts)
        return intake._replace(
            rows=rows[has_forecast], is_fresh=intake.is_fresh[has_forecast], notes=(*intake.notes, *notes)
        )

    def _playing(self, intake: BlendIntake) -> "BlendSnapshot":
        """Answer and score the rows of `intake`.

        When a row waits for its truth, its answer becomes final, and so do the answers of the earlier rows in its
        series.
        """
        intake = self._without_empty_rows(intake)
        rows = intake.rows
        blending = self.blending
        is_settled = self._is_settled(rows)
        proposed = np.empty(rows.given.shape)
        settled, proposed[is_settled] = self.settled.proposing(blending, rows[is_settled])
        _, proposed[~is_settled] = settled.proposing(blending, rows[~is_settled])
        weights = affordable_weights(blending, rows, proposed, slack=self.settled.series.slack)

        places = np.arange(len(rows))
        last_asked = most_by(rows.series[rows.is_asked], places[rows.is_asked], np.full(len(blending.budgets), -1))
        is_fixed = rows.is_given | (places <= last_asked[rows.series])
        waiting = replace(rows, given=np.where(is_fixed[:, None], weights, np.nan))[~is_settled]
        settled = settled.scoring(blending, rows[is_settled], weights[is_settled])
        current = settled.scoring(blending, waiting, weights[~is_settled])
        return self._replace(
            settled=settled, waiting=waiting, current=current, last_intake=intake, last_weights=weights
        )

    def _replaying(self) -> "BlendSnapshot":
        return self._playing(BlendIntake(self.waiting, is_fresh=np.zeros(len(self.waiting), bool)))

    def saved(self) -> dict[str, Any]:
        """What the state file holds beside the settings."""
        return {
            "layout": None if self.layout is None else self.layout._asdict(),
            "totals": self.settled.totals,
            "journal": self.seen_rows.saved(),
            "waiting": vars(self.waiting),
            "arrays": saved_arrays(self.settled),
        }

    def restored(self, state: dict[str, Any]) -> "BlendSnapshot":
        """The inverse of `saved`. Call it on a snapshot from before the first row."""
        snapshot = self
        if state["layout"] is not None:
            layout = KeyedLayout(**state["layout"])
            snapshot = BlendSnapshot.opening(self.blending, layout._replace(labels=list(map(tuple, layout.labels))))
        settled = restored_totals(snapshot.settled, state)
        waiting = self.waiting.restored(state["waiting"])
        if state.get("answers_were_not_saved") and waiting.is_asked.any():  # They were what the learner proposes.
            waiting = replace(waiting, given=settled.proposing(self.blending, waiting)[1])
        return snapshot._replace(
            settled=settled, waiting=waiting, seen_rows=SeenRows.restored(state["journal"])
        )._replaying()


def _places(some: list[tuple[str, ...]], labels: list[tuple[str, ...]]) -> np.ndarray:
    """Where each of `some` labels stands among all `labels`, which are sorted."""
    return np.array([bisect_left(labels, label) for label in some], int)


def _first_layout(table: Table, problem: Forecasting) -> KeyedLayout:
    """Build the layout from the first input that has series or issue times.

    With issue times, the batch and the delay are raised to at least those that `table` shows.
    """
    keys = table.row_keys
    series, labels = keys.numbered_series()
    batch = problem.batch
    delay = problem.delay
    if keys.issued is not None:
        order = np.lexsort([keys.time, keys.issued])[: np.count_nonzero(~np.isnan(keys.issued))]
        ends = keys.time + keys.waits
        timing = stated_timing(pd.factorize(series[order])[0], keys.issued[order], ends[order], delay=0)
        batch = max(batch, int(timing.rounds.place.max()) + 1)
        delay = max(delay, int(timing.delays.max()), int(keys.waits.any()))
    return KeyedLayout(
        list(keys.series.columns), keys.issued_name, is_dated(table.when[0]), batch, delay, labels, heeds_periods=True
    )


def _check_keys(table: Table, layout: KeyedLayout) -> None:
    keys = table.keys
    if (
        keys is None
        or list(keys.series.columns) != layout.series_columns
        or keys.issued_name not in (None, layout.issued_column)
    ):
        wanted = [*layout.series_columns, *filter(None, [layout.issued_column])]
        raise InputError(
            f"this state was made for rows that are told apart by their time and by {listing(wanted) or 'nothing else'}"
        )
    if keys.only_order or is_dated(table.when[0]) != layout.dates:
        raise InputError(
            "live series need their times and issue times as dates or as numbers, alike in every input; not folds"
        )
    if keys.may_swap:
        raise InputError(
            "in these dates the day or the month may come first; pass --date-order dmy or --date-order mdy"
        )


def _without_unknown_series(table: Table, known: list[tuple[str, ...]]) -> Table:
    """Drop the rows of each series that is not `known` and has no forecast in `table`.

    A series begins with its first forecast, so that a stray or misspelt name among the truths gets no budget.
    """
    numbers, labels = table.row_keys.numbered_series()
    has_forecast = np.bincount(numbers, ~np.isnan(table.values[:, :-1]).all(1)) > 0
    strangers = set(labels) - set(known)
    unknown = [place for place in np.flatnonzero(~has_forecast) if labels[place] in strangers]
    if not unknown:
        return table
    note = f"Ignored the series that have had no forecast: {listing([' '.join(labels[place]) for place in unknown])}."
    return table.take(np.flatnonzero(~np.isin(numbers, unknown)), note)


def _as_plain(table: Table) -> Table:
    """Drop the keys of `table`, for a state that has one series. A table with several series is refused."""
    if table.keys is None:
        return table
    if len(table.keys.numbered_series()[1]) > 1:
        raise InputError("this state was made for one series, and these rows have several; begin a new state for them")
    return replace(table.take(np.argsort(table.keys.time, kind="stable")), keys=None)
