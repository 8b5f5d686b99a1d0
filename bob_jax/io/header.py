"""Finds a table's header among its first rows."""

from collections import Counter
from collections.abc import Sequence

from bob_jax.errors import InputError
from bob_jax.io import cells
from bob_jax.io.messages import listing

Head = Sequence[Sequence[str]]  # the first rows that are not blank, without the empty cells at their ends


def count_titles(head: Head) -> int:
    """The number of leading rows that are narrower than the table."""
    widths = Counter(map(len, head[len(head) // 2 :]))
    width = max(widths, key=lambda width: (widths[width], width))
    for row in head:
        if len(row) >= width or (len(row) > 1 and all(cells.is_value(cell) or not cell for cell in row)):
            width = min(width, len(row))  # A row of values is no title, however short.
            break
    return next(index for index, row in enumerate(head) if len(row) >= width)


def _holds_values(body: Head, column: int) -> bool:
    filled = [row[column] for row in body if column < len(row) and not cells.is_missing(row[column])]
    return 2 * sum(map(cells.is_value, filled)) >= max(len(filled), 1)


def _numbers_may_be_names(first: Sequence[str], body: Head) -> bool:
    """Whether a row of numbers reads like 0, 1, 2, or like years or ids above measurements."""
    if len(first) < 2 or len(set(first)) < len(first) or not all(map(str.isdecimal, first)):
        return False
    start = int(first[0][:5])
    counts_up = list(first) == [str(start + step) for step in range(len(first))]
    if counts_up and (1900 <= start <= 2100 or (start == 0 and len(first) > 2)):
        return True
    return bool(body) and not any(cell.lstrip("-").isdigit() for row in body for cell in row)


def _is_header(first: Sequence[str], body: Head) -> bool | None:
    """Whether `first` names the columns of `body`, or None if it could be either."""
    body = body[:10]
    if not body:
        return not all(map(cells.is_value, first))
    if cells.is_time_name(first[0]) or (not first[0] and list(first[1:]) == list(map(str, range(len(first) - 1)))):
        return True
    above_values = [cell for column, cell in enumerate(first) if _holds_values(body, column)]
    names = [cell for cell in above_values if not cells.is_value(cell) and not cells.is_missing(cell)]
    numbers = [cell for cell in above_values if cells.is_value(cell)]
    if not above_values:
        return None
    if not numbers:
        return True
    if not names:
        return None if _numbers_may_be_names(numbers, body) else False
    if first[0] in names and cells.is_date(body[0][0]):
        return True
    return True if len(names) > len(numbers) else None


def find_header(name: str, head: Head, lines: Sequence[int], unit: str) -> int:
    """The header's line number, or 0 if the file begins with data."""
    titles = count_titles(head)
    first, line = head[titles], lines[titles]
    verdict = _is_header(first, head[titles + 1 :])
    if titles and not verdict:
        raise InputError(
            f"{name}, {unit} {line}: {len(first)} cells, but {unit} {lines[titles - 1]} has {len(head[titles - 1])}, "
            f"so the header is unclear; pass --header with its {unit} number, or check --delimiter and --decimal"
        )
    if verdict is None:
        raise InputError(
            f"{name}, {unit} {line}: cannot tell whether {listing(first)} is a header; "
            f"pass --header {line} if it is, or --header 0 if it is data"
        )
    return line if verdict else 0
