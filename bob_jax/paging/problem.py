"""The rules of paging, and the lazy follower.

The follower is a real cache that follows a member policy: it evicts only pages that the member does not hold.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from bob_jax.core.lazy import LazyProblem
from bob_jax.core.learner import Learner, State
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float
from bob_jax.core.problem import Excess, Payment, View
from bob_jax.paging.memory import Cells, Memory, with_spares

HIT = -2
"""The outcome of a request that was in the cache."""

FREE = -1
"""The outcome of a miss that found a free slot. Any other outcome is the evicted page."""

CHUNK = 2**16
"""The fewest requests that one compiled call serves."""

_ABSENT = jnp.iinfo(jnp.int32).max
"""The value stored as the time of last use for a page that is not in the follower's cache."""


def outcome(hit: Array, full: Array, victim: Array) -> Array:
    """A request's outcome: the `victim` is evicted only if a `full` cache misses."""
    return jnp.where(hit, HIT, jnp.where(full, victim, FREE))


def power_of_two(least: int) -> int:
    """The smallest power of two that is at least `least`."""
    return 1 << (int(least) - 1).bit_length()


class Shape(NamedTuple):
    """A cache of `size` over pages 0 to `num_pages` − 1.

    Array lengths are rounded up to powers of two, so that similar shapes share a compiled program.
    """

    num_pages: Any
    size: Any

    @property
    def pages(self) -> int:
        """The length of an array with a cell for each page."""
        return power_of_two(max(self.num_pages, 256))

    @property
    def slots(self) -> int:
        """The length of an array with a cell for each cached page."""
        return power_of_two(max(self.size, 16))

    @property
    def chunk(self) -> int:
        """How many requests one compiled call serves."""
        return max(CHUNK, self.slots)


class _Copying(NamedTuple):
    """The progress of `Caches._compact`. Both fields are indices into the array that holds all the logs."""

    source: Array
    target: Array


class _Search(NamedTuple):
    """How far the search of one log has come."""

    place: Array  # the last one that was looked at
    victim: Array  # its page if that is live, and else `FREE`


class Caches(LazyProblem):
    """The paging problem, in which a choice is a request's outcome.

    The outcome also serves as the position, because a follower needs only the changes to a member's cache.

    A follower keeps a log for each member: first the pages that it held and the member did not when the logs were last
    compacted, then the member's outcomes since. An entry is *live* while we hold the page and it has not been requested
    again. A dead entry stays dead, so a cursor passes it once, and a request takes O(1) amortised time for each member.
    """

    size: Array  # k
    num_pages: Array
    room: Shape = static()  # what the arrays can hold

    _expected_algorithm: ClassVar[str] = "an algorithm, baseline or member must be a cache policy such as LRU()"
    _mistake: ClassVar[str] = "evicted a page that it did not hold, or was wrong about a hit or a free slot"

    @property
    def diameter(self) -> Array:
        return as_float(self.size)

    @property
    def start(self) -> Array:
        return jnp.int32(FREE)

    def _admit(self, observations: Array) -> tuple[Array, Array]:
        pages = jnp.clip(observations, 0, self.num_pages - 1).astype(jnp.int32)
        return jnp.maximum(pages, 0), (pages == observations).all()

    def _pay(self, position: Array, observation: Array, choice: Array) -> Payment:
        return Payment(position=choice, loss=as_float(choice != HIT), move=as_float(0.0))

    def _presence(self, learner: Learner, state: State, position: Array, before: Array, seen: Array | None) -> Array:
        if seen is None:
            return before
        pages = jnp.arange(before.size, dtype=jnp.int32)
        after_eviction = jnp.where(pages == position, 0, before)
        return jnp.where(pages == seen, 1, after_eviction)

    @property
    def _log_length(self) -> int:
        return 4 * max(self.room.slots, 1024)

    def _first_notes(self, num_members: int, *, guarded: bool) -> Cells:
        state = {
            "used": jnp.full(self.room.pages, _ABSENT, jnp.int32),  # when each of our pages was last requested
            "logs": jnp.full(num_members * self._log_length, HIT, jnp.int32),
            "cursor": jnp.zeros(num_members, jnp.int32),
            "compacted": 0,  # the time at which the logs were last compacted
            "time": 0,
            "filled": 0,
            "hit": False,  # whether this round's request is one
        }
        if guarded:
            state["in_baseline"] = jnp.zeros(self.room.pages, jnp.int8)
            state["distance"] = 0  # how many of our pages the baseline lacks
        return with_spares(state)

    def _is_live(self, memory: Memory, page: Array, place: Array) -> Array:
        """Whether we hold `page`, and it has not been requested since it was logged at this `place`."""
        logged = memory["compacted"] + jnp.maximum(place - self.room.slots, 0)
        return (page >= 0) & (memory["used", page] < logged)

    def _end(self, memory: Memory) -> Array:
        """The place in each log for this round's outcome."""
        return self.room.slots + memory["time"] - memory["compacted"]

    def _compact(self, memory: Memory, num_members: int) -> None:
        """Move each log's live entries, of which there are at most k, to its front."""

        def copy(at: _Copying) -> _Copying:
            place = at.source & (self._log_length - 1)
            target = jnp.where(place == 0, at.source, at.target)
            page = memory["logs", at.source]
            live = self._is_live(memory, page, place)
            memory["logs", at.source] = HIT
            memory["logs", target] = jnp.where(live, page, HIT)
            return _Copying(source=at.source + 1, target=target + jnp.int32(live))

        first = _Copying(source=jnp.int32(0), target=jnp.int32(0))
        memory.loop(lambda at: at.source < num_members * self._log_length, copy, first)
        memory["compacted"] = memory["time"]
        for member in range(num_members):
            memory["cursor", member] = 0

    def _note_baseline(self, memory: Memory, page: Array, theirs: Array) -> None:
        """Update the count of pages that we hold and the baseline lacks. `theirs` is the baseline's outcome."""
        memory["in_baseline", theirs] = 0
        memory["in_baseline", page] = 1
        evicted_one_of_ours = (theirs >= 0) & (memory["used", theirs] != _ABSENT)
        loaded_one_of_ours = memory["hit"] & (theirs != HIT)
        memory["distance"] += jnp.int32(evicted_one_of_ours)
        memory["distance"] -= jnp.int32(loaded_one_of_ours)

    def _note_members(self, notes: Cells, view: View) -> Cells:
        memory = Memory(notes)
        page = view.observation
        assert page is not None
        with memory.when(self._end(memory) == self._log_length):
            self._compact(memory, len(view.after))
        for member, theirs in enumerate(view.after):
            memory["logs", member * self._log_length + self._end(memory)] = theirs
        memory["hit"] = memory["used", page] != _ABSENT
        if "distance" in notes:
            self._note_baseline(memory, page, theirs=view.after[0])
        return memory.settled()

    def _step_toward(self, notes: Cells, view: View, member: Array, needed: Array | bool = True) -> tuple[Cells, Array]:
        """Evict a page that `member` does not hold. There is one whenever we are full and miss."""
        memory = Memory(notes)
        hit = memory["hit"]
        full = memory["filled"] >= self.size
        end = self._end(memory)

        def is_unfinished(search: _Search) -> Array:
            return (search.victim == FREE) & (search.place < end)

        def look_further(search: _Search) -> _Search:
            place = search.place + 1
            page = memory["logs", jnp.int32(member) * self._log_length + place]
            return _Search(place, victim=jnp.where(self._is_live(memory, page, place), page, FREE))

        with memory.when(~hit & full & needed):
            first = _Search(place=memory["cursor", member] - 1, victim=jnp.int32(FREE))
            found = memory.loop(is_unfinished, look_further, first)
            memory["cursor", member] = found.place
        return memory.settled(), outcome(hit, full, found.victim)

    def _distance_after(self, memory: Memory, choice: Array) -> Array:
        """Our distance to the baseline, which falls if `choice` evicts a page that the baseline lacks."""
        comes_closer = (choice >= 0) & (memory["in_baseline", choice] == 0)
        return memory["distance"] - jnp.int32(comes_closer)

    def _excess_over_baseline(self, notes: Cells, view: View, choice: Array) -> Excess:
        extra = jnp.int32(choice != HIT) - jnp.int32(view.after[0] != HIT)
        return Excess(loss=extra, move=jnp.int32(0), distance=self._distance_after(Memory(notes), choice))

    def _distance_to_baseline(self, notes: Cells, ours: Array, members: Array) -> Array:
        return as_float(notes["distance"])

    def _note_choice(self, notes: Cells, view: View, choice: Array) -> Cells:
        memory = Memory(notes)
        if "distance" in notes:
            memory["distance"] = self._distance_after(memory, choice)
        memory["used", choice] = _ABSENT
        memory["used", view.observation] = memory["time"]
        memory["filled"] += jnp.int32(choice == FREE)
        memory["time"] += 1
        return memory.state
