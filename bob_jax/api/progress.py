"""The progress bar."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from bob_jax.interrupts import if_interrupted

Item = TypeVar("Item")

LONG = 4
"""An input of at least this many chunks gets a progress bar, and its seeds run one at a time to limit memory."""


def watched(items: Iterable[Item], total: int, description: str | None, *, least: int = LONG) -> Iterator[Item]:
    """`items`, with a bar on a terminal or in a notebook, if there is a description and `total` is at least `least`."""
    in_a_notebook = "ipykernel" in sys.modules
    if description is None or total < least or not (in_a_notebook or sys.stderr.isatty()):
        yield from items
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import track

    # A notebook is written to as a terminal is, which needs no widgets.
    console = Console(force_terminal=True, force_jupyter=False) if in_a_notebook else Console(stderr=True)
    with if_interrupted(console.show_cursor):
        yield from track(items, escape(description), total, console=console, transient=True)
