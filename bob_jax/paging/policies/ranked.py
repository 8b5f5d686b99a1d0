"""The engine behind every policy that evicts the page of least priority: O(log k) a request."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bob_jax._xla.argmin import ordered_bits
from bob_jax.core.learner import State
from bob_jax.core.positions import either
from bob_jax.paging.memory import Memory
from bob_jax.paging.policies.rows import Row
from bob_jax.paging.policy import CachePolicy, Request
from bob_jax.paging.problem import Shape, outcome

# The array "pages" has a row of words for each page, and "tree" a row for each node.
_PAGE_WORDS = 8
_SLOT, _COUNT, _LAST_USE, _LAST_MISSES, _PRIORITY, _HINT = range(6)
_NODE_WORDS = 4
_KEY, _TIE, _PAGE = range(3)

_ROOT = 1
_TOP = jnp.iinfo(jnp.int32).max


class Use(NamedTuple):
    """What an `EvictionRule` knows when a page is requested. All but `context` are scalars.

    A page's history outlives its eviction.

    Args:
        page: The requested page.
        time: The number of requests before this one.
        misses: This cache's misses before this request.
        hit: Whether the page is in the cache.
        uses: The requests for this page, this one included.
        last_use: `time` at its previous request, or −1.
        last_misses: `misses` at its previous request.
        priority: What the rule returned then, or 0.
        hint: What `CachePolicy.hints` gave for this request.
        size: k, the size of the cache.
        context: This round's row of the run's `context`.

    Example:
        >>> from bob_jax import paging
        >>> class FewestUses(paging.EvictionRule):
        ...     def priority(self, use: Use): return use.uses
        >>> paging.simulate(FewestUses(), [0, 0, 1, 2], cache_size=2).tolist()
        [-1, -2, -1, 1]
    """

    page: Array
    time: Array  # requests so far
    misses: Array  # this cache's misses so far
    hit: Array
    uses: Array  # requests for this page, this one included
    last_use: Array  # `time` at its previous request, or −1
    last_misses: Array  # `misses` at its previous request
    priority: Array  # what the rule returned then, or 0
    hint: Array
    size: Array
    context: Any = None  # this round's row of the run's `context`, which need not be a scalar


class Entry(NamedTuple):
    """A cached page in the tournament tree that finds the next victim. The least `key` wins, then the least `tie`."""

    key: Array  # its priority, as an integer in the same order
    tie: Array
    page: Array


class _Climb(NamedTuple):
    """An entry on its way to the root."""

    node: Array  # 0 once nothing above can change
    winner: Entry  # at that node


class EvictionRule(CachePolicy, trusted=True):
    """Write `priority`; the cache evicts the page whose last priority is least, and on a tie the least recent.

    Example:
        >>> from bob_jax.paging import simulate
        >>> class MostRecentFirst(EvictionRule):
        ...     def priority(self, use): return -use.time
        >>> simulate(MostRecentFirst(), [0, 1, 2, 0], cache_size=2).tolist()
        [-1, -1, 1, -2]
    """

    dtype: ClassVar[Any] = jnp.float32
    """The type of a priority: float32, or int32 to keep whole numbers above 2²⁴ apart."""

    def priority(self, use: Use) -> Array:
        """Rate the requested page. The rating stands until its next request.

        Args:
            use: What is known of the request and of the page's history.

        Returns:
            A scalar. The page with the least is evicted first.
        """
        raise NotImplementedError

    def tie(self, use: Use) -> Array:
        """Order the pages of equal priority.

        Args:
            use: What is known of the request and of the page's history.

        Returns:
            An integer; the least goes first. By default it is the time.
        """
        return use.time

    def init(self, shape: Shape) -> State:
        record = jnp.zeros(_PAGE_WORDS, jnp.int32).at[_SLOT].set(-1).at[_LAST_USE].set(-1)
        return {
            "pages": jnp.tile(record, shape.pages),
            "tree": jnp.full(2 * shape.slots * _NODE_WORDS, _TOP, jnp.int32),  # a tournament; node 1 is the root
            "filled": 0,
            "misses": 0,
        }

    def act(self, memory: Memory, request: Request) -> Array:
        history = _history(memory, request.page)
        slot = history[_SLOT]
        hit = slot >= 0
        full = memory["filled"] >= request.size
        use = Use(
            page=request.page,
            time=request.time,
            misses=memory["misses"],
            hit=hit,
            uses=history[_COUNT] + 1,
            last_use=history[_LAST_USE],
            last_misses=history[_LAST_MISSES],
            priority=lax.bitcast_convert_type(history[_PRIORITY], self.dtype),
            hint=request.hint,
            size=request.size,
            context=request.context,
        )
        priority = jnp.asarray(self.priority(use), self.dtype)
        victim = _read(memory, jnp.int32(_ROOT)).page
        victims_slot = _history(memory, victim)[_SLOT]
        slot = jnp.where(hit, slot, jnp.where(full, victims_slot, memory["filled"]))
        with memory.when(~hit & full):
            _history(memory, victim)[_SLOT] = -1
        memory["filled"] += jnp.int32(~hit & ~full)
        memory["misses"] += jnp.int32(~hit)
        history[_SLOT] = slot
        history[_COUNT] = use.uses
        history[_LAST_USE] = use.time
        history[_LAST_MISSES] = use.misses
        history[_PRIORITY] = lax.bitcast_convert_type(priority, jnp.int32)
        history[_HINT] = use.hint
        key = priority if self.dtype == jnp.int32 else ordered_bits(priority)
        _place(memory, slot, Entry(key=key, tie=jnp.int32(self.tie(use)), page=request.page))
        return outcome(hit, full, victim)


def reset_to_hints(memory: Memory) -> None:
    """Give every cached page its last hint as priority, with ties going by page number."""

    def reset(slot: Array) -> Array:
        page = _read(memory, _leaves(memory) + slot).page
        hint = _history(memory, page)[_HINT]
        _place(memory, slot, Entry(key=hint, tie=page, page=page))
        return slot + 1

    filled = memory["filled"]
    memory.loop(lambda slot: slot < filled, reset, jnp.int32(0))


def _leaves(memory: Memory) -> int:
    """How many leaves the tournament has, which is also the node of slot 0."""
    return len(memory.state["tree"]) // (2 * _NODE_WORDS)


def _history(memory: Memory, page: Array) -> Row:
    return Row(memory, "pages", start=_PAGE_WORDS * page)


def _node(memory: Memory, node: Array) -> Row:
    return Row(memory, "tree", start=_NODE_WORDS * node)


def _read(memory: Memory, node: Array) -> Entry:
    row = _node(memory, node)
    return Entry(key=row[_KEY], tie=row[_TIE], page=row[_PAGE])


def _place(memory: Memory, slot: Array, entry: Entry) -> None:
    """Put `entry` in `slot` and update the tournament tree toward the root, stopping once nothing above can change."""

    def play_match(climb: _Climb) -> _Climb:
        ours = climb.winner
        parent = climb.node >> 1
        sibling = climb.node ^ 1
        rival = _read(memory, sibling)
        last_winner = _node(memory, parent)[_PAGE]
        row = _node(memory, climb.node)
        row[_KEY], row[_TIE], row[_PAGE] = ours
        rival_wins = (rival.key < ours.key) | ((rival.key == ours.key) & (rival.tie < ours.tie))
        ends_as_before = rival_wins & (last_winner == rival.page)
        return _Climb(node=jnp.where(ends_as_before, 0, parent), winner=either(rival_wins, rival, ours))

    memory.loop(lambda climb: climb.node > 0, play_match, _Climb(node=_leaves(memory) + slot, winner=entry))
