"""What a cache could have done in hindsight."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.chunks import each_request, pad
from bob_jax.core.compiling import compile_scalar
from bob_jax.paging.memory import Cells, Memory, cells
from bob_jax.paging.policy import HIT, as_requests, power_of_two, simulate
from bob_jax.paging.rules import Predictions


def next_uses(requests: np.ndarray) -> np.ndarray:
    """When each request's page is next requested; the length of the trace if never."""
    order = np.argsort(requests, kind="stable").astype(np.int32)
    following = np.full(len(requests), len(requests), np.int32)
    again = requests[order[1:]] == requests[order[:-1]]
    following[order[:-1][again]] = order[1:][again]
    return following


def offline_optimum(requests: ArrayLike, cache_size: int) -> int:
    """The misses of Belady's rule, which evicts the page that returns last: the fewest possible.

    >>> offline_optimum([0, 1, 2, 0, 1, 2], cache_size=2)
    4
    """
    pages, _ = as_requests(requests, cache_size)
    return int((simulate(Predictions(next_uses(pages)), pages, cache_size) != HIT).sum())


def best_fixed(requests: ArrayLike, cache_size: int) -> int:
    """The best fixed cache as the paper charges it: free to fill, and 2 for each request outside it."""
    pages, shape = as_requests(requests, cache_size)
    return 2 * int(np.sort(np.bincount(pages))[: -shape.size].sum())


def _slide(state: Cells, pages: Array, count: Array, length: Array, size: Array) -> tuple[Cells, Array]:
    """The requests that the k most frequent pages serve in each window, as Σ_c min(k, pages used c times or more)."""

    def step(state: Cells, t: Array, page: Array) -> tuple[Cells, Array]:
        memory = Memory(state)
        with memory.when(t >= length):
            leaving = pages[t - length]
            uses = memory["uses", leaving]
            memory["served"] -= memory["at_least", uses] <= size
            memory["at_least", uses] -= 1
            memory["uses", leaving] -= 1
        memory["uses", page] += 1
        uses = memory["uses", page]
        memory["at_least", uses] += 1
        memory["served"] += memory["at_least", uses] <= size
        return memory.state, memory["served"]

    return each_request(step, state, count, pages)


def best_fixed_by_window(requests: ArrayLike, cache_size: int, lengths: Sequence[int]) -> list[np.ndarray]:
    """For each length, `best_fixed` in every window of that many requests [T − length + 1], in O(T)."""
    pages, shape = as_requests(requests, cache_size)
    padded, found = jnp.asarray(pad(pages, power_of_two(max(len(pages), shape.chunk)))), []
    for length in lengths:
        state = {"uses": cells(shape.pages), "at_least": cells(len(padded) + 1), "served": jnp.int32(0)}
        _, served = compile_scalar(_slide)(state, padded, *map(np.int32, (len(pages), length, shape.size)))
        found.append(2 * (length - np.asarray(served)[length - 1 : len(pages)]))
    return found
