"""The rows of a live blend that are not settled, and how an input joins them.

A *plain* table has one series and no issue times, and its rows are matched by their times. The rows of any other
(*keyed*) table are matched by their series, issue times and times.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bob_jax.api.forecasts.timing import most_by
from bob_jax.errors import InputError
from bob_jax.io.messages import counted, listing
from bob_jax.io.tables.record import Table
from bob_jax.live.new_rows import InputOptions, TakenRows, take_rows
from bob_jax.live.rows import REMEMBERED, Rows, SeenRows, common_start, leading_count


@dataclass(frozen=True)
class BlendRows(Rows):
    """Rows whose `values` [rows, N + 1] are the forecasts and then the truth. The fields are keys of the state file."""

    series: np.ndarray  # [rows], by number
    issued: np.ndarray  # [rows], as numbers; 0 if no column says
    issued_text: np.ndarray  # [rows]
    waits: np.ndarray  # [rows], how long after its time the truth is known
    given: np.ndarray  # [rows, N], the weights of the answer that was given; NaN while there is none
    sent: np.ndarray  # [rows], rising with the order in which they first came
    is_open: np.ndarray  # [rows], whether a later input may still bring or correct the truth

    @staticmethod
    def of(rows: Rows, **known: np.ndarray) -> "BlendRows":
        """Extend `rows` with the fields in `known`. By default the rows are closed, unanswered and of one series."""
        count, columns = rows.values.shape
        usual = BlendRows(
            rows.values,
            rows.keys,
            rows.time,
            series=np.zeros(count, int),
            issued=np.zeros(count),
            issued_text=np.full(count, None),
            waits=np.zeros(count),
            given=np.full((count, columns - 1), np.nan),
            sent=np.arange(count),
            is_open=np.zeros(count, bool),
        )
        return replace(usual, **known)

    @property
    def forecasts(self) -> np.ndarray:
        return self.values[:, :-1]

    @property
    def truths(self) -> np.ndarray:
        return self.values[:, -1]

    @property
    def has_truth(self) -> np.ndarray:
        return ~np.isnan(self.truths)

    @property
    def is_given(self) -> np.ndarray:
        return ~np.isnan(self.given[:, 0])

    @property
    def is_asked(self) -> np.ndarray:
        """Which rows wait for their truth."""
        return self.is_open & ~self.has_truth

    def identities(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.series, self.issued, self.keys])


def sent_again(old: BlendRows, values: np.ndarray) -> tuple[BlendRows, np.ndarray]:
    """Update the `old` rows with `values` that were sent later.

    Returns the updated rows, and a mask [rows] of those whose changed forecasts were ignored.

    Changed forecasts get a new answer while the truth is unknown. If they arrive together with the truth they are too
    late: the answer that was given is scored, and the row keeps the forecasts that the answer was made from.
    """
    values = np.where(np.isnan(values), old.values, values)
    has_changed = ((values != old.values) & ~np.isnan(values))[:, :-1].any(1)
    is_too_late = has_changed & old.is_given & ~np.isnan(values[:, -1])
    values[is_too_late, :-1] = old.forecasts[is_too_late]
    given = np.where((has_changed & ~is_too_late)[:, None], np.nan, old.given)
    return replace(old, values=values, given=given), is_too_late


class BlendIntake(NamedTuple):
    """The waiting rows and the new ones, in order of time."""

    rows: BlendRows
    is_fresh: np.ndarray  # [rows], whether this input brought or changed it
    notes: tuple[str, ...] = ()
    num_revised: int = 0
    num_late: int = 0


def _too_late_notes(rows: BlendRows) -> tuple[str, ...]:
    if not rows:
        return ()
    examples = f" ({listing(rows.time.tolist(), 3)})" if None not in rows.time else ""
    return (
        f"The forecasts of {counted(len(rows), 'row')}{examples} changed along with the truth. The blend that was "
        "given is scored, beside the forecasts that it was made from.",
    )


def _num_without_truth(rows: Rows) -> int:
    return leading_count(np.isnan(rows.values[::-1, -1]))


def _places_among(old: BlendRows, rows: Rows) -> np.ndarray:
    """The index in `rows` of each `old` row, or −1 if it was withdrawn. Rows without times keep their positions."""
    by_position = np.where(np.arange(len(old)) < len(rows), np.arange(len(old)), -1)
    keys = pd.Index(rows.keys)
    if keys.hasnans or not keys.is_unique:
        return by_position
    by_time = keys.get_indexer(old.keys)
    has_its_text = (by_position >= 0) & (rows.time[by_position] == old.time)  # Day and month may have been swapped.
    return np.where(has_its_text, by_position, by_time)


def plain_intake(
    waiting: BlendRows, seen: SeenRows, table: Table, options: InputOptions
) -> tuple[BlendIntake, SeenRows]:
    """Take in the rows of one series without issue times, by the rules that all live runs share."""
    plain = Rows(waiting.values, waiting.keys, waiting.time)
    before = TakenRows(plain, num_open=int(waiting.is_open.sum()), seen_rows=seen)
    taken = take_rows(before, table, options, num_incomplete=_num_without_truth)
    count = len(taken.rows)
    rows = BlendRows.of(taken.rows, is_open=np.arange(count) >= count - taken.num_open)
    places = _places_among(waiting, taken.rows) if count else np.full(len(waiting), -1)
    old = waiting[places >= 0]
    places = places[places >= 0]
    kept, is_too_late = sent_again(old, rows.values[places])
    if seen.ends_in_a_torn_line and is_too_late[-1:].any():  # Its forecasts were never whole.
        is_too_late[-1] = False
        kept.values[-1] = rows.values[places[-1]]
        kept.given[-1] = np.nan
    rows.values[places] = kept.values  # `take_rows` has made a copy, so the user's table does not change.
    rows.given[places] = kept.given
    intake = BlendIntake(
        rows,
        is_fresh=np.arange(count) >= common_start(waiting, rows),
        notes=taken.notes + _too_late_notes(kept[is_too_late]),
        num_revised=taken.num_revised + int(is_too_late.sum()),
        num_late=taken.num_late,
    )
    return intake, taken.seen_rows


class SeriesProgress(NamedTuple):
    """The latest times that each series [S] has reached. The fields are keys of the state file."""

    issued: np.ndarray  # of its last row
    time: np.ndarray  # of its last row
    truth: np.ndarray  # the latest time that has had a truth

    @staticmethod
    def nowhere(num_series: int) -> "SeriesProgress":
        return SeriesProgress(*np.full((3, num_series), -np.inf))

    def is_passed_by(self, rows: BlendRows) -> np.ndarray:
        issued = self.issued[rows.series]
        return (rows.issued > issued) | ((rows.issued == issued) & (rows.keys > self.time[rows.series]))

    def after(self, rows: BlendRows) -> "SeriesProgress":
        issued = most_by(rows.series, rows.issued, at_least=self.issued)
        of_that_issue = np.where(rows.issued == issued[rows.series], rows.keys, np.nan)
        time = most_by(rows.series, of_that_issue, at_least=np.where(issued > self.issued, -np.inf, self.time))
        truth = most_by(rows.series, np.where(rows.has_truth, rows.keys, np.nan), at_least=self.truth)
        return SeriesProgress(issued, time, truth)


class KeyedLayout(NamedTuple):
    """The settings that the first input with series or issue times has fixed, and the series seen so far.

    The fields are keys of the state file.
    """

    series_columns: list[str]
    issued_column: str | None
    dates: bool  # whether times are dates, or plain numbers
    batch: int
    delay: int
    labels: list[tuple[str, ...]]  # of the series, in order
    heeds_periods: bool = False  # False in a state of version 3, whose delay may be too short for that
    unscored: list[str] = []  # the names of the last rows that were closed without a truth  # noqa: RUF012

    def rows_of(self, table: Table, series: np.ndarray) -> BlendRows:
        """The rows of `table`, which belong to these `series` [rows]."""
        keys = table.row_keys
        rows = BlendRows.of(Rows.of_table(table, keys.time), series=series)
        if keys.issued is not None:
            return replace(
                rows, issued=keys.issued, issued_text=keys.issued_text, waits=keys.waits * self.heeds_periods
            )
        return replace(rows, issued=np.full(len(rows), np.nan)) if self.issued_column else rows

    def _names_of(self, rows: BlendRows) -> list[str]:
        """A text for each row's series and time."""
        return [f"{self.labels[series]} {time}" for series, time in zip(rows.series, rows.keys, strict=True)]

    def with_unscored(self, rows: BlendRows) -> "KeyedLayout":
        """This layout, which also remembers those of `rows` that are closed without a truth."""
        names = self.unscored + self._names_of(rows[~rows.has_truth & ~rows.is_open])
        return self._replace(unscored=list(dict.fromkeys(names))[-REMEMBERED:])

    def late_times(self, rows: BlendRows) -> list[str]:
        """The written times of those `rows` that bring a truth after their row was closed without one."""
        truths = rows[rows.has_truth]
        return truths.time[np.isin(self._names_of(truths), self.unscored)].tolist() if self.unscored else []


def _series_and_times(rows: BlendRows) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([rows.series, rows.keys])


def _truths_for(waiting: BlendRows, incoming: BlendRows) -> np.ndarray:
    """Look up the truth of each `waiting` row among the `incoming` rows, with NaN where there is none.

    A truth applies to every forecast of its series and time, whichever row it arrives on.
    """
    sent = pd.Series(incoming.truths).groupby([incoming.series, incoming.keys]).last()
    return sent.reindex(_series_and_times(waiting)).to_numpy()


def keyed_intake(
    waiting: BlendRows, reached: SeriesProgress, incoming: BlendRows, layout: KeyedLayout, *, is_unfinished: bool
) -> tuple[BlendIntake, SeriesProgress]:
    """Merge the `incoming` rows, which have series or issue times, with the `waiting` rows.

    A row is new if it comes after the last row of its series. A row without a truth stays open until a later time in
    its series has received a truth.
    """
    values = np.full(waiting.values.shape, np.nan)
    places = waiting.identities().get_indexer(incoming.identities())
    values[places[places >= 0]] = incoming.values[places >= 0]
    values[:, -1] = np.where(np.isnan(values[:, -1]), _truths_for(waiting, incoming), values[:, -1])
    values[~waiting.is_open] = np.nan
    updated, is_too_late = sent_again(waiting, values)
    has_changed = ~((updated.values == waiting.values) | np.isnan(updated.values)).all(1)

    has_forecast = ~np.isnan(incoming.forecasts).all(1)
    if np.isnan(incoming.issued[has_forecast]).any():
        raise InputError("these forecasts do not say when they were issued, as the earlier ones did")
    is_new = has_forecast & reached.is_passed_by(incoming)
    new = incoming[is_new]
    rows = updated.followed_by(replace(new, sent=new.sent + waiting.sent.max(initial=0) + 1))
    is_fresh = np.append(has_changed, np.ones(len(new), bool))
    reached = reached.after(rows)
    latest_truths = reached.truth[rows.series]
    is_open = ~rows.has_truth & (rows.keys >= latest_truths)
    if is_unfinished:  # The file's last line may be half written, and may be the last of any series.
        is_open |= (is_fresh | np.append(waiting.is_open, np.zeros(len(new), bool))) & (rows.keys == latest_truths)

    notes = _too_late_notes(updated[is_too_late])
    num_skipped = (has_forecast & ~is_new & (places < 0)).sum()
    if num_skipped:
        notes += (f"Skipped {counted(num_skipped, 'row')} up to the last of their series: seen before, or too late.",)
    is_awaited = _series_and_times(incoming).isin(_series_and_times(rows[is_open | is_fresh]))
    num_unused = (~has_forecast & incoming.has_truth & ~is_awaited).sum()
    if num_unused:
        notes += (f"No forecast waits for {counted(num_unused, 'truth')}: seen before, too late, or never forecast.",)
    late_times = layout.late_times(incoming)
    if late_times:
        examples = f"{counted(len(late_times), 'row')} ({listing(late_times, 3)})"
        notes += (f"Not scored, as their truths came after those of later times: {examples}.",)
    order = np.lexsort([rows.series, rows.keys, rows.issued])
    rows = replace(rows, is_open=is_open)[order]
    return BlendIntake(rows, is_fresh[order], notes, int(is_too_late.sum()), num_late=len(late_times)), reached
