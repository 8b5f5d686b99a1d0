"""Reads one sheet of an .xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from bob_jax.errors import InputError
from bob_jax.io import cells, limits
from bob_jax.io.files.delimited import Rows, make_rows
from bob_jax.io.files.source import Source
from bob_jax.io.messages import listing, quote, reason

_FORMULA = rb"[<:]f[ >]"
_UNFINISHED = rb'fullCalcOnLoad="[1t]'  # The writer asks for all formulas to be calculated on opening.


def _text(value: object, decimal: str) -> str:
    """A cell as a CSV file would have it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        text = repr(value)
        if text[-4:-3] == ".":  # A fourth decimal keeps it from reading as a group of thousands.
            text += "0"
        return text.replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if value is None:
        return ""
    return cells.composed(str(getattr(value, "text", value)))  # An array formula has a `text`.


def _rows(source: str, sheet: Any, decimal: str, last: int | None = None) -> list[list[str]]:
    """The sheet's cells as text, down to the row `last` if that is given."""
    sheet.reset_dimensions()  # Some writers state them wrongly.
    rows = []
    count = 0
    for values in sheet.iter_rows(max_row=last, values_only=True):
        count += len(values) or 1
        limits.check(source, count, limits.MAX_WORKBOOK_CELLS, "cells in a sheet", "save it as CSV or Parquet")
        rows.append([_text(value, decimal) for value in values] or [""])
    return rows


def _show_formulas(source: str, rows: list[list[str]], sheet: Any, unfinished: bool) -> None:
    """Put each formula that was never calculated into `rows`, so that it is refused where a number is needed.

    A program that writes formulas leaves out their values or writes 0 for them, and may mark the workbook `unfinished`.
    """
    formulas = {
        (row, column): text
        for row, texts in enumerate(_rows(source, sheet, "."))
        for column, text in enumerate(texts)
        if text.startswith("=")
    }
    blanks = ("", "0") if unfinished else ("",)
    calculated = {column for row, column in formulas if rows[row][column] not in blanks}
    for (row, column), text in formulas.items():
        if column not in calculated and (unfinished or not calculated):
            rows[row][column] = text


def _named_sheet(source: str, sheets: list[Any], wanted: str | int) -> Any:
    """The sheet with this title or, failing that, with this number from 1."""
    titles = [sheet.title for sheet in sheets]
    if str(wanted) in titles:
        return sheets[titles.index(str(wanted))]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise InputError(f"{source}: --sheet {quote(wanted)} is not a sheet; the sheets are {listing(titles)}")


def _holds_numbers(source: str, sheet: Any) -> bool:
    return any(cells.is_amount(cell) for row in _rows(source, sheet, ".", last=100) for cell in row)


def _evident_sheet(source: str, sheets: list[Any], advice: str) -> Any:
    """The only visible sheet that holds numbers, or the first if none does."""
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(visible) == 1:
        return visible[0]
    tables = [sheet for sheet in visible if _holds_numbers(source, sheet)]
    if len(tables) > 1:
        names = listing([sheet.title for sheet in tables])
        raise InputError(f"{source}: several sheets hold numbers ({names}); {advice}")
    return (tables or visible)[0]


def _formula_marks(source: str, content: bytes) -> set[bytes]:
    """Return which of the patterns `_FORMULA` and `_UNFINISHED` occur in the workbook's XML.

    A workbook whose unpacked size is over the limit is refused.
    """
    marks: set[bytes] = set()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(part.file_size for part in archive.infolist())
        limits.check(source, size, limits.MAX_WORKBOOK_BYTES, "unpacked bytes", "save it as CSV or Parquet")
        for part in archive.namelist():
            if part.endswith(".xml"):
                xml = archive.read(part)
                marks |= {mark for mark in (_FORMULA, _UNFINISHED) if re.search(mark, xml)}
    return marks


def sheet_rows(source: Source, sheet: str | int | None, decimal: str, advice: str) -> Rows:
    """Return the sheet's rows as text, with `decimal` as the decimal mark in its number cells.

    `advice` is appended to the error that is raised if several sheets hold numbers and none was chosen.
    """
    import openpyxl

    name = source.name
    content = b"".join(source.chunks)
    try:
        marks = _formula_marks(name, content)
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            chosen = _evident_sheet(name, sheets, advice) if sheet is None else _named_sheet(name, sheets, sheet)
            rows = _rows(name, chosen, decimal) or [[""]]
            if _FORMULA in marks:
                written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[chosen.title]
                _show_formulas(name, rows, written, unfinished=_UNFINISHED in marks)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"{name}: not a whole .xlsx workbook ({reason(error)})") from None
    if len(sheets) > 1:
        hidden = [each.title for each in sheets if each.sheet_state != "visible" and each is not chosen]
        ending = f"; {listing(hidden)} hidden." if hidden else "."
        source.notes.append(f"Read the sheet {quote(chosen.title)}{ending}")
    return make_rows(rows, range(1, len(rows) + 1))
