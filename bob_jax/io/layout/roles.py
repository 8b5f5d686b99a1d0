"""The third step of every reader: what each column holds, and which columns tell the time."""

from collections.abc import Collection, Sequence
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid
from bob_jax.io.layout.numeric import parse
from bob_jax.io.layout.times import epoch_ticks_per_second, may_be_compact_dates
from bob_jax.io.messages import quote

_SAMPLE = slice(50)
_COUNTERS = ("id", "no", "no.", "nr", "nr.", "_id", "row_id")


class Kind(Enum):
    """What a column holds. Each value is a phrase that completes "the column, which ..." in a message."""

    AMOUNT = "holds numbers"
    DATE = "holds dates"
    CLOCK = "holds durations or times of day"
    LABEL = "holds no numbers"
    FLAG = "holds true and false"
    LIST = "holds lists"
    EMPTY = "is empty"


def kind_of(grid: Grid, column: int) -> Kind:
    """Return the kind of a column.

    One number is enough to make it an `AMOUNT`. Its other cells are then refused when it is read, where otherwise the
    whole column would be dropped.
    """
    held = grid.columns[column]
    if pa.types.is_nested(held.type):
        return Kind.LIST
    if held.type == pa.bool_():
        return Kind.FLAG
    if held.type != pa.string():
        return Kind.EMPTY if np.isnan(parse(held)).all() else Kind.AMOUNT
    if cells.is_number(grid.cell(0, column)):
        return Kind.AMOUNT
    sample = [cell for cell in grid.text(column, _SAMPLE) if not cells.is_missing(cell)]
    if 2 * sum(map(cells.is_date, sample)) > len(sample):
        return Kind.DATE
    filled = [cell for cell in held.unique().to_pylist() if not cells.is_missing(cell)]
    if all(cell.lower() in cells.FLAGS for cell in filled):
        return Kind.FLAG if filled else Kind.EMPTY
    if 2 * sum(map(cells.is_clock, filled[:1000])) > len(filled[:1000]):
        return Kind.CLOCK
    amounts = any(map(cells.is_number, filled)) or 2 * sum(map(cells.is_quantity, filled)) > len(filled)
    return Kind.AMOUNT if amounts else Kind.LABEL


def kinds_of(grid: Grid) -> list[Kind]:
    return [Kind.AMOUNT if grid.bare else kind_of(grid, column) for column in range(len(grid.names))]


def is_index(grid: Grid, column: int) -> bool:
    """Whether the column has no name of its own."""
    return not grid.names[column] or grid.names[column].startswith("Unnamed: ")


def starts_with_index(grid: Grid) -> bool:
    return bool(grid.indexed) or is_index(grid, 0)


def count_distinct(grid: Grid, columns: Sequence[int]) -> int:
    """How many different rows these columns have."""
    return len(pc.binary_join_element_wise(*map(grid.strings, columns), "\0").unique())


def _rises(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values[1:] > values[:-1]).all())


def _looks_like_clock(values: np.ndarray) -> bool:
    """Whether the numbers are evidently a counter, epoch times or dates such as 20240131."""
    if len(values) < 3 or not (_rises(values) or _rises(values[::-1])):
        return False
    if epoch_ticks_per_second(values) or may_be_compact_dates(values):
        return True
    low = values.min()
    steps = np.diff(values)
    if (values % 1 != 0).any():
        return len(values) >= 20 and low == values[0] == 0 and bool(np.allclose(steps, steps[0], atol=0))
    if (steps == 1).all() and len(values) >= (4 if low in (0, 1) or low > 1000 else 8):
        return True
    return len(values) >= 20 or (len(values) >= 8 and bool((steps == steps[0]).all()))


def _time_or_option(grid: Grid, column: int) -> InputError:
    start = ", ".join(grid.text(column, slice(3)))
    return InputError(
        f"{grid.source}: column {grid.title(column)} ({start}, ...) may be a time column or an option; "
        f"pass --time-column {quote(grid.names[column])}, or --time-column none if it is an option"
    )


def _mostly_rises(grid: Grid, column: int) -> bool:
    """Whether times of day rise, or fall, apart from midnight."""
    clocks = np.array(
        [cell.zfill(len(cell) + 1) if cell.find(":") == 1 else cell for cell in grid.text(column, _SAMPLE)]
    )
    rises = (clocks[1:] >= clocks[:-1]).sum()
    falls = (clocks[1:] <= clocks[:-1]).sum()
    return bool(max(rises, falls) >= 0.8 * (len(clocks) - 1) - 1)


def _tell_rows_apart(grid: Grid, columns: Sequence[int]) -> bool:
    return bool(columns) and count_distinct(grid, columns) == len(grid.lines)


def _clock_extends_time(grid: Grid, column: int, kinds: Sequence[Kind], time: list[int]) -> bool:
    if cells.is_time_name(grid.names[column]) or not grid.named:
        return True
    has_a_use = not _tell_rows_apart(grid, time) or kinds[time[-1]] == Kind.CLOCK  # It may end a range.
    return has_a_use and _mostly_rises(grid, column)


def _label_extends_time(grid: Grid, column: int, kinds: Sequence[Kind], time: list[int]) -> bool:
    if cells.is_time_name(grid.names[column]):
        return not _tell_rows_apart(grid, time)
    if time or Kind.DATE in kinds:
        return False
    time_comes_later = any(len(name) > 1 and cells.is_time_name(name) for name in grid.names[column + 1 :])
    return not time_comes_later or _tell_rows_apart(grid, [column])


def _amount_extends_time(grid: Grid, column: int, kinds: Sequence[Kind], time: list[int], all_claimed: bool) -> bool:
    """Return whether a column of numbers begins the time, or continues the time columns `time`.

    A column that could equally be an option is refused, unless `all_claimed` says that the user named all options.
    """
    name = grid.names[column]
    is_letter = len(name) == 1  # Such as `t`, which may also name an option.
    if not cells.is_time_name(name) or (time and is_letter):
        return False
    values = parse(grid.columns[column])
    if _tell_rows_apart(grid, time) and not _looks_like_clock(values):
        if all_claimed:
            return False
        raise InputError(
            f"{grid.source}: column {grid.title(column)} may be part of the time or an option; "
            "name the options with --columns, or the one time column with --time-column"
        )
    if is_letter and (values[1:] < values[:-1]).any() and Kind.LABEL not in kinds:
        if all_claimed:
            return False
        raise _time_or_option(grid, column)
    return True


def _extends_time(grid: Grid, column: int, kinds: Sequence[Kind], time: list[int], all_claimed: bool) -> bool:
    """Whether a column begins the time or continues `time`, the columns before it, as `month` continues `year`."""
    kind = kinds[column]
    if kind == Kind.LABEL:
        return _label_extends_time(grid, column, kinds, time)
    if kind == Kind.DATE or column < grid.indexed:
        return True
    if kind == Kind.CLOCK:
        return _clock_extends_time(grid, column, kinds, time)
    return kind == Kind.AMOUNT and _amount_extends_time(grid, column, kinds, time, all_claimed)


def _is_later_time(grid: Grid, column: int, kinds: Sequence[Kind]) -> bool:
    """Return whether a column of numbers is the time, although it is not among the leading columns."""
    if kinds[column] != Kind.AMOUNT or len(grid.names[column]) < 2 or not cells.is_time_name(grid.names[column]):
        return False
    values = parse(grid.columns[column])
    shared = Kind.LABEL in kinds and 2 * count_distinct(grid, [column]) <= len(values)
    return _rises(values) or shared or _looks_like_clock(values)


def _leading_time(
    grid: Grid, kinds: Sequence[Kind], claimed: Collection[int], all_claimed: bool
) -> tuple[list[int], list[int]]:
    """Return the time columns and the index columns, as `find_time` does, looking only before the first option."""
    time: list[int] = []
    indexes: list[int] = []
    for column, kind in enumerate(kinds):
        if column in claimed:
            if time or kind == Kind.AMOUNT:
                break
        elif not time and is_index(grid, column) and kind != Kind.DATE and grid.indexed < 2:
            indexes.append(column)
        elif _extends_time(grid, column, kinds, time, all_claimed):
            time.append(column)
        elif time or kind in (Kind.AMOUNT, Kind.CLOCK):
            break
    return time, indexes


def _later_time(grid: Grid, kinds: Sequence[Kind], free: Sequence[int]) -> list[int]:
    """Return the time columns among the `free` ones, for a table that does not begin with its time.

    A column that is named like a time is preferred. If the next column holds the time of day, it is included.
    """
    candidates = [column for column in free if kinds[column] == Kind.DATE or _is_later_time(grid, column, kinds)]
    if not candidates:
        return []
    named = [column for column in candidates if cells.is_time_name(grid.names[column])]
    first = (named or candidates)[0]
    following = first + 1
    is_clock = following in free and kinds[following] == Kind.CLOCK
    if is_clock and _extends_time(grid, following, kinds, [first], all_claimed=False):
        return [first, following]
    return [first]


def _counts_rows(grid: Grid, column: int) -> bool:
    return grid.names[column].lower() in _COUNTERS and _rises(parse(grid.columns[column]))


def _time_among_all(
    grid: Grid, kinds: Sequence[Kind], claimed: Collection[int], all_claimed: bool
) -> tuple[list[int], list[int]]:
    """Return the time columns and the index columns, as `find_time` does, looking at all columns of the grid."""
    time, indexes = _leading_time(grid, kinds, claimed, all_claimed)
    if time:
        return time, indexes
    first = len(indexes)
    free = [column for column in range(first, len(kinds)) if column not in claimed]
    time = _later_time(grid, kinds, free)
    if time:
        return time, indexes + [column for column in free if _counts_rows(grid, column)]
    if first in free and not all_claimed and _looks_like_clock(parse(grid.columns[first])):
        raise _time_or_option(grid, first)
    return indexes[-1:], indexes[:-1]  # The last index stands in for a time.


def find_time(
    grid: Grid, kinds: Sequence[Kind], among: Sequence[int], claimed: Collection[int] = (), *, all_claimed: bool
) -> tuple[list[int], list[int]]:
    """Return the columns that together give each row's time, and any index columns beside them.

    Only the columns listed in `among` are considered. `claimed` are the columns that the user named for another role,
    and `all_claimed` says that no other column is an option.
    """
    if grid.bare or not among:
        return [], []
    claimed = [place for place, column in enumerate(among) if column in claimed]
    time, indexes = _time_among_all(grid.select(among), [kinds[column] for column in among], claimed, all_claimed)
    return [among[place] for place in time], [among[place] for place in indexes]
