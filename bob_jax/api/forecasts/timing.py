"""Works out when each forecast is issued, and when its truth may be used.

A forecast is issued at one time and predicts the value at another. No truth is used before the time that it belongs to.
A *round* is the rows of one series that are issued together. In this module times are numbers, and the rows are sorted
by time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


def running_in_series(amounts: np.ndarray, series: np.ndarray) -> np.ndarray:
    """For each row, the sum of `amounts` over its series so far, its own included."""
    if not series.any():
        return np.cumsum(amounts)
    return pd.Series(amounts).groupby(series).cumsum().to_numpy()


def most_by(groups: np.ndarray, amounts: np.ndarray, at_least: np.ndarray) -> np.ndarray:
    """For each group, the largest of its rows' `amounts` and of `at_least` [groups]. NaN does not count."""
    most = at_least.copy()
    np.fmax.at(most, groups, amounts)
    return most


class RoundsOfRows(NamedTuple):
    """The series and the round that each row belongs to, and its position within that round."""

    series: np.ndarray  # [rows], from 0
    round: np.ndarray  # [rows], within its series
    place: np.ndarray  # [rows], within its round
    lengths: np.ndarray  # [S], the rounds of each series

    @staticmethod
    def of(series: np.ndarray, num_series: int, *, batch: int, issued: np.ndarray | None = None) -> "RoundsOfRows":
        """Group each series' rows into rounds of up to `batch` rows.

        If the issue times `issued` are given, only rows that were issued at the same time share a round.
        """
        if issued is None:
            place = (running_in_series(np.ones(len(series), int), series) - 1) % batch
        else:
            place = pd.Series(series).groupby([series, issued]).cumcount().to_numpy() % batch
        begins = place == 0
        rounds = running_in_series(begins.astype(int), series) - 1
        return RoundsOfRows(series, rounds, place, lengths=np.bincount(series[begins], minlength=num_series))

    @property
    def first_rounds(self) -> np.ndarray:
        """The number of each series' first round [S], if those of all series are laid end to end."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def numbers(self) -> np.ndarray:
        """The number of each row's round [rows], if the rounds of all series are laid end to end."""
        return self.first_rounds[self.series] + self.round

    @property
    def series_of_rounds(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def sums(self, amounts: np.ndarray) -> np.ndarray:
        """The sums of `amounts` [rows, ...] over each round, with the series end to end."""
        numbers = self.numbers
        if self.series.any():
            order = np.argsort(numbers, kind="stable")
            numbers = numbers[order]
            amounts = amounts[order]
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        return amounts if len(starts) == len(amounts) else np.add.reduceat(amounts, starts)

    def latest(self, times: np.ndarray) -> np.ndarray:
        """The latest of `times` [rows] in each round, with the series end to end."""
        return most_by(self.numbers, times, at_least=np.full(self.lengths.sum(), -np.inf))

    def latest_heard(self, known: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, find the time of the latest truth that its series has received before the row's round.

        The second result is the value to pass as `earlier` for the rows that follow these.

        Args:
            known: From when each row's truth may be used [rows].
            earlier: Those times [S, delay + 1] for each series' first rounds, which receive only the truths of rows
                from earlier calls.
        """
        lag = earlier.shape[1]
        sizes = self.lengths + lag
        starts = np.cumsum(sizes) - sizes
        heard = np.full(sizes.sum(), -np.inf)
        heard[starts[:, None] + np.arange(lag)] = earlier
        np.fmax.at(heard, starts[self.series] + self.round + lag, known)
        heard = pd.Series(heard).groupby(np.repeat(np.arange(len(sizes)), sizes)).cummax().to_numpy()
        return heard[starts[self.series] + self.round], heard[(starts + self.lengths)[:, None] + np.arange(lag)]


class Timing(NamedTuple):
    """When each row is issued and revealed."""

    rounds: RoundsOfRows
    delays: np.ndarray  # [S], how many rounds late each series hears a round's truths
    issued: np.ndarray  # [rows]
    known: np.ndarray  # [rows], from when the truth may be used


def issued_by_counting(rounds: RoundsOfRows, times: np.ndarray, heard: np.ndarray, *, delay: int) -> np.ndarray:
    """Infer each row's issue time [rows] for a table that states none.

    A round counts as issued at `heard`, the time of the latest truth that its series has received. If there is no delay
    and no truth has been received yet, it counts as issued just before its own earliest time.
    """
    if delay:
        return heard
    first_times = -rounds.latest(-times)[rounds.numbers]
    return np.where(np.isfinite(heard), heard, np.nextafter(first_times, -np.inf))


def counted_timing(series: np.ndarray, times: np.ndarray, *, batch: int, delay: int) -> Timing:
    """The timing of `--batch` and `--delay`, which count the rows of each series."""
    num_series = series.max() + 1
    rounds = RoundsOfRows.of(series, num_series, batch=batch)
    heard, _ = rounds.latest_heard(times, earlier=np.full((num_series, delay + 1), -np.inf))
    issued = issued_by_counting(rounds, times, heard, delay=delay)
    return Timing(rounds, delays=np.full(num_series, delay), issued=issued, known=times)


def known_from(series: np.ndarray, issued: np.ndarray, times: np.ndarray) -> np.ndarray:
    """When each truth may be used: at its own time, but not while a forecast of it is still to be issued."""
    if (issued < times).all():
        return times
    last_issued = pd.Series(issued).groupby([series, times]).transform("max").to_numpy()
    return np.maximum(times, np.nextafter(last_issued, np.inf))


def _overlaps(rounds: RoundsOfRows, issued: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each series [S], the most rounds that it issues while an earlier one still waits for a truth."""
    series = rounds.series_of_rounds
    distinct, ranks = np.unique([rounds.latest(issued), rounds.latest(known)], return_inverse=True)
    issues, ends = series * len(distinct) + ranks.reshape(2, -1)
    issued_meanwhile = np.searchsorted(issues, ends) - np.arange(len(issues)) - 1
    return most_by(series, issued_meanwhile, at_least=np.zeros(len(rounds.lengths), int))


def stated_timing(series: np.ndarray, issued: np.ndarray, times: np.ndarray, *, delay: int) -> Timing:
    """The timing that a column of issue times states. A truth also comes at least `delay` rounds late."""
    rounds = RoundsOfRows.of(series, series.max() + 1, batch=len(series), issued=issued)
    known = known_from(series, issued, times)
    if delay:
        is_heard = rounds.round + delay + 1 < rounds.lengths[series]
        hearing = np.where(is_heard, rounds.numbers + delay + 1, 0)
        known = np.where(is_heard, np.maximum(known, rounds.latest(issued)[hearing]), np.inf)
    return Timing(rounds, delays=_overlaps(rounds, issued, known), issued=issued, known=known)
