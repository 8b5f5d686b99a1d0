"""The command line: arguments in, report out."""

import contextlib
import gc
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import NoReturn

from bob_jax.cli.arguments import build_parser
from bob_jax.errors import InputError
from bob_jax.interrupts import INTERRUPTED, exit_on_interrupt

_NO_MEMORY = (
    "(?i)RESOURCE_EXHAUSTED|out of memory|allocate memory|bad_alloc|start new thread|launch worker thread|failed to map"
)
"""How XLA, Arrow, the loader and Python's threads say it."""


def _load() -> Callable[[Namespace], None]:
    """JAX loads here, so that --help is quick. Collecting garbage among the imports would cost half a second."""
    gc.disable()
    from bob_jax.cli.commands import execute

    gc.freeze()
    gc.enable()
    return execute


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, or 2 after one line about bad input."""
    try:
        arguments = build_parser().parse_args(argv)
        _load()(arguments)
    except InputError as error:
        print(f"bob-jax: error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if not isinstance(error, MemoryError) and not re.search(_NO_MEMORY, str(error)):
            raise
        print("bob-jax: error: out of memory; try a part of the input, or fewer algorithms", file=sys.stderr)
        return 2
    return 0


def command() -> NoReturn:
    """`main` as a whole process. All files are closed by its end, so it need not wait for Python to take JAX apart."""
    exit_on_interrupt()
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own reserves 1 GB of a `ulimit -v`.
    status = main()
    for output in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, AttributeError):
            output.flush()
    os._exit(status)
