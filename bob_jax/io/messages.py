"""Helpers for one-line error messages and notes, including how they quote the user's own text."""

import os
import re
from collections.abc import Iterable, Sequence
from enum import Enum, auto

from bob_jax.errors import worded

FilePath = str | os.PathLike[str]


class NoteKind(Enum):
    """The notes that later steps act on."""

    ROWS_TURNED = auto()  # The rows ran newest first.
    VALUES_HELD = auto()  # The values were put on a regular grid of times.
    OUT_OF_ORDER = auto()  # Some time goes back, and the rows were left so.
    ABSENT_CELLS = auto()  # Empty cells stand for absent options.
    UNUSED_FOLDS = auto()  # A column seems to number folds, and was given no role.
    UNEVEN_ROWS = auto()  # A trace's rows differ in width.


class Note(str):
    """A sentence for the report, with a `kind` that code can ask for. No code reads a note's words."""

    kind: NoteKind

    def __new__(cls, text: str, kind: NoteKind) -> "Note":
        note = super().__new__(cls, text)
        note.kind = kind
        return note

    def __reduce__(self) -> tuple[type, tuple[str, NoteKind]]:
        return Note, (str(self), self.kind)


TURNED = Note("The rows run newest first, and were turned round.", NoteKind.ROWS_TURNED)


def as_shown(notes: Iterable[str]) -> tuple[str, ...]:
    """Return `notes` without duplicates, each reworded by `errors.worded` for the interface that is in use."""
    shown = (Note(worded(note), note.kind) if isinstance(note, Note) else worded(note) for note in notes)
    return tuple(dict.fromkeys(shown))


def notes_of_kind(notes: Iterable[str], kind: NoteKind) -> list[str]:
    """Those of `notes` that are of this `kind`."""
    return [note for note in notes if isinstance(note, Note) and note.kind is kind]


def without_notes(notes: Iterable[str], kind: NoteKind) -> tuple[str, ...]:
    """`notes`, less those of this `kind`."""
    return tuple(note for note in notes if not notes_of_kind([note], kind))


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
    """`1 row`, or `2,000 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def capacity_refusal(size: object) -> str | None:
    """Why a cache cannot have this `size`, if it is an amount of memory such as 1GB."""
    if not re.fullmatch(r"(?i)[\d.,]+ ?([kmgtp]i?b?|b|([a-z]{4})?bytes?)", str(size).strip()):
        return None
    return (
        f"every page has unit size, so a cache is measured in pages and not in bytes like {quote(size)}; "
        "give a number of pages, or a share of the distinct pages such as 10%"
    )


def reason(error: BaseException) -> str:
    """The first line of another library's error."""
    text = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
    return text.splitlines()[0][:120]
