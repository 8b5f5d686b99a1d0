"""Turns a grid's cells into finite numbers."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.grid import Grid
from bob_jax.io.messages import counted, quote


def parse(column: pa.ChunkedArray, decimal: str = ".") -> np.ndarray:
    """The column as float64, with NaN wherever a cell is no number."""
    if column.type != pa.string():
        return column.cast(pa.float64(), safe=False).to_numpy()
    if decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.float64()).to_numpy()
    text = pc.if_else(pc.match_substring_regex(column, cells.number_pattern(decimal)), column, "nan")
    text = pc.replace_substring_regex(pc.replace_substring(text, "−", "-"), f"[^-+0-9eEna{decimal}]", "")
    return pc.replace_substring(text, decimal, ".").cast(pa.float64()).to_numpy()


def _find_decimal(grid: Grid, columns: Sequence[int]) -> str:
    """The mark that more cells need. `1,234` needs neither, and neither does `1.234`."""
    texts = [column for column in columns if grid.columns[column].type == pa.string()]
    doubtful = ",." if grid.delimiter == ";" else ","  # Semicolons suggest a locale that groups with points.
    doubt = None
    for rows in (slice(200), slice(200, None)):
        lead, decided = 0, False
        for column in texts:
            text = grid.columns[column][rows]
            if not any(pc.any(pc.match_substring(text, mark)).as_py() for mark in ".,"):
                continue
            point, comma = (pc.match_substring_regex(text, cells.number_pattern(mark)).to_numpy() for mark in ".,")
            lead += int(point.sum()) - int(comma.sum())
            decided |= bool((point != comma).any())
            either = point & comma & pc.match_substring_regex(text, f"[{doubtful}]").to_numpy()
            if doubt is None and either.any():
                doubt = int(either.argmax()) + (rows.start or 0), column
        if decided:
            return "." if lead >= 0 else ","
    if doubt:
        raise InputError(
            f"{grid.place(*doubt)}: {quote(grid.cell(*doubt))} may hold a decimal mark or a thousands separator; "
            "pass --decimal . or --decimal ,"
        )
    return "."


def check_decimal(source: str, decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"{source}: --decimal must be . or , and not {quote(decimal)}")


def _refuse(grid: Grid, row: int, column: int, value: float, decimal: str, advice: str) -> InputError:
    text = grid.cell(row, column)
    other = "," if decimal == "." else "."
    if cells.is_missing(text):
        problem = (f"{quote(text)} is not a number" if text else "the cell is empty") + advice
    elif math.isinf(value) or text.lower().lstrip("+-") in ("inf", "infinity"):
        problem = f"{quote(text)} is not finite"
    elif not math.isnan(parse(pa.chunked_array([[text]]), other)[0]):
        problem = f"{quote(text)} is not a number with the decimal mark '{decimal}'; mend it or pass --decimal {other}"
    else:
        problem = f"{quote(text)} is not a number"
    return InputError(f"{grid.place(row, column)}: {problem}")


def _fill_value(source: str, fill: str | float) -> float:
    with contextlib.suppress(TypeError, ValueError):
        if math.isfinite(float(fill)):
            return float(fill)
    raise InputError(f"{source}: --fill must be `previous` or a finite number, not {quote(fill)}")


def read_numbers(
    grid: Grid, columns: Sequence[int], decimal: str | None, fill: str | float | None = None, advice: str = ""
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The columns as a [rows, columns] array, and notes. `advice` ends the refusal of a missing value."""
    constant = None if fill is None or fill == "previous" else _fill_value(grid.source, fill)
    notes = []
    given, decimal = decimal, decimal or _find_decimal(grid, columns)
    if decimal == "," and not given:
        notes.append("Read the comma as the decimal mark.")
    values, filled, faults = np.empty((len(columns), len(grid.lines))), 0, []
    for numbers, column in zip(values, columns, strict=True):
        numbers[:] = parse(grid.columns[column], decimal)
        bad = ~np.isfinite(numbers)
        if fill is not None and bad.any():
            text = pc.utf8_lower(grid.columns[column].cast(pa.string()).fill_null(""))
            missing = pc.is_in(text, pa.array(sorted(cells.MISSING))).to_numpy()
            if constant is None:
                latest = np.maximum.accumulate(np.where(missing, 0, np.arange(len(missing))))
                numbers[:] = numbers[latest]
                advice = ", and --fill previous has no earlier value to use; fill with a number"
            else:
                numbers[missing] = constant
            bad, filled = ~np.isfinite(numbers), filled + int(missing.sum())
        if bad.any():
            faults.append((int(bad.argmax()), column, numbers[bad.argmax()]))
    if faults:
        raise _refuse(grid, *min(faults), decimal, advice)
    if filled:
        how = "the previous value" if constant is None else f"{constant:g}"
        notes.append(f"Filled {counted(filled, 'empty cell')} with {how}.")
    return np.ascontiguousarray(values.T), tuple(notes)
