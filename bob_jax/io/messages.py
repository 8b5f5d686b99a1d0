"""A user's text inside a one-line message."""

import os
from collections.abc import Sequence

FilePath = str | os.PathLike[str]

TURNED = "The rows run newest first, and were turned round."
HELD = "Each round holds the values in force at its start"


def label(path: FilePath) -> str:
    """The path as the user typed it, quoted only if it would not print on one line."""
    text = os.fspath(path)
    return text if text and text.isprintable() else repr(text)


def quote(value: object) -> str:
    """A cell or a name in quotes, cut short if it is long."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Sequence[object], most: int = 8) -> str:
    """The first few of `names`."""
    return ", ".join(map(quote, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def reason(error: BaseException) -> str:
    """The first line of another library's error."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:120]
