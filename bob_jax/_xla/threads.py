"""Work on other threads, with the caller's settings of JAX. XLA and NumPy compute without Python's lock.

The results are those of the code without threads: `in_background` stands for a call, `one_ahead` for an iterator, and
`in_parallel` for `map`.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from bob_jax._xla.versions import enable_x64

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_THREADS = 4
_SETTINGS = (
    "debug_infs",
    "debug_key_reuse",
    "debug_nans",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "disable_jit",
    "log_compiles",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)
"""The JAX settings that are copied to worker threads.

A block such as `with jax.default_device(...)` changes a setting for its own thread only.
"""

_BLOCKS = {name: getattr(jax, name) for name in _SETTINGS} | {"enable_x64": enable_x64}


class _Threads(ThreadPoolExecutor):
    """A pool whose jobs run under the settings that held where it was made."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._settings = {block: getattr(jax.config, f"jax_{name}") for name, block in _BLOCKS.items()}

    def submit(self, function: Callable[..., Value], /, *arguments: Any) -> Future[Value]:  # type: ignore[override]
        def job() -> Value:
            with contextlib.ExitStack() as settings:
                for block, value in self._settings.items():
                    settings.enter_context(block(value))
                return function(*arguments)

        return super().submit(job)


def in_background(function: Callable[..., Value], *arguments: Any) -> Future[Value]:
    """Start `function(*arguments)` on a thread of its own."""
    return _Threads(1).submit(function, *arguments)


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """`items`, each made in the background while the one before is in use. The first is started at once."""
    thread = _Threads(1)

    def rest(coming: Future[Any]) -> Iterator[Item]:
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item

    return rest(thread.submit(next, items, None))


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Apply `function` to each of `items` in parallel, with one thread for each core, up to `_MOST_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = _Threads(min(cores, _MOST_THREADS))
    try:
        return list(threads.map(function, items))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
