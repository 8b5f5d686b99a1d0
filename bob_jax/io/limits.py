"""Limits on the size of input. Each lies well above real use and stops a mistake before it fills the memory."""

from bob_jax.errors import InputError

MAX_BYTES = 2**32  # of one file, decompressed
MAX_WORKBOOK_BYTES = 2**30  # of all the parts of an .xlsx file, unpacked
MAX_LINE_LENGTH = 2**22  # characters
MAX_LINES = 250_000_000  # blank ones included
MAX_COLUMNS = 100_000
MAX_CELLS = 200_000_000  # rows × columns
MAX_WORKBOOK_CELLS = 20_000_000  # rows × columns, empty ones included
MAX_BLOCKS = 1_000_000  # that one request with a size, or one line of an ARC trace, touches
MAX_REQUESTS = 200_000_000


def check(place: str, count: int, limit: int, what: str, advice: str = "") -> None:
    """Refuse a `count` of `what` above `limit`."""
    if count > limit:
        raise InputError(f"{place}: over the limit of {limit:,} {what}" + (f"; {advice}" if advice else ""))


def check_shape(place: str, rows: int, columns: int) -> None:
    """Refuse a table that is too wide or too large."""
    check(place, columns, MAX_COLUMNS, "columns")
    check(place, rows * columns, MAX_CELLS, "cells (rows × columns)")
