"""Which rows are new. A row is known by its time, and only one later than the last one seen is new."""

import base64
import zlib
from typing import Any, NamedTuple

import numpy as np

from bob_jax.errors import InputError
from bob_jax.io import times
from bob_jax.io.messages import quote
from bob_jax.io.tables import Table

REMEMBERED = 512
"""How many of the last rows a revision is noticed in."""

_APPEND = "if every row is new, pass --append"
_ENTRY = np.dtype([("key", "<f8"), ("checksum", "<u4")])


def fingerprint(values: np.ndarray, before: int = 0) -> int:
    return zlib.crc32(np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes(), before)


def _keys(when: np.ndarray) -> np.ndarray:
    """Times as numbers. The second pass of an hour that repeats goes, in order, just before the next hour."""
    if not times.is_dated(when):
        return when.astype(float)
    keys, hour = when.astype("datetime64[us]").astype(np.int64).astype(float), 3600e6
    again = np.append(False, keys[1:] <= np.maximum.accumulate(keys)[:-1])
    if again.any():
        again &= times.near_clock_change(when, back=True) & (np.maximum.accumulate(keys) // hour == keys // hour)
    return np.where(again, (keys // hour + 1) * hour - 3600 + keys % hour // 1e6, keys)


class Verdict(NamedTuple):
    """On the rows of one input."""

    new: np.ndarray  # [rows]
    keys: np.ndarray | None  # [rows], their times; None if they have none
    revised: np.ndarray  # the numbers of the earlier rows that have changed
    late: np.ndarray  # and of those that were never seen
    journal: "Journal"  # with what this input has shown about how times are written


class Journal(NamedTuple):
    """What is remembered of the rows so far. Its size is fixed."""

    count: int = 0  # type: ignore[assignment]
    fingerprint: int = 0  # of all their values
    row: list[float] | None = None  # the last
    recent: np.ndarray = np.zeros(0, _ENTRY)  # the last rows that had a time
    forgotten: bool = False  # whether there were rows with a time before those
    dates: bool | None = None  # whether times are dates, or plain numbers
    reading: int | None = None  # which was taken, the last time that day and month could be either
    last_input: list[int] | None = None  # the length and the checksum of the last input that had new rows
    time: str | None = None  # the last row's, as written

    def with_rows(self, values: np.ndarray, keys: np.ndarray, written: np.ndarray) -> "Journal":
        """After `values` [rows, N]. `keys` are NaN for those that have no time."""
        if not len(values):
            return self
        journal = self._replace(count=self.count + len(values), row=values[-1].tolist())
        journal = journal._replace(fingerprint=fingerprint(values, self.fingerprint), time=written[-1])
        if not len(dated := np.flatnonzero(~np.isnan(keys))):
            return journal
        dated = dated[np.argsort(keys[dated], kind="stable")]
        entries = np.array([(keys[row], fingerprint(values[row])) for row in dated[-REMEMBERED:]], _ENTRY)
        recent = np.sort(np.append(self.recent, entries), order="key")[-REMEMBERED:]
        return journal._replace(recent=recent, forgotten=self.forgotten or len(self.recent) + len(dated) > REMEMBERED)

    def judge(self, table: Table, *, append: bool, files: bool, gaps_filled: bool) -> Verdict:
        """Sort the rows of `table`.

        Args:
            table: The input, with its columns in order.
            append: The user says that every row is new.
            files: The input is a file, which may hold old rows even if it has no times.
            gaps_filled: NaN stands for the value above it.
        """
        rows, nothing = len(table.values), np.zeros(0, int)
        if not table.when and not files:
            return Verdict(np.ones(rows, bool), None, nothing, nothing, self)
        journal, keys = self._read_times(table, append) if table.when else (self, None)
        signature = [rows, fingerprint(table.values, 0 if keys is None else fingerprint(keys))]
        if signature == self.last_input and (keys is not None) == append:  # A command was repeated.
            return Verdict(np.zeros(rows, bool), keys, nothing, nothing, journal)
        if append or keys is None or (files and self.count and not len(journal.recent)):
            seen = 0 if append else self._seen_without_times(table, gaps_filled)
            verdict = Verdict(np.arange(rows) >= seen, keys, nothing, nothing, journal)
        else:
            verdict = journal._by_time(table.values, keys, gaps_filled)
        return verdict._replace(journal=journal._replace(last_input=signature)) if verdict.new.any() else verdict

    def _read_times(self, table: Table, append: bool) -> tuple["Journal", np.ndarray]:
        """If day and month could be either, take the reading that fits the rows seen."""
        assert table.time is not None
        dates = times.is_dated(table.when[0])
        if (unknown := np.isnan(table.when[0])).any():
            raise InputError(
                f"the time {quote(table.time[unknown.argmax()])} is not understood; mend or remove its row"
            )
        if self.dates not in (None, dates) and not append:
            kind = "dates" if self.dates else "plain numbers"
            raise InputError(
                f"the time {quote(table.time[0])} cannot be compared with the {kind} seen so far; {_APPEND}"
            )
        pasts = [self.recent if self.dates in (None, dates) else self.recent[:0]]
        if self.dates is None and self.time is not None:  # A state of version 1 has only the last time's text.
            found = [each for each in times.instants([self.time]) if times.is_dated(each) == dates]
            pasts = [np.array([(_keys(each)[0], fingerprint(np.array(self.row)))], _ENTRY) for each in found] or pasts

        def fit(past: np.ndarray, keys: np.ndarray, reading: int) -> tuple[int, bool, float]:
            return np.isin(keys, past["key"]).sum(), reading == self.reading, -np.ptp(np.append(past["key"][-1:], keys))

        options = [(past, _keys(when), reading) for past in pasts for reading, when in enumerate(table.when)]
        (past, keys, reading), *others = sorted(options, key=lambda option: fit(*option), reverse=True)
        tied = (other for other in others if fit(*other) == fit(past, keys, reading) and (other[1] != keys).any())
        if next(tied, None) is not None:
            raise InputError(
                f"in {quote(table.time[0])} the day or the month may come first; "
                "pass --date-order dmy or --date-order mdy"
            )
        return self._replace(recent=past, dates=dates, reading=reading if len(table.when) > 1 else self.reading), keys

    def _by_time(self, values: np.ndarray, keys: np.ndarray, gaps_filled: bool) -> Verdict:
        last = self.recent["key"][-1] if len(self.recent) else -np.inf
        new = keys > np.maximum.accumulate(np.append(last, keys))[:-1]
        oldest = self.recent["key"][0] if self.forgotten and len(self.recent) else -np.inf
        old, revised, late = np.flatnonzero(~new & (keys >= oldest)).tolist(), [], []
        known = dict(self.recent.tolist()) | {
            keys[row]: fingerprint(values[row]) for row in np.flatnonzero(new & np.isin(keys, keys[old]))
        }
        for row in old:
            if keys[row] not in known:
                late.append(row)
            elif known[keys[row]] != fingerprint(values[row]) and not (gaps_filled and np.isnan(values[row]).any()):
                revised.append(row)
        return Verdict(new, keys, np.array(revised, int), np.array(late, int), self)

    def _seen_without_times(self, table: Table, gaps_filled: bool) -> int:
        """How many of a file's first rows were seen before, if its times are missing or cannot be compared."""
        values = filled_down(table.values, None) if gaps_filled else table.values
        old = values[: self.count]
        if len(old) == self.count and fingerprint(old) == self.fingerprint:
            return self.count
        if table.time and self.time in table.time and len(set(table.time)) == len(table.time):
            last = table.time.index(self.time)
            if np.array_equal(values[last], self.row, equal_nan=True):  # type: ignore[arg-type]
                return last + 1
        in_place = len(old) == self.count > 2 and old[-1].tolist() == self.row
        if in_place and len(np.unique(old, axis=0)) > 0.9 * len(old):
            raise InputError(f"this looks like the table seen before with earlier rows changed; {_APPEND}")
        return 0

    def saved(self) -> dict[str, Any]:
        entries = np.zeros(REMEMBERED, _ENTRY)
        entries[: len(self.recent)] = self.recent
        return self._asdict() | {"recent": [len(self.recent), base64.b64encode(entries.tobytes()).decode()]}

    @staticmethod
    def restored(saved: dict[str, Any]) -> "Journal":
        count, entries = saved["recent"]
        row = saved["row"] and list(map(float, saved["row"]))
        return Journal(**saved)._replace(recent=np.frombuffer(base64.b64decode(entries), _ENTRY)[:count], row=row)


def filled_down(values: np.ndarray, before: list[float] | None) -> np.ndarray:
    """`values` with each NaN replaced by the value above it. The row `before` stands above the first."""
    rows = np.vstack([np.full(values.shape[1], np.nan) if before is None else before, values])
    above = np.maximum.accumulate(np.where(np.isnan(rows), 0, np.arange(len(rows))[:, None]))
    return np.take_along_axis(rows, above, 0)[1:]
