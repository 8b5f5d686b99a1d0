"""Decides which of a table's columns tell the time and which are options."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid
from bob_jax.io.messages import quote
from bob_jax.io.numeric import parse

_SAMPLE = slice(50)


def _holds_dates(grid: Grid, column: int) -> bool:
    sample = [cell for cell in grid.text(column, _SAMPLE) if cell]
    return 2 * sum(map(cells.is_date, sample)) > len(sample)


def holds_labels(grid: Grid, column: int) -> bool:
    """Whether the column is all dates or words. One number, even misspelt, makes it an option with bad cells."""
    if grid.columns[column].type != pa.string() or cells.is_number(grid.cell(0, column)):
        return False
    if _holds_dates(grid, column):
        return True
    filled = [cell for cell in grid.columns[column].unique().to_pylist() if not cells.is_missing(cell)]
    return bool(filled) and not any(map(cells.is_quantity, filled))


def _is_index(grid: Grid, column: int) -> bool:
    return not grid.names[column] or grid.names[column].startswith("Unnamed: ")


def starts_with_index(grid: Grid) -> bool:
    return grid.indexed or _is_index(grid, 0)


def _rises(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values[1:] > values[:-1]).all())


def runs_backwards(grid: Grid, column: int) -> bool:
    """Whether a time column falls and never rises. Only numbers and ISO dates have an order that is certain."""
    times = grid.columns[column]
    if times.type == pa.string() and cells.is_iso_date(grid.cell(0, column)):
        falls = grid.cell(0, column) > grid.cell(len(times) - 1, column)
        return falls and pc.all(pc.greater_equal(times[:-1], times[1:])).as_py()
    if not cells.is_number(grid.cell(0, column)):
        return False
    values = parse(times)
    return bool(values[0] > values[-1] and (values[:-1] >= values[1:]).all())


def _looks_like_clock(values: np.ndarray) -> bool:
    """Whether the numbers are evidently a counter, epoch times or dates such as 20240131."""
    if len(values) < 3 or not (_rises(values) or _rises(values[::-1])):
        return False
    low, high, steps = values.min(), values.max(), np.diff(values)
    if any(6e8 * scale < low and high < 4e9 * scale for scale in (1, 1e3, 1e6, 1e9)):
        return True
    if (values % 1 != 0).any():
        return len(values) >= 20 and low == values[0] == 0 and bool(np.allclose(steps, steps[0], atol=0))
    if low > 19000100 and high < 21000000:
        return True
    if (steps == 1).all() and len(values) >= (4 if low in (0, 1) or low > 1000 else 8):
        return True
    return len(values) >= 20 or (len(values) >= 8 and bool((steps == steps[0]).all()))


def _refuse(grid: Grid, column: int) -> InputError:
    start = ", ".join(grid.text(column, slice(3)))
    return InputError(
        f"{grid.source}: column {grid.title(column)} ({start}, ...) may be a time column or an option; "
        f"pass --time-column {quote(grid.names[column])}, or --time-column none if it is an option"
    )


def _extends_time(grid: Grid, column: int, time: list[int], all_claimed: bool) -> bool:
    """Whether a column continues `time`, the time columns before it, as `month` continues `year`."""
    name = grid.names[column]
    complete = bool(time) and len(grid.columns[time[0]].unique()) == len(grid.lines)
    if holds_labels(grid, column):
        return not complete or _holds_dates(grid, column)
    if not cells.is_time_name(name) or (time and len(name) == 1):
        return False
    values = parse(grid.columns[column])
    if complete and not _looks_like_clock(values):
        if all_claimed:
            return False
        raise InputError(
            f"{grid.source}: column {grid.title(column)} may be part of the time or an option; "
            "name the options with --columns, or the one time column with --time-column"
        )
    if len(name) == 1 and (values[1:] < values[:-1]).any():  # A letter is as likely to name an option.
        if all_claimed:
            return False
        raise _refuse(grid, column)
    return True


def find_time(grid: Grid, claimed: Collection[int], all_claimed: bool) -> tuple[list[int], list[int]]:
    """The columns that together tell the time, and any index columns beside them.

    `claimed` are the columns that the user named for another role, and `all_claimed` says that no other is an option.
    """
    if grid.bare:
        return [], []
    time: list[int] = []
    indexes: list[int] = []
    for column in range(len(grid.names)):
        if column in claimed:
            break
        if not time and _is_index(grid, column) and not _holds_dates(grid, column):
            indexes.append(column)
        elif (column == 0 and grid.indexed) or _extends_time(grid, column, time, all_claimed):
            time.append(column)
        else:
            break
    if time:
        return time, indexes
    rest = [column for column in range(len(indexes), len(grid.names)) if column not in claimed]
    for column in rest:
        name = grid.names[column]
        if (holds_labels(grid, column) and _holds_dates(grid, column)) or (
            len(name) > 1 and cells.is_time_name(name) and _rises(parse(grid.columns[column]))
        ):
            return [column], indexes
    first = len(indexes)
    if first in rest and not all_claimed and _looks_like_clock(parse(grid.columns[first])):
        raise _refuse(grid, first)
    return indexes[-1:], indexes[:-1]
