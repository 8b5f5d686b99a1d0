"""Live rows with their times, how new ones join those that are still open, and what is remembered of them."""

import base64
import zlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bob_jax.io.tables.record import Table


@dataclass(frozen=True)
class Rows:
    """Some rows, which can be sliced like an array. The fields are keys of the state file."""

    values: np.ndarray  # [rows, columns]
    keys: np.ndarray  # [rows], their times as numbers; NaN if they have none
    time: np.ndarray  # [rows], as written; None if they have none

    @staticmethod
    def empty(num_columns: int) -> "Rows":
        return Rows(values=np.zeros((0, num_columns)), keys=np.zeros(0), time=np.zeros(0, object))

    @staticmethod
    def of_table(table: Table, keys: np.ndarray | None) -> "Rows":
        """Build rows from `table`. `keys` is None if the table has no times that tell its rows apart."""
        count = len(table.values)
        return Rows(
            values=table.values,
            keys=np.full(count, np.nan) if keys is None else keys,
            time=np.array(table.time, object) if table.time else np.full(count, None),
        )

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(array[rows] for array in vars(self).values()))

    def followed_by(self, more: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(more).values(), strict=True)))

    def restored(self, saved: dict[str, Any]) -> Self:
        """Rebuild rows from the fields `saved` in a state file. `self` supplies each field's dtype and width."""
        count = len(saved["keys"])
        fields = {
            name: np.array(saved[name], template.dtype).reshape(count, *template.shape[1:])
            for name, template in vars(self).items()
        }
        return type(self)(**fields)

    def written_times(self) -> list[str] | None:
        """The times as they were written; None unless there are rows, and each has a time."""
        return self.time.tolist() if self and None not in self.time else None


def _merged_by_time(open_rows: Rows, new: Rows, append: bool) -> Rows:
    latest_values = pd.DataFrame(open_rows.values, index=open_rows.keys).groupby(level=0).last()
    earlier = latest_values.reindex(new.keys).to_numpy()
    new = replace(new, values=np.where(np.isnan(new.values), earlier, new.values))
    not_sent_again = open_rows[~np.isin(open_rows.keys, new.keys)]
    rows = not_sent_again.followed_by(new)
    return rows if append else rows[np.argsort(rows.keys, kind="stable")]


def _completes(new: Rows, open_rows: Rows, append: bool) -> bool:
    """Whether the first `new` rows repeat the open rows, perhaps with their empty cells filled in.

    With `append`, they count as a repeat only if the open rows had an empty cell.
    """
    count = min(len(open_rows), len(new))
    before = open_rows.values[:count]
    was_empty = np.isnan(before)
    agrees = ((before == new.values[:count]) | was_empty).all()
    return bool(agrees and (was_empty.any() or not append))


def merged(open_rows: Rows, new: Rows, *, append: bool, replaces_open: bool) -> Rows:
    """Merge the open rows with the new ones. A later version of an open row updates it, but empties no cell.

    Rows without times are matched by position, either if their values agree or if the caller sets `replaces_open`.
    """
    if not open_rows:
        return new
    if not new:
        return open_rows
    all_have_times = not np.isnan(np.append(open_rows.keys, new.keys)).any()
    if all_have_times:
        return _merged_by_time(open_rows, new, append)
    if replaces_open or _completes(new, open_rows, append):
        return new.followed_by(open_rows[len(new) :])
    return open_rows.followed_by(new)


def leading_count(mask: np.ndarray) -> int:
    """How many of the first entries are true."""
    return int(np.append(mask, False).argmin())


def common_start(before: Rows, after: Rows) -> int:
    """How many of the first rows have the same values in both."""
    count = min(len(before), len(after))
    old = before.values[:count]
    new = after.values[:count]
    is_equal = (old == new) | (np.isnan(old) & np.isnan(new))
    return leading_count(is_equal.all(axis=1))


def filled_down(values: np.ndarray, row_above: list[float] | None = None) -> np.ndarray:
    """`values` with each NaN replaced by the value above it. `row_above` stands above the first row."""
    top = np.full(values.shape[1], np.nan) if row_above is None else row_above
    return pd.DataFrame(np.vstack([top, values])).ffill().to_numpy(copy=True)[1:]


REMEMBERED = 512
"""How many of the latest rows are remembered. A revision of an older row is not detected."""

ENTRY = np.dtype([("key", "<f8"), ("checksum", "<u4")])
"""One remembered row: its time, and the checksum of its values."""

APPEND_ADVICE = "if every row is new, pass --append"


def checksum(values: np.ndarray, start: int = 0) -> int:
    """The CRC-32 of `values`, going on from `start`. All NaNs count alike, and so do 0 and −0."""
    canonical = np.where(np.isnan(values), np.nan, values + 0.0)
    return zlib.crc32(canonical.astype("<f8").tobytes(), start)


def is_later(keys: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Which of `keys` are later than the last of the remembered `entries`, and than every key before them."""
    last_seen = entries["key"][-1] if len(entries) else -np.inf
    latest_before = np.maximum.accumulate(np.append([last_seen], keys))[:-1]
    return keys > latest_before


class Signature(NamedTuple):
    """A summary of an input that is enough to recognise the input if it is sent again."""

    num_rows: int
    checksum: int  # of its times and values


class CutInput(NamedTuple):
    """An input whose last line may have been half written."""

    num_whole_rows: int
    checksum: int  # of those
    unfinished_rows: list[list[float]]  # the last line's row; none if that could not be read


class SeenRows(NamedTuple):
    """What is remembered of the rows so far. Its size is fixed, and its fields are keys of the state file."""

    count: int = 0  # type: ignore[assignment]
    fingerprint: int = 0  # the checksum of all their values
    row: list[float] | None = None  # the last
    recent: np.ndarray = np.zeros(0, ENTRY)  # the last rows that had a time
    forgotten: bool = False  # whether there were rows with a time before those
    dates: bool | None = None  # whether times are dates, or plain numbers
    order: str | None = None  # of day and month, once a date has proved it
    unsure: bool = False  # whether all dates so far could be either. They are then held as if the day came first.
    last_input: Signature | None = None  # of the last input that had new rows
    last_cut: CutInput | None = None  # that input, if it was cut off
    time: str | None = None  # the last row's, as written

    @property
    def ends_in_a_torn_line(self) -> bool:
        """Whether the last row that was taken in came from a line that may have been half written."""
        return bool(self.last_cut and self.last_cut.unfinished_rows)

    def with_rows(self, rows: Rows) -> "SeenRows":
        """What is remembered once `rows` have been counted too."""
        if not rows:
            return self
        seen = self._replace(
            count=self.count + len(rows),
            fingerprint=checksum(rows.values, start=self.fingerprint),
            row=rows.values[-1].tolist(),
            time=rows.time[-1],
        )
        timed = np.flatnonzero(~np.isnan(rows.keys))
        if not len(timed):
            return seen
        latest = timed[np.argsort(rows.keys[timed], kind="stable")][-REMEMBERED:]
        entries = np.array([(rows.keys[row], checksum(rows.values[row])) for row in latest], ENTRY)
        return seen._replace(
            recent=np.sort(np.append(self.recent, entries), order="key")[-REMEMBERED:],
            forgotten=self.forgotten or len(self.recent) + len(timed) > REMEMBERED,
        )

    def saved(self) -> dict[str, Any]:
        """The fields as the state file holds them. The entries are padded, so that the file does not grow."""
        entries = np.zeros(REMEMBERED, ENTRY)
        entries[: len(self.recent)] = self.recent
        encoded = base64.b64encode(entries.tobytes()).decode()
        return self._asdict() | {"recent": [len(self.recent), encoded]}

    @staticmethod
    def restored(saved: dict[str, Any]) -> "SeenRows":
        """The inverse of `saved`."""
        num_entries, encoded = saved["recent"]
        seen = SeenRows(**saved)
        return seen._replace(
            recent=np.frombuffer(base64.b64decode(encoded), ENTRY)[:num_entries],
            row=None if saved["row"] is None else list(map(float, saved["row"])),
            last_input=None if seen.last_input is None else Signature(*seen.last_input),
            last_cut=None if seen.last_cut is None else CutInput(*seen.last_cut),
        )
