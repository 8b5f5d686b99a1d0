"""The rows of several files, numbered end to end: their times, and their numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid, find_name, several
from bob_jax.io.layout import times
from bob_jax.io.layout.numeric import read_numbers, same_unit
from bob_jax.io.layout.roles import count_distinct
from bob_jax.io.messages import quote
from bob_jax.io.tables.columns import Choices, Part


class Written(NamedTuple):
    """The times of all files, as the user wrote them."""

    texts: np.ndarray  # [rows]
    by_file: Sequence[list[str]]
    name: str  # of the time in the first file


class Entries(NamedTuple):
    """One column of numbers of one file."""

    file: int
    column: int
    row: np.ndarray  # [entries]
    option: np.ndarray  # [entries], the place among the table's names; -1 if the option is not wanted
    value: np.ndarray  # [entries]


def locate(parts: Sequence[Part], row: int) -> tuple[Part, int]:
    """The file that holds this `row`, and the row's place in it."""
    for part in parts:
        if row < len(part.grid.lines):
            break
        row -= len(part.grid.lines)
    return part, row


def written_times(parts: Sequence[Part]) -> Written:
    """The text of each row's time."""
    by_file, names = zip(*(times.time_text(part.grid, part.time) for part in parts), strict=True)
    return Written(np.concatenate([np.array(each, object) for each in by_file]), by_file, names[0])


def end_to_end(readings: Sequence[list[np.ndarray]]) -> list[np.ndarray]:
    """Concatenate several lists of times, each given in its one or two possible readings.

    The result has one reading, or two if reading the day first and reading the month first give different times.
    """
    first, second = (np.concatenate([each[place] for each in readings]) for place in (0, -1))
    return [first] if np.array_equal(first, second, equal_nan=True) else [first, second]


def time_refusal(parts: Sequence[Part], row: int, problem: str = "is not a time") -> InputError:
    """The refusal of the time in this `row`."""
    part, row = locate(parts, row)
    text = " ".join(part.grid.cell(row, column) for column in part.time)
    return InputError(f"{part.grid.place(row, part.time[0])}: {quote(text)} {problem}")


def date_order_refusal(parts: Sequence[Part], day_first: np.ndarray, month_first: np.ndarray) -> InputError:
    """The refusal of the first time that differs between two readings."""
    problem = (
        "may have the day or the month first, and the rounds depend on it; pass --date-order dmy or --date-order mdy"
    )
    return time_refusal(parts, (day_first != month_first).argmax(), problem)


def row_labels(part: Part) -> np.ndarray:
    """Each row's labels [rows], joined by spaces. They name its option in long form, and are empty in wide form."""
    if not part.labels:
        return np.full(len(part.grid.lines), "")
    return pc.binary_join_element_wise(*(part.grid.labels(column, "option") for column in part.labels), " ").to_numpy()


def _option_labels(part: Part, truth: object) -> list[np.ndarray]:
    """Return the option's name for each column of values, and for the column of the `truth`.

    Each is an array: [rows] in long form, where every row names its option, and otherwise [1].
    """
    labels = [row_labels(part)] if part.labels else [np.array([part.name or heading]) for heading in part.headings]
    return labels + [np.array([truth])] * len(part.truth)


def _stated_currencies(grid: Grid, spare: Sequence[int]) -> dict[str, str]:
    """The currencies that have a column of their own, each with a place where it stands."""
    currencies = {}
    for column in spare:
        if re.search("(?i)currency|unit|währung", grid.names[column]):
            for row, unit in pd.Series(grid.text(column)).drop_duplicates().items():
                if re.match(cells.CURRENCY, unit):
                    currencies[unit] = grid.place(row, column)
    return currencies


def _long_form_notes(grid: Grid, part: Part, choices: Choices) -> list[str]:
    """Notes on the roles in a file in long form, of which `grid` has the rows in use."""
    named = "forecasters" if choices.truth_column else "options"
    labels = part.labels
    value = grid.title(part.values[0])
    notes = [f"In long form: the {named} are named in {grid.titles(labels)}, and valued in {value}."]
    options = count_distinct(grid, labels)
    varying = [column for column in part.spare if count_distinct(grid, [*labels, column]) > options]
    if varying:
        notes.append(f"Within an option {grid.titles(varying)} varies; if that matters, add it to --option-column.")
    return notes


def gather(
    parts: Sequence[Part], choices: Choices, decimal: str | None, *, noun: str
) -> tuple[list[Entries], tuple[str, ...], list[str]]:
    """Read the rows of the options that `choices` want. A refusal calls each option's name a `noun`.

    Returns:
        The columns of numbers; the names of the options, and then of the truth; and notes on how they were read.
    """
    source = parts[0].grid.source
    labels = [_option_labels(part, choices.truth) for part in parts]
    known = list(dict.fromkeys(name for columns in labels for each in columns for name in pd.unique(each).tolist()))
    truth = [] if choices.truth is None else [known[find_name(known, choices.truth, f"{source}: --truth", noun)]]
    picked = [known[find_name(known, each, f"{source}: --columns", noun)] for each in several(choices.columns, known)]
    names = [name for name in dict.fromkeys(picked or known) if name not in truth] + truth

    entries = []
    units: dict[str, str] = {}
    notes = [note for part in parts for note in part.notes]
    first_row = 0
    for file, part in enumerate(parts):
        options = [np.broadcast_to(pd.Index(names).get_indexer(each), part.grid.lines.shape) for each in labels[file]]
        rows = np.flatnonzero(np.any([option >= 0 for option in options], axis=0))
        if len(rows):
            wanted = part.grid.take(rows)
            columns = [*part.values, *part.truth]
            numbers = read_numbers(wanted, columns, decimal)
            units = numbers.units | units | _stated_currencies(wanted, part.spare)
            notes += numbers.notes
            if part.labels:
                notes += _long_form_notes(wanted, part, choices)
            for column, option, values in zip(columns, options, numbers.values.T, strict=True):
                entries.append(Entries(file, column, first_row + rows, option[rows], values))
        first_row += len(part.grid.lines)
    return entries, tuple(names), [*notes, *same_unit(units)]
