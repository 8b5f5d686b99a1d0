"""The best fixed cache in every window of a trace."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla.loops import each_round
from bob_jax._xla.programs import jit_loop
from bob_jax._xla.tracing import under_transformation
from bob_jax.core.numerics import padded
from bob_jax.paging.memory import Cells, Memory, with_spares
from bob_jax.paging.problem import CHUNK, Shape, power_of_two


def _slide(pages: Array, length: Array, count: Array | None, size: Array, *, num_pages: int) -> Array:
    """Count, in each sliding window, the requests for the window's k most frequent pages.

    The count is computed as Σ_c min(k, number of pages used c times or more).

    Entry t is for the window of `length` that ends at request t. If a `count` is given, later `pages` are padding.
    """

    def step(state: Cells, page: Array) -> tuple[Cells, Array]:
        memory = Memory(state)
        with memory.when(memory["time"] >= length):
            leaving = pages[memory["time"] - length]
            uses = memory["uses", leaving]
            memory["served"] -= jnp.int32(memory["at_least", uses] <= size)
            memory["at_least", uses] -= 1
            memory["uses", leaving] -= 1
        memory["uses", page] += 1
        uses = memory["uses", page]
        memory["at_least", uses] += 1
        memory["served"] += jnp.int32(memory["at_least", uses] <= size)
        memory["time"] += 1
        return memory.state, memory["served"]

    empty = {
        "uses": jnp.zeros(num_pages, jnp.int32),  # of each page, in the window
        "at_least": jnp.zeros(len(pages) + 1, jnp.int32),  # for each c, the pages used c times or more
        "served": 0,
        "time": 0,
    }
    _, served = each_round(step, with_spares(empty), pages, count, in_turn=True)
    return served


def _served_when_traced(requests: Any, shape: Shape, lengths: np.ndarray) -> Array:
    """`_slide` for all `lengths`, in one loop."""
    slide = partial(_slide, jnp.asarray(requests), count=None, size=jnp.int32(shape.size), num_pages=shape.pages)
    return jax.lax.map(slide, lengths)


def _served_on_the_host(requests: Any, shape: Shape, lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Run `_slide` for one length at a time. Traces of similar length are padded to share a compiled program."""
    pages = jax.device_put(padded(requests, power_of_two(max(len(requests), CHUNK))))
    count = np.int32(len(requests))
    size = np.int32(shape.size)
    slide = jit_loop(_slide)
    return (np.asarray(slide(pages, length, count, size, num_pages=shape.pages)) for length in lengths)


def best_fixed_by_prefix(requests: Array, shape: Shape) -> Array:
    """The cost of the best fixed cache, as `best_fixed` defines it, on each prefix of the requests [T]."""
    rounds = len(requests)
    (served,) = _served_when_traced(requests, shape, np.array([rounds], np.int32))
    return 2 * (jnp.arange(1, rounds + 1, dtype=jnp.int32) - served)


def best_fixed_by_window(requests: Any, shape: Shape, lengths: Sequence[int]) -> Iterator[Any]:
    """For each length, `best_fixed` in every window of that many requests [T − length + 1], in O(T).

    Each is worked out when it is asked for, so that a long trace need not keep them all.
    """
    rounds = len(requests)
    serve = _served_when_traced if under_transformation(requests, shape.size) else _served_on_the_host
    served: Any = serve(requests, shape, np.array(lengths, np.int32))
    return (2 * (int(length) - row[length - 1 : rounds]) for length, row in zip(lengths, served, strict=True))
