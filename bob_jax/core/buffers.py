"""Filling arrays on the host for compiled programs. Readers use this too, so it does not import JAX."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

_ALIGNMENT = 64


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty`, at an address from which XLA reads an argument in place. Any other it copies first."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    first = -memory.ctypes.data % _ALIGNMENT
    return memory[first : first + size].view(dtype).reshape(shape)


def padded(rows: np.ndarray, length: int) -> np.ndarray:
    """`rows`, with rows of zeros added up to `length`."""
    if len(rows) == length:
        return rows
    whole = aligned((length, *rows.shape[1:]), rows.dtype)
    whole[: len(rows)], whole[len(rows) :] = rows, 0
    return whole


def in_float64(table: np.ndarray) -> np.ndarray:
    """`table` itself if it is in float64, or else an aligned copy."""
    if table.dtype == np.float64:
        return table
    copy = aligned(table.shape, np.float64)
    copy[...] = table
    return copy


def side_by_side(fill: Callable[..., Any], *parts: Iterable[Any], cells: int) -> list[Any]:
    """`map`; on two threads if there are many `cells` in all."""
    if cells < 2**20:
        return list(map(fill, *parts))
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(fill, *parts))
