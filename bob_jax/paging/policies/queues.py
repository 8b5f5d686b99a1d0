"""Policies built on queues, each O(1) a request: LRU, FIFO, SIEVE, S3-FIFO and ARC."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.learner import State
from bob_jax.core.validate import is_traced
from bob_jax.errors import InputError
from bob_jax.paging.memory import Memory
from bob_jax.paging.policies.rows import Row
from bob_jax.paging.policy import CachePolicy, Request
from bob_jax.paging.problem import FREE, HIT, Shape, outcome

QUEUES = 4
NONE = QUEUES
"""The queue number of a page that is not in any queue."""

_NODE_WORDS = 4
_OLDER, _NEWER, _QUEUE, _USES = range(_NODE_WORDS)


class Queues:
    """Up to four doubly linked queues of pages. Node q is queue q's sentinel, and node QUEUES + p is page p."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory

    @staticmethod
    def empty(shape: Shape) -> State:
        nodes = jnp.arange(QUEUES + shape.pages, dtype=jnp.int32)
        rows = jnp.stack([nodes, nodes, jnp.full_like(nodes, NONE), jnp.zeros_like(nodes)], axis=1)
        return {"nodes": rows.ravel(), "length": jnp.zeros(QUEUES + 1, jnp.int32)}

    def _node(self, node: Array) -> Row:
        return Row(self.memory, "nodes", start=_NODE_WORDS * node)

    def _node_of(self, page: Array) -> Row:
        return self._node(QUEUES + page)

    def _link(self, older: Array, newer: Array) -> None:
        """Make these two nodes neighbours."""
        self._node(older)[_NEWER] = newer
        self._node(newer)[_OLDER] = older

    def length(self, queue: Array | int) -> Array:
        return self.memory["length", queue]

    def holding(self, page: Array) -> Array:
        """The queue that `page` is in, or NONE."""
        return self._node_of(page)[_QUEUE]

    def uses(self, page: Array) -> Array:
        """A number that is kept for `page`, also while it is in no queue. The policy says what it means."""
        return self._node_of(page)[_USES]

    def set_uses(self, page: Array, uses: Array | int) -> None:
        self._node_of(page)[_USES] = uses

    def newer(self, page: Array) -> Array:
        """The next newer page; negative past the newest."""
        return self._node_of(page)[_NEWER] - QUEUES

    def oldest(self, queue: Array | int) -> Array:
        """The page at the old end; negative if `queue` is empty."""
        return self.newer(jnp.int32(queue - QUEUES))

    def remove(self, page: Array) -> None:
        node = self._node_of(page)
        queue = node[_QUEUE]
        self._link(node[_OLDER], node[_NEWER])
        node[_QUEUE] = NONE
        self.memory["length", queue] -= 1

    def push(self, queue: Array | int, page: Array) -> None:
        """Make `page`, which is in no queue, the newest of `queue`."""
        sentinel = jnp.int32(queue)
        self._link(self._node(sentinel)[_OLDER], QUEUES + page)
        self._link(QUEUES + page, sentinel)
        self._node_of(page)[_QUEUE] = queue
        self.memory["length", queue] += 1

    def trim(self, queue: int, most: Array) -> None:
        """Remove the oldest page of `queue` if it has more than `most` pages."""
        with self.memory.when(self.length(queue) > jnp.maximum(most, 0)):
            self.remove(self.oldest(queue))


class LRU(CachePolicy, trusted=True):
    """Evicts the page that has gone unused for longest.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(LRU(), [0, 1, 0, 2], cache_size=2).tolist()  # page 1 goes
        [-1, -1, -2, 1]
    """

    def init(self, shape: Shape) -> State:
        # The queue links slots rather than pages, so it stays in the processor's cache. Slot 0 is its sentinel.
        alone = jnp.arange(shape.slots + 1, dtype=jnp.int32)
        return {
            "older": alone,
            "newer": alone,
            "page": jnp.full(shape.slots + 1, FREE, jnp.int32),  # in each slot
            "slot": jnp.zeros(shape.pages, jnp.int32),  # of each page, or 0
            "filled": 0,
        }

    def act(self, memory: Memory, request: Request) -> Array:
        sentinel = 0
        slot = memory["slot", request.page]
        full = memory["filled"] >= request.size
        hit = slot > 0
        memory["filled"] += jnp.int32(~hit & ~full)
        oldest = memory["newer", sentinel]
        slot = jnp.where(hit, slot, jnp.where(full, oldest, memory["filled"]))
        older = memory["older", slot]
        newer = memory["newer", slot]
        victim = memory["page", slot]
        # Take the slot out of the queue.
        memory["newer", older] = newer
        memory["older", newer] = older
        # Put it back as the newest.
        newest = memory["older", sentinel]
        memory["newer", newest] = slot
        memory["older", sentinel] = slot
        memory["older", slot] = newest
        memory["newer", slot] = sentinel
        # Give it to the requested page.
        memory["slot", victim] = 0
        memory["slot", request.page] = slot
        memory["page", slot] = request.page
        return outcome(hit, full, victim)


class FIFO(CachePolicy, trusted=True):
    """Evicts the page that was loaded first.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(FIFO(), [0, 1, 0, 2], cache_size=2).tolist()  # page 0 goes
        [-1, -1, -2, 0]
    """

    def init(self, shape: Shape) -> State:
        return {"held": jnp.zeros(shape.pages, jnp.int8), "ring": jnp.full(shape.slots, FREE, jnp.int32), "hand": 0}

    def act(self, memory: Memory, request: Request) -> Array:
        hit = memory["held", request.page] > 0
        hand = memory["hand"]
        victim = memory["ring", hand]
        with memory.when(~hit):
            memory["held", victim] = 0
            memory["ring", hand] = request.page
            memory["held", request.page] = 1
            memory["hand"] = jnp.where(hand + 1 == request.size, 0, hand + 1)
        return jnp.where(hit, HIT, victim)


_ONLY = 0
"""SIEVE's one queue."""


class _UnderHand(NamedTuple):
    """The page that SIEVE's hand has just passed."""

    page: Array
    spared: Array


class SIEVE(CachePolicy, trusted=True):
    """A hand sweeps from old pages to new, and evicts the first that has not been used since the hand last passed.

    From Zhang, Yang, Yue, Vigfusson and Rashmi, *SIEVE is simpler than LRU: an efficient turn-key eviction algorithm
    for web caches*.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(SIEVE(), [0, 0, 1, 2], cache_size=2).tolist()  # page 0 is spared
        [-1, -2, -1, 1]
    """

    def init(self, shape: Shape) -> State:
        return {**Queues.empty(shape), "hand": -1}

    def act(self, memory: Memory, request: Request) -> Array:
        queues = Queues(memory)
        hit = queues.holding(request.page) != NONE
        full = queues.length(_ONLY) >= request.size

        def advance(_: _UnderHand) -> _UnderHand:
            page = jnp.where(memory["hand"] < 0, queues.oldest(_ONLY), memory["hand"])
            spared = queues.uses(page) > 0
            memory["hand"] = queues.newer(page)
            queues.set_uses(page, 0)
            return _UnderHand(page, spared)

        with memory.when(~hit & full):
            first = _UnderHand(page=jnp.int32(FREE), spared=jnp.array(True))
            victim = memory.loop(lambda passed: passed.spared, advance, first).page
            queues.remove(victim)
        with memory.when(~hit):
            queues.push(_ONLY, request.page)
        queues.set_uses(request.page, hit)
        return outcome(hit, full, victim)


def check_whole(policy: CachePolicy, **most: int) -> None:
    """Raise `InputError` unless each field named in `most` is a whole number from 0 to the limit given for it."""
    for name, limit in most.items():
        value = getattr(policy, name)
        if not is_traced(value) and not np.isin(value, np.arange(limit + 1)).all():
            raise InputError(f"{name} must be a whole number from 0 to {limit:,}, not {value!r}")


def percent_of(size: Array, percent: int) -> Array:
    """This `percent` of `size`, rounded down. The hundreds are multiplied separately, so that no product overflows."""
    share = jnp.int32(percent)
    return size // 100 * share + size % 100 * share // 100


_SMALL, _MAIN, _GHOST = range(3)
_MOST_USES = 3


class _Eviction(NamedTuple):
    """How far S3-FIFO's search for a victim has come."""

    victim: Array  # `FREE` until one is found
    source: Array  # the queue that is searched


class S3FIFO(CachePolicy, trusted=True):
    """New pages wait in a small queue, and only further uses promote them to the main one.

    From Yang, Zhang, Qiu, Yue and Rashmi, *FIFO queues are all you need for cache eviction*.

    Args:
        small_percent: The small queue's share of the cache. It has at least one page.
        ghost_percent: How many of its victims are remembered, in percent of the cache.
        uses_to_promote: How many hits in the small queue promote a page. Hits are counted up to 3, so more means never.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(S3FIFO(), [0, 0, 0, 1, 2], cache_size=2).tolist()  # page 0 is promoted
        [-1, -2, -2, -1, 1]
    """

    small_percent: int = 10
    ghost_percent: int = 90
    uses_to_promote: int = 2

    def __post_init__(self) -> None:
        check_whole(self, small_percent=100, ghost_percent=10_000, uses_to_promote=10_000)

    def init(self, shape: Shape) -> State:
        return Queues.empty(shape)

    def _examine_oldest(self, queues: Queues, source: Array) -> _Eviction:
        """Evict the oldest page of the queue `source`, or move it to the main queue if it was used enough."""
        source = jnp.where(queues.length(_SMALL) == 0, _MAIN, source)
        from_small = source == _SMALL
        oldest = queues.oldest(source)
        uses = queues.uses(oldest)
        kept = uses >= jnp.where(from_small, jnp.int32(self.uses_to_promote), 1)
        queues.remove(oldest)
        queues.set_uses(oldest, jnp.where(from_small, 0, uses - 1))
        with queues.memory.when(kept | from_small):
            queues.push(jnp.where(kept, _MAIN, _GHOST), oldest)
        return _Eviction(victim=jnp.where(kept, FREE, oldest), source=source)

    def act(self, memory: Memory, request: Request) -> Array:
        queues = Queues(memory)
        page = request.page
        small_size = jnp.clip(percent_of(request.size, self.small_percent), 1, request.size)
        queue = queues.holding(page)
        uses = queues.uses(page)
        hit = queue <= _MAIN
        full = queues.length(_SMALL) + queues.length(_MAIN) >= request.size
        with memory.when(queue == _GHOST):
            queues.remove(page)
        with memory.when(~hit & full):
            main_is_over = queues.length(_MAIN) > request.size - small_size
            eviction = memory.loop(
                going=lambda search: search.victim == FREE,
                body=lambda search: self._examine_oldest(queues, search.source),
                first=_Eviction(victim=jnp.int32(FREE), source=jnp.int32(jnp.where(main_is_over, _MAIN, _SMALL))),
            )
        queues.trim(_GHOST, most=percent_of(request.size, self.ghost_percent))
        with memory.when(~hit):
            warming = ~full & (queues.length(_SMALL) >= small_size)
            queues.push(jnp.where((queue == _GHOST) | warming, _MAIN, _SMALL), page)
        queues.set_uses(page, jnp.where(hit, jnp.minimum(uses + 1, _MOST_USES), 0))
        return outcome(hit, full, eviction.victim)


_ONCE, _TWICE, _ONCE_GHOST, _TWICE_GHOST = range(4)


class ARC(CachePolicy, trusted=True):
    """Keeps LRU queues of pages used once and used again, and sizes them by the hits on their recent victims.

    From Megiddo and Modha, *ARC: a self-tuning, low overhead replacement cache*.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(ARC(), [0, 0, 1, 2, 3, 0], cache_size=2).tolist()  # page 0 outlasts the scan
        [-1, -2, -1, 1, 2, -2]
    """

    def init(self, shape: Shape) -> State:
        return {**Queues.empty(shape), "target": jnp.float32(0)}

    def act(self, memory: Memory, request: Request) -> Array:
        queues = Queues(memory)
        page = request.page
        size = request.size
        queue = queues.holding(page)
        once = queues.length(_ONCE)
        twice = queues.length(_TWICE)
        once_ghost = queues.length(_ONCE_GHOST)
        twice_ghost = queues.length(_TWICE_GHOST)
        hit = queue <= _TWICE
        new = queue == NONE
        full = once + twice >= size

        # A hit on a ghost moves the target, which is for the number of pages used once, in its queue's favour.
        with memory.when(queue == _ONCE_GHOST):
            raised = memory["target"] + jnp.maximum(twice_ghost / once_ghost, 1)
            memory["target"] = jnp.minimum(raised, jnp.float32(size))
        with memory.when(queue == _TWICE_GHOST):
            lowered = memory["target"] - jnp.maximum(once_ghost / twice_ghost, 1)
            memory["target"] = jnp.maximum(lowered, 0)

        # A known page leaves its queue. For a new one, a ghost may have to be forgotten.
        recent_full = once + once_ghost >= size
        all_full = once + twice + once_ghost + twice_ghost >= 2 * size
        leaves_no_ghost = new & (once >= size)
        with memory.when(~new | (~leaves_no_ghost & (recent_full | all_full))):
            oldest_ghost = queues.oldest(jnp.where(recent_full, _ONCE_GHOST, _TWICE_GHOST))
            queues.remove(jnp.where(new, oldest_ghost, page))

        above_target = jnp.float32(once) > memory["target"]
        at_target = jnp.float32(once) == memory["target"]
        once_yields = above_target | ((queue == _TWICE_GHOST) & at_target)
        source = jnp.where(((once > 0) & once_yields) | (twice == 0), _ONCE, _TWICE)
        victim = queues.oldest(source)
        with memory.when(~hit & full):
            queues.remove(victim)
            with memory.when(~leaves_no_ghost):
                queues.push(source + _ONCE_GHOST, victim)
        queues.push(jnp.where(new, _ONCE, _TWICE), page)
        return outcome(hit, full, victim)
