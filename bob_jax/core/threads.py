"""Work on other threads. XLA and NumPy compute without Python's lock."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Value = TypeVar("Value")


def _in_this_precision(function: Callable[..., Value]) -> Callable[..., Value]:
    """`jax.enable_x64` holds for one thread only."""
    wide = jax.config.read("jax_enable_x64")

    def call(*arguments: Any) -> Value:
        with jax.enable_x64(wide):
            return function(*arguments)

    return call


def in_background(function: Callable[..., Value], *arguments: Any) -> Future[Value]:
    """Start `function(*arguments)` on a thread of its own."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_in_this_precision(function), *arguments)
    pool.shutdown(wait=False)
    return future


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """`items`, each made in the background while the one before is in use. The first is started at once."""

    def rest(coming: Future[Any]) -> Iterator[Item]:
        while (item := coming.result()) is not None:
            coming = in_background(next, items, None)
            yield item

    return rest(in_background(next, items, None))


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`map` on a few threads."""
    pool = ThreadPoolExecutor(min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 2, 4))
    try:
        return list(pool.map(_in_this_precision(function), items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
