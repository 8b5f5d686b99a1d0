"""Spending less time on compilation, which is most of the time that a short run takes."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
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
def compile_loop(function: Callable[..., Any], *static: int) -> Callable[..., Any]:
    """`jit` at LLVM's level 1, at which a learner's loop compiles sooner and runs as fast. Not for use under `jit`."""
    return jax.jit(function, static_argnums=static, compiler_options=_on_cpu(xla_backend_optimization_level=1))


@lru_cache(maxsize=64)
def compile_scalar(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a loop over a `paging.memory.Memory`. The first argument, the state, is donated.

    Fusion does nothing for scalar code, and it would undo the order of reads and writes.
    """
    return jax.jit(function, donate_argnums=0, compiler_options=_on_cpu(xla_disable_hlo_passes="fusion"))


def in_parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """`map` on a few threads. XLA compiles and runs without Python's lock."""
    wide = jax.config.read("jax_enable_x64")

    def call(item: Item) -> Value:
        with jax.enable_x64(wide):
            return function(item)

    pool = ThreadPoolExecutor(min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 2, 4))
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
