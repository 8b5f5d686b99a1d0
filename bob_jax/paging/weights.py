"""Algorithm 7: multiplicative weights over all caches, followed lazily."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.core.chunks import each_request, pad
from bob_jax.core.module import static
from bob_jax.core.numerics import real
from bob_jax.errors import InputError
from bob_jax.paging.policy import FREE, HIT, Cache, Shape
from bob_jax.paging.subsets import COUPLINGS, next_subset, sample_subset

MAX_TABLE = 10**8
MAX_WORK = 2 * 10**10


def log_subsets(shape: Shape) -> float:
    pages, size = shape
    return max(math.lgamma(pages + 1) - math.lgamma(size + 1) - math.lgamma(pages - size + 1), 0)


class WeightsState(NamedTuple):
    counts: Array  # [n], in this period
    subset: Array  # [n], the mask of Algorithm 7's cache
    held: Array  # [k], the real cache
    used: Array  # [k], when each of its pages was last requested


class MultiplicativeWeights(Cache):
    """Algorithm 7, restarted every `period` requests (by default never). The pages are those in the trace.

    Its cache need not hold the requested page, so a real cache follows it. With the paper's coupling, "redraw", the
    regret is O(k·√(T·log n)); with "one-swap" it is O(√(k·T·log n)).
    """

    key: Array
    period: int | None = None
    coupling: str = static("redraw")

    def rate(self, rounds: int, shape: Shape) -> float:
        """η: Algorithm 6's for a switching cost of k/2 or, with one swap, of 1."""
        if self.coupling not in COUPLINGS:
            raise InputError(f"coupling must be one of {', '.join(COUPLINGS)}, not {self.coupling!r}")
        moved = shape.size if self.coupling == "redraw" else 2
        return math.sqrt(log_subsets(shape) / (moved * (self.period or rounds)))

    def work(self, rounds: int, shape: Shape) -> float:
        """About how many table cells a run fills, at the most."""
        tables = rounds * (-math.expm1(-self.rate(rounds, shape)) + 1 / (self.period or rounds))
        return shape.num_pages * (tables * (shape.size + 16) + rounds / 16)

    def chunks(self, requests: np.ndarray, shape: Shape) -> Iterator[np.ndarray]:
        check_work([self], len(requests), shape)
        settled = MultiplicativeWeights(self.key, self.period or len(requests), self.coupling)
        slots = jnp.full(shape.size, FREE, jnp.int32)
        state = WeightsState(jnp.zeros(shape.pages, jnp.int32), jnp.zeros(shape.pages, bool), slots, slots)
        for first in range(0, len(requests), shape.chunk):
            pages = requests[first : first + shape.chunk]
            sizes = map(np.int32, (first, len(pages), shape.num_pages))
            state, outcomes = serve_weights(
                state, settled, self.rate(len(requests), shape), pad(pages, shape.chunk), *sizes
            )
            yield np.asarray(outcomes)[: len(pages)]


def check_work(members: list[MultiplicativeWeights], rounds: int, shape: Shape) -> None:
    work, table = sum(member.work(rounds, shape) for member in members), shape.num_pages * shape.size
    if work > MAX_WORK or table > MAX_TABLE:
        raise InputError(
            f"the paper's exact sampler is too slow for {shape.num_pages:,} pages, a cache of {shape.size:,} and "
            f"{rounds:,} requests: it would fill {work:.1e} cells (limit {MAX_WORK:.0e}) in tables of {table:.1e} "
            f"(limit {MAX_TABLE:.0e}); use bob, a smaller cache or --limit"
        )


@jax.jit
def serve_weights(
    state: WeightsState,
    member: MultiplicativeWeights,
    rate: Array,
    pages: Array,
    first: Array,
    count: Array,
    num_pages: Array,
) -> tuple[WeightsState, Array]:
    size = len(state.held)

    def log_weights(counts: Array) -> Array:
        return jnp.where(jnp.arange(len(counts)) < num_pages, rate * real(counts), -jnp.inf)

    def step(state: WeightsState, t: Array, page: Array) -> tuple[WeightsState, Array]:
        restart_key, key = jax.random.split(jax.random.fold_in(member.key, first + t))
        fresh = jnp.zeros_like(state.counts)
        counts, subset = lax.cond(
            (first + t) % jnp.int32(member.period) == 0,
            lambda: (fresh, sample_subset(restart_key, log_weights(fresh), size)),
            lambda: (state.counts, state.subset),
        )
        subset = next_subset(key, subset, log_weights(counts), page, rate, size, member.coupling, num_pages)
        # The slot for this page: its own, a free one, or that of the least recent page, outside the subset if any is.
        hit, outside = state.held == page, (state.held == FREE) | ~subset[state.held]
        slot = jnp.argmin(jnp.where(hit, HIT, jnp.where(outside | ~outside.any(), state.used, first + t)))
        after = WeightsState(
            counts.at[page].add(1), subset, state.held.at[slot].set(page), state.used.at[slot].set(first + t)
        )
        return after, jnp.where(hit.any(), HIT, state.held[slot])

    return each_request(step, state, count, pages)
