"""The protocol of a cache policy, and the driver that feeds one a trace."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax.core.chunks import each_request, pad
from bob_jax.core.compiling import compile_scalar
from bob_jax.core.learner import State
from bob_jax.core.module import Module
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError
from bob_jax.paging.memory import Cells, Memory

HIT = -2
"""The outcome of a request that was in the cache."""

FREE = -1
"""The outcome of a miss that found a free slot. Any other outcome is the evicted page."""

CHUNK = 2**16


class Shape(NamedTuple):
    """A cache of `size` over pages 0 to `num_pages` − 1. Arrays are cut to powers of two, to share programs."""

    num_pages: int
    size: int

    @property
    def pages(self) -> int:
        return power_of_two(max(self.num_pages, 256))

    @property
    def slots(self) -> int:
        return power_of_two(max(self.size, 16))

    @property
    def chunk(self) -> int:
        return max(CHUNK, self.slots)


def power_of_two(least: int) -> int:
    return 1 << (int(least) - 1).bit_length()


class Request(NamedTuple):
    page: Array  # []
    time: Array  # [], from 0
    hint: Array  # [], see `CachePolicy.hints`
    size: Array  # [], of the cache


class Cache(Module):
    """Anything that turns a trace into a real cache's evictions: a policy, or a combination of policies."""

    def chunks(self, requests: np.ndarray, shape: Shape) -> Iterator[np.ndarray]:
        """The outcomes, `shape.chunk` requests at a time."""
        raise NotImplementedError


class CachePolicy(Cache):
    """A cache that serves one request at a time. It always loads the requested page, and no other."""

    def init(self, shape: Shape) -> State:
        """The empty cache. It may depend only on `shape.pages` and `shape.slots`."""
        raise NotImplementedError

    def hints(self, pages: np.ndarray, first: int) -> ArrayLike:
        """An integer for each of the requests from time `first` on, worked out in bulk: noise, or a prediction."""
        return pages

    def act(self, memory: Memory, request: Request) -> Array:
        """Serve one request, and return its outcome."""
        raise NotImplementedError

    def chunks(self, requests: np.ndarray, shape: Shape, given: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """`given` [T] stands in for `hints`."""
        state = _empty_cache(self, Shape(shape.pages, shape.slots))
        for first in range(0, len(requests), shape.chunk):
            pages = requests[first : first + shape.chunk]
            padded = pad(pages, shape.chunk)
            hints = self.hints(padded, first) if given is None else given[first : first + shape.chunk]
            chunk = padded, pad(np.asarray(hints), shape.chunk), *map(np.int32, (first, len(pages), shape.size))
            state, outcomes = compile_scalar(serve_chunk)(state, self, *chunk)
            yield np.asarray(outcomes)[: len(pages)]


@partial(jax.jit, static_argnames="shape")
def _empty_cache(policy: CachePolicy, shape: Shape) -> State:
    return policy.init(shape)


def serve_chunk(
    state: Cells, policy: CachePolicy, pages: Array, hints: Array, first: Array, count: Array, size: Array
) -> tuple[Cells, Array]:
    def step(state: Cells, t: Array, page: Array, hint: Array) -> tuple[Cells, Array]:
        memory = Memory(state)
        outcome = policy.act(memory, Request(page, first + t, hint, size))
        return memory.state, outcome

    return each_request(step, state, count, pages, hints)


def as_requests(requests: ArrayLike, cache_size: int) -> tuple[np.ndarray, Shape]:
    check_count("the cache size", cache_size)
    pages = np.asarray(requests)
    if pages.ndim != 1 or not pages.size or pages.dtype.kind not in "iu":
        raise InputError("requests must be a non-empty list of page numbers (run_paging takes any ids)")
    if pages.min() < 0 or pages.max() >= max(2**24, len(pages)):
        raise InputError("pages must be numbered from 0 without large gaps (run_paging takes any ids)")
    num_pages = int(pages.max()) + 1
    return pages.astype(np.int32, copy=False), Shape(num_pages, min(int(cache_size), num_pages))


def simulate(cache: Cache, requests: ArrayLike, cache_size: int) -> np.ndarray:
    """Each request's outcome [T], from an empty cache: `HIT`, `FREE`, or the page that was evicted for it.

    >>> from bob_jax.paging import LRU
    >>> simulate(LRU(), [0, 1, 0, 2], cache_size=2).tolist()
    [-1, -1, -2, 1]
    """
    return np.concatenate(list(cache.chunks(*as_requests(requests, cache_size))))


@jax.jit
def noise(key: Array, indices: Array) -> Array:
    """A fixed random number below 2³¹ for each index."""
    return jax.vmap(lambda index: jax.random.bits(jax.random.fold_in(key, index), (), "uint32") >> 1)(indices)
