"""Turns a grid's cells into numbers."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError, NoNumber
from bob_jax.io import cells
from bob_jax.io.grid import Grid
from bob_jax.io.messages import counted, quote

_SAME_CURRENCY = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥"}


class Numbers(NamedTuple):
    """Some columns of a grid, as numbers."""

    values: np.ndarray  # [rows, columns] finite, or NaN where a cell is empty
    units: dict[str, str]  # each unit that was written, with the place of its first use
    notes: tuple[str, ...]


def parse(column: pa.ChunkedArray, decimal: str = ".") -> np.ndarray:
    """The column as float64, with NaN wherever a cell is no plain number."""
    if pa.types.is_nested(column.type):
        return np.full(len(column), np.nan)
    if column.type != pa.string():
        return column.cast(pa.float64(), safe=False).to_numpy()
    if decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.float64()).to_numpy()
    text = pc.if_else(pc.match_substring_regex(column, cells.number_pattern(decimal)), column, "nan")
    text = pc.replace_substring(text, "−", "-")
    text = pc.replace_substring_regex(text, f"[^-+0-9eEna{decimal}]", "")  # the separators of thousands
    return pc.replace_substring(text, decimal, ".").cast(pa.float64()).to_numpy()


def _concatenated(*texts: pa.ChunkedArray | str) -> pa.ChunkedArray:
    return pc.binary_join_element_wise(*texts, "")


def _without_units(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """Return the cells without their units, and the unit of each cell.

    For example, `($1,200)` becomes `-1,200` with the unit `$`, and `true` becomes `1`.
    """
    matches = pc.extract_regex(text, cells.AMOUNT)
    part = {field.name: column for field, column in zip(matches.type, matches.flatten(), strict=True)}
    units = _concatenated(part["before"], part["after"]).fill_null("")

    dash_means = pc.if_else(pc.equal(part["before"], ""), "-", "0")  # Beside a currency it is an accountant's zero.
    digits = pc.if_else(pc.equal(part["digits"], "-"), dash_means, part["digits"])
    signs = _concatenated(part["outer"], part["inner"], part["close"], part["end"])
    is_negative = pc.is_in(signs, pa.array(["-", "−", "()"]))
    is_positive = pc.is_in(signs, pa.array(["", "+"]))
    amounts = pc.if_else(is_positive, digits, text)
    amounts = pc.if_else(is_negative, _concatenated("-", digits), amounts)

    which_flag = pc.index_in(pc.utf8_lower(text), pa.array(list(cells.FLAGS)))
    flags = pa.array(map(str, cells.FLAGS.values())).take(which_flag)
    return pc.coalesce(flags, amounts, text), units


def _matches(text: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy()


def _find_decimal(grid: Grid, texts: dict[int, pa.ChunkedArray]) -> str:
    """Return the decimal mark, a point or a comma, with which more cells of these columns can be read.

    Cells such as `1,234` and `1.234` can be read with either mark, so they decide nothing.
    """
    doubtful_marks = ",." if grid.delimiter == ";" else ","  # Semicolons suggest a locale that groups with points.
    doubt = None  # the row and column of a cell whose value depends on the mark
    for rows in (slice(0, 200), slice(200, None)):
        lead_of_point = 0
        decided = False
        for column, whole in texts.items():
            text = whole[rows]
            if not any(pc.any(pc.match_substring(text, mark)).as_py() for mark in ".,"):
                continue
            fits_point = _matches(text, cells.number_pattern("."))
            fits_comma = _matches(text, cells.number_pattern(","))
            lead_of_point += int(fits_point.sum()) - int(fits_comma.sum())
            decided |= bool((fits_point != fits_comma).any())
            either = fits_point & fits_comma & _matches(text, f"[{doubtful_marks}]")
            if doubt is None and either.any():
                doubt = (rows.start + int(either.argmax()), column)
        if decided:
            return "." if lead_of_point >= 0 else ","
    if doubt and not re.match(r"[-(]?[$£¥]\(?\d+,", grid.cell(*doubt)):  # Those who write `$1,200` group with commas.
        raise InputError(
            f"{grid.place(*doubt)}: {quote(grid.cell(*doubt))} may hold a decimal mark or a thousands separator; "
            "pass --decimal . or --decimal ,"
        )
    return "."


def check_decimal(source: str, decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"{source}: --decimal must be . or , and not {quote(decimal)}")


def empty_cell(grid: Grid, row: int, column: int) -> str:
    """Return the start of the error message for a cell that has no value."""
    text = grid.cell(row, column)
    return f"{grid.place(row, column)}: " + (f"{quote(text)} is not a number" if text else "the cell is empty")


def _refusal(grid: Grid, row: int, column: int, value: float, decimal: str) -> InputError:
    """The refusal of a cell that is neither empty nor a finite number, and was read as `value`."""
    text = grid.cell(row, column)
    other = "," if decimal == "." else "."
    refusal = InputError
    if text.startswith("="):
        problem = "is a formula that was never calculated; open the file in a spreadsheet, and save it again"
    elif math.isinf(value) or text.lower().lstrip("+-") in ("inf", "infinity"):
        problem = "is not finite"
    elif cells.is_clock(text):
        problem = "is a duration or a time of day; write it as a number, or leave the column out with --columns"
    elif not math.isnan(parse(pa.chunked_array([[text]]), other)[0]):
        problem = f"is not a number with the decimal mark '{decimal}'; mend it or pass --decimal {other}"
    else:
        advice = cells.second_table_advice([grid.cell(row, each) for each in range(len(grid.names))])
        problem = f"is not a number{advice}"
        refusal = InputError if advice else NoNumber
    return refusal(f"{grid.place(row, column)}: {quote(text)} {problem}")


def same_unit(units: dict[str, str]) -> tuple[str, ...]:
    """Refuse amounts in different units, and return a note on the unit that they share.

    A number without a unit is compatible with any currency.
    """
    if any(re.match(cells.CURRENCY, unit) for unit in units):
        units = {unit: place for unit, place in units.items() if unit}
    first, *others = units or [""]
    for other in others:
        if _SAME_CURRENCY.get(other, other) != _SAME_CURRENCY.get(first, first):
            here = quote(other) if other else "no unit"
            there = quote(first) if first else "no unit"
            raise InputError(f"{units[other]}: an amount in {here}, but {units[first]} is in {there}; use one unit")
    return (f"Amounts are in {first}.",) if first else ()


def _plain_numbers(column: pa.ChunkedArray) -> np.ndarray | None:
    """The column as float64, if it can be read as it stands."""
    try:
        return column.cast(pa.float64()).to_numpy() if column.type == pa.string() else parse(column)
    except pa.ArrowInvalid:
        return None


def _column_units(grid: Grid, column: int, numbers: np.ndarray, written: pa.ChunkedArray | None) -> dict[str, str]:
    """Return the units in a column's cells and heading, each with the place where it first occurs.

    `written` holds the unit of each cell, or is None if the column has only plain numbers.
    """
    units = {}
    if written is None:
        units[""] = grid.place(0, column)
    else:
        rows = np.flatnonzero(np.isfinite(numbers) & (numbers != 0))  # Zero is the same in any unit.
        used = written.take(rows)
        for unit in used.unique().to_pylist():
            units[unit] = grid.place(rows[pc.index(used, unit).as_py()], column)
    heading = f"{grid.names[column]} ({grid.units[column] if grid.units else ''})"
    if currency := re.search(rf"[(\[]({cells.CURRENCY})[/)\] ]", heading):
        units.setdefault(currency[1], f"{grid.source}, column {grid.title(column)}")
    return units


def _codes(missing: object) -> list[str]:
    """The codes that `--missing` names, as text."""
    given = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    return [str(code).strip().replace("−", "-") for code in given if code is not None]


def missing_numbers(missing: object) -> list[float]:
    """The numbers among the codes of `--missing`, also as float32 would have stored them."""
    numbers = [
        float(code.replace(",", "."))
        for code in _codes(missing)
        if re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", code)
    ]
    with np.errstate(over="ignore"):
        return numbers + [float(np.float32(number)) for number in numbers]


def with_codes(grid: Grid, missing: object) -> Grid:
    """Return `grid` with the codes of `--missing` marked as missing values.

    Codes that are words are blanked in every column of text. Numeric codes are only recorded in `Grid.codes`, so that
    they apply just to the columns that are later read as values.
    """
    words = [code for code in _codes(missing) if code != "none" and not missing_numbers(code)]
    columns = tuple(
        pc.if_else(pc.is_in(held, pa.array(words)), "", held) if words and held.type == pa.string() else held
        for held in grid.columns
    )
    return replace(grid, columns=columns, codes=tuple(missing_numbers(missing)))


def read_numbers(grid: Grid, columns: Sequence[int], decimal: str | None) -> Numbers:
    """Read `columns`, and refuse any cell that is neither empty nor a finite number."""
    values = np.empty((len(columns), len(grid.lines)))
    texts = {}  # each column of text, without units
    cell_units = {}  # for each column that is not all plain numbers
    for numbers, column in zip(values, columns, strict=True):
        held = grid.columns[column]
        plain = _plain_numbers(held)
        if plain is None:
            held, cell_units[column] = _without_units(held)
        else:
            numbers[:] = plain
        if held.type == pa.string():
            texts[column] = held

    notes = []
    if not decimal:
        may_be_comma = bool(cell_units) or grid.delimiter == ";"
        decimal = _find_decimal(grid, texts) if may_be_comma else "."
        if decimal == ",":
            notes.append("Read the comma as the decimal mark.")

    faults = []  # the row, column and value of each column's first cell that is neither empty nor finite
    units: dict[str, str] = {}
    for numbers, column in zip(values, columns, strict=True):
        if column in cell_units or (column in texts and decimal != "."):
            numbers[:] = parse(texts[column], decimal)
        if not np.isfinite(numbers).all():
            rows = np.flatnonzero(~np.isfinite(numbers) & ~grid.missing(column))
            faults += [(row, column, numbers[row]) for row in rows[:1].tolist()]
        for unit, place in _column_units(grid, column, numbers, cell_units.get(column)).items():
            units.setdefault(unit, place)
    if faults:
        raise _refusal(grid, *min(faults), decimal)
    if grid.codes and (is_code := np.isin(values, grid.codes)).any():
        values[is_code] = np.nan
        notes.append(f"Read {counted(int(is_code.sum()), 'cell')} with a code of --missing as empty.")
    return Numbers(values=values.T, units=units, notes=tuple(notes))
