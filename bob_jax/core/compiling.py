"""Spending less time on compilation, which is most of the time that a short run takes."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Value = TypeVar("Value")


def _on_cpu(**options: Any) -> dict[str, Any] | None:
    return options if jax.default_backend() == "cpu" else None


@lru_cache(maxsize=64)
def compile_once(function: Callable[..., Any], *static: int) -> Callable[..., Any]:
    """`jit` without LLVM's optimisation, for a small function that runs once. Not for use under `jit`."""
    return jax.jit(function, static_argnums=static, compiler_options=_on_cpu(xla_backend_optimization_level=0))


@lru_cache(maxsize=64)
def compile_loop(function: Callable[..., Any], *static: int, donate: bool = False) -> Callable[..., Any]:
    """`jit` at LLVM's level 1, at which a learner's loop compiles sooner and runs as fast. Not for use under `jit`.

    With `donate`, the call may overwrite its first argument.
    """
    options = _on_cpu(xla_backend_optimization_level=1)
    return jax.jit(function, static_argnums=static, donate_argnums=(0,) if donate else (), compiler_options=options)


def _in_this_precision(function: Callable[..., Value]) -> Callable[..., Value]:
    """`jax.enable_x64` holds for one thread only."""
    wide = jax.config.read("jax_enable_x64")

    def call(*arguments: Any) -> Value:
        with jax.enable_x64(wide):
            return function(*arguments)

    return call


def in_background(function: Callable[..., Value], *arguments: Any) -> Future[Value]:
    """Start `function(*arguments)` on a thread of its own. XLA compiles and runs without Python's lock."""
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
