"""Policies with admission control, which keep a new page only if it proves useful: LIRS and W-TinyLFU.

Each takes O(1) time per request.
"""

import jax.numpy as jnp
from jax import Array

from bob_jax.core.learner import State
from bob_jax.paging.memory import Memory
from bob_jax.paging.policies.queues import NONE, Queues, check_whole, percent_of
from bob_jax.paging.policy import CachePolicy, Request
from bob_jax.paging.problem import Shape, outcome

_HOT, _COLD, _GHOST = range(3)


class LIRS(CachePolicy, trusted=True):
    """Keeps the pages whose last two uses were closest together, and lets the others pass through a small queue.

    From Jiang and Zhang, *LIRS: an efficient low inter-reference recency set replacement policy to improve buffer
    cache performance*. Their stack is not built: a page is in it if it was used after the oldest hot page was.

    Args:
        cold_percent: The small queue's share of the cache.
        ghost_percent: How many evicted pages are remembered, in percent of the cache.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(LIRS(), [0, 1, 2, 0, 1, 2], cache_size=2).tolist()  # LRU would never hit
        [-1, -1, 1, -2, 2, 1]
    """

    cold_percent: int = 1
    ghost_percent: int = 100

    def __post_init__(self) -> None:
        check_whole(self, cold_percent=100, ghost_percent=10_000)

    def init(self, shape: Shape) -> State:
        return Queues.empty(shape)  # A page's `uses` is the time of its last one.

    def act(self, memory: Memory, request: Request) -> Array:
        queues = Queues(memory)
        page = request.page
        size = request.size
        hot_size = size - jnp.clip(percent_of(size, self.cold_percent), 1, size)
        queue = queues.holding(page)
        hot = queues.length(_HOT)
        cold = queues.length(_COLD)
        oldest_hot = queues.oldest(_HOT)
        victim = queues.oldest(_COLD)
        hit = queue <= _COLD
        full = hot + cold >= size
        in_stack = (hot > 0) & (queues.uses(page) > queues.uses(oldest_hot))
        promoted = (queue != _HOT) & (queue != NONE) & in_stack
        with memory.when(queue != NONE):
            queues.remove(page)
        with memory.when(~hit & full):
            queues.remove(victim)
            queues.push(_GHOST, victim)
        queues.trim(_GHOST, most=percent_of(size, self.ghost_percent))
        with memory.when(promoted):
            queues.remove(oldest_hot)
            queues.push(_COLD, oldest_hot)
        queues.push(jnp.where((queue == _HOT) | promoted | (hot < hot_size), _HOT, _COLD), page)
        queues.set_uses(page, request.time)
        return outcome(hit, full, victim)


_WINDOW, _PROBATION, _PROTECTED = range(3)
_PROTECTED_PERCENT = 80  # of the main cache
_COUNT_BITS = 4
_MOST_USES = 2**_COUNT_BITS - 1
_ERA = 10  # in cache sizes


class WTinyLFU(CachePolicy, trusted=True):
    """A page that leaves a small LRU window enters the main cache only if it is used more often than the one it ousts.

    From Einziger, Friedman and Manes, *TinyLFU: a highly efficient cache admission policy*. The main cache is a
    segmented LRU. Uses are counted exactly, not in a sketch: up to 15, and halved every 10·k requests.

    Args:
        window_percent: The window's share of the cache. It has at least one page.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(WTinyLFU(), [0, 0, 1, 2, 3, 0], cache_size=2).tolist()  # page 0 outlasts the scan
        [-1, -2, -1, 1, 2, -2]
    """

    window_percent: int = 1

    def __post_init__(self) -> None:
        check_whole(self, window_percent=100)

    def init(self, shape: Shape) -> State:
        return {**Queues.empty(shape), "counted_in": jnp.zeros(shape.pages, jnp.int32)}

    def act(self, memory: Memory, request: Request) -> Array:
        queues = Queues(memory)
        page = request.page
        size = request.size
        main_size = size - jnp.clip(percent_of(size, self.window_percent), 1, size)
        era = request.time // size // _ERA

        def count(page: Array) -> Array:
            """Counts are halved once in each era, when they are next looked at."""
            return queues.uses(page) >> jnp.minimum(era - memory["counted_in", page], _COUNT_BITS)

        queues.set_uses(page, jnp.minimum(count(page) + 1, _MOST_USES))
        memory["counted_in", page] = era
        queue = queues.holding(page)
        main = queues.length(_PROBATION) + queues.length(_PROTECTED)
        hit = queue != NONE
        full = main + queues.length(_WINDOW) >= size
        candidate = queues.oldest(_WINDOW)
        rival = queues.oldest(jnp.where(queues.length(_PROBATION) > 0, _PROBATION, _PROTECTED))
        admitted = ~full | ((main > 0) & (count(candidate) > count(rival)))
        with memory.when(~hit & (queues.length(_WINDOW) >= size - main_size)):
            queues.remove(candidate)
            with memory.when(admitted & full):
                queues.remove(rival)
            with memory.when(admitted):
                queues.push(_PROBATION, candidate)
        with memory.when(hit):
            queues.remove(page)
        queues.push(jnp.where(hit & (queue != _WINDOW), _PROTECTED, _WINDOW), page)
        with memory.when(queues.length(_PROTECTED) > percent_of(main_size, _PROTECTED_PERCENT)):
            demoted = queues.oldest(_PROTECTED)
            queues.remove(demoted)
            queues.push(_PROBATION, demoted)
        return outcome(hit, full, jnp.where(admitted, rival, candidate))
