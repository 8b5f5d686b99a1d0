"""Reads one sheet of an .xlsx workbook."""

import datetime
import io
import warnings
import zipfile
from typing import Any

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.delimited import Rows, make_rows
from bob_jax.io.messages import listing, quote, reason
from bob_jax.io.source import composed


def _text(value: object, decimal: str) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        text = repr(value)
        if text[-4:-3] == ".":  # A fourth decimal keeps it from reading as a group of thousands.
            text += "0"
        return text.replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else composed(str(value))


def _rows(source: str, sheet: Any, decimal: str, last: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # Some writers state them wrongly.
    rows, count = [], 0
    for values in sheet.iter_rows(max_row=last, values_only=True):
        count += len(values) or 1
        limits.check(source, count, limits.MAX_WORKBOOK_CELLS, "cells in a sheet", "save it as CSV or Parquet")
        rows.append([_text(value, decimal) for value in values] or [""])
    return rows


def _choose(source: str, sheets: list[Any], wanted: str | int | None, advice: str) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        tables = [
            sheet
            for sheet in sheets
            if len(sheets) > 1 and any(cells.is_number(cell) for row in _rows(source, sheet, ".", 100) for cell in row)
        ]
        if len(tables) > 1:
            names = listing([sheet.title for sheet in tables])
            raise InputError(f"{source}: several sheets hold numbers ({names}); {advice}")
        return (tables or sheets)[0]
    if str(wanted) in titles:
        return sheets[titles.index(str(wanted))]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise InputError(f"{source}: --sheet {quote(wanted)} is not a sheet; the sheets are {listing(titles)}")


def sheet_rows(
    source: str, content: bytes, sheet: str | int | None, decimal: str, advice: str
) -> tuple[Rows, tuple[str, ...]]:
    """The sheet's rows as text, with `decimal` as the mark in its number cells, and notes.

    `advice` ends the refusal of a workbook with several tables.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(part.file_size for part in archive.infolist())
        limits.check(source, size, limits.MAX_WORKBOOK_BYTES, "unpacked bytes", "save it as CSV or Parquet")
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            chosen = _choose(source, sheets, sheet, advice)
            rows = _rows(source, chosen, decimal) or [[""]]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{source}: not a whole .xlsx workbook ({reason(error)})") from None
    notes = (f"Read the sheet {quote(chosen.title)}.",) if len(sheets) > 1 else ()
    return make_rows(rows, range(1, len(rows) + 1)), notes
