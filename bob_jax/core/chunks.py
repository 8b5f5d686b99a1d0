"""Loops over a fixed-size buffer of requests, so that every length shares one compiled program."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Loop = TypeVar("Loop")


def pad(values: np.ndarray, length: int) -> np.ndarray:
    """`values` as int32, with rows of zeros added up to `length`."""
    padded = np.zeros((length, *values.shape[1:]), np.int32)
    padded[: len(values)] = values
    return padded


def each_request(
    step: Callable[..., tuple[Loop, Array]], state: Loop, count: Array, *columns: Array
) -> tuple[Loop, Array]:
    """Scan `step(state, t, *values)`, which gives the next state and an integer, over the first `count` rows."""

    def turn(t: Array, both: tuple[Loop, Array]) -> tuple[Loop, Array]:
        row = (lax.dynamic_index_in_dim(column, t, keepdims=False, allow_negative_indices=False) for column in columns)
        state, value = step(both[0], t, *row)
        return state, lax.dynamic_update_index_in_dim(both[1], jnp.int32(value), t, 0, allow_negative_indices=False)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), turn, (state, jnp.zeros(len(columns[0]), jnp.int32)))
