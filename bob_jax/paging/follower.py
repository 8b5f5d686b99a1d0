"""The lazy follower: a real cache that evicts what the member it follows has already evicted."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.combiners.guard import Guard
from bob_jax.core.chunks import each_request, pad
from bob_jax.core.compiling import compile_scalar
from bob_jax.core.numerics import Tally
from bob_jax.paging.memory import Cells, Memory, cells
from bob_jax.paging.policy import FREE, HIT, Shape
from bob_jax.paging.queues import outcome

_ABSENT = jnp.iinfo(jnp.int32).max


class Follower:
    """Follows any sequence of members, one chunk of requests at a time, in O(1) amortised time a request.

    Each member has a log: the pages left over from earlier chunks that we hold and it does not, then its outcomes in
    this chunk. An entry is live while we hold the page and it has not been requested since. A dead entry stays dead,
    so a cursor passes it once. With a `guard`, member 0 is the baseline, and is followed whenever the guard says so.
    """

    def __init__(self, shape: Shape, num_members: int, guard: Guard | None = None) -> None:
        self._shape, self._guard, self._first = shape, guard, 0
        self._logs = np.full((num_members, shape.slots + shape.chunk), HIT, np.int32)
        self._state = {"used": cells(shape.pages, _ABSENT), "filled": jnp.int32(0)}
        if guard is not None:
            self._state |= {"in_baseline": cells(shape.pages, dtype=jnp.int8), "distance": jnp.int32(0)}
            self._state |= guard.init()._asdict()

    def feed(self, pages: np.ndarray, outcomes: np.ndarray, followed: np.ndarray) -> np.ndarray:
        """Our outcomes for `pages` [T], given the members' [M, T] and whom to follow at each request [T]."""
        slots, chunk = self._shape.slots, self._shape.chunk
        if self._first:
            self._keep_live_entries()
        self._logs[:, slots : slots + len(pages)] = outcomes
        sizes = map(np.int32, (self._first, len(pages), self._shape.size))
        self._state, ours = compile_scalar(follow_chunk)(
            self._state, self._guard, self._logs, pad(pages, chunk), pad(followed, chunk), *sizes
        )
        self._first += len(pages)
        return np.asarray(ours)[: len(pages)]

    def _keep_live_entries(self) -> None:
        slots, chunk = self._shape.slots, self._shape.chunk
        times = self._first - chunk + np.maximum(np.arange(-slots, chunk, dtype=np.int32), 0)
        alive = np.asarray(_live(self._state["used"], self._logs, times))
        for log, live in zip(self._logs, alive, strict=True):
            kept = log[live]
            log[:slots] = HIT
            log[: len(kept)] = kept


@jax.jit
def _live(used: Array, logs: Array, times: Array) -> Array:
    return (logs >= 0) & (used[jnp.maximum(logs, 0)] < times[None, :])


def follow_chunk(
    state: Cells,
    guard: Guard | None,
    logs: Array,
    pages: Array,
    followed: Array,
    first: Array,
    count: Array,
    size: Array,
) -> tuple[Cells, Array]:
    width, flat = logs.shape[1], logs.ravel()
    slots = width - len(pages)

    def entry(member: Array | int, position: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(flat, member * width + position, 0, False, allow_negative_indices=False)

    def lacking(memory: Memory, member: Array | int) -> Array:
        """A page that we hold and `member` does not. There is one whenever we are full and miss."""

        def look(search: tuple[Array, Array]) -> tuple[Array, Array]:
            position = search[0] + 1
            page = entry(member, position)
            live = (page >= 0) & (memory["used", page] < first + jnp.maximum(position - slots, 0))
            return position, jnp.where(live, page, FREE)

        before = memory["cursor", member] - 1, jnp.int32(FREE)
        position, page = memory.loop(lambda search: (search[1] == FREE) & (search[0] + 1 < width), look, before)
        memory["cursor", member] = position
        return page

    def guarded(memory: Memory, guard: Guard, t: Array, page: Array, hit: Array, advised: Array) -> Array:
        """Keep count of the pages that we hold and the baseline lacks, and overrule advice that we cannot afford."""
        theirs = entry(0, slots + t)
        with memory.when(theirs >= 0):
            memory["in_baseline", theirs] = 0
            memory["distance"] += memory["used", theirs] != _ABSENT
        memory["in_baseline", page] = 1
        memory["distance"] -= hit & (theirs != HIT)
        credit, excess = Tally(memory["value"], memory["residue"]), jnp.int32(~hit) - jnp.int32(theirs != HIT)
        closer = (advised >= 0) & (memory["in_baseline", advised] == 0)
        overruled = (advised >= 0) & ~guard.allows(credit, excess, memory["distance"] - closer)
        with memory.when(overruled):
            victim = lacking(memory, 0)
        memory["distance"] -= closer | overruled
        memory["value"], memory["residue"] = guard.update(credit, excess)
        return jnp.where(overruled, victim, advised)

    def step(state: Cells, t: Array, page: Array, member: Array) -> tuple[Cells, Array]:
        memory = Memory(state)
        hit, full = memory["used", page] != _ABSENT, memory["filled"] >= size
        with memory.when(~hit & full):
            victim = lacking(memory, member)
        if guard is not None:
            victim = guarded(memory, guard, t, page, hit, victim)
        with memory.when(~hit & full):
            memory["used", victim] = _ABSENT
        memory["used", page] = first + t
        memory["filled"] += ~hit & ~full
        return memory.state, outcome(hit, full, victim)

    state, ours = each_request(step, {**state, "cursor": cells(len(logs))}, count, pages, followed)
    del state["cursor"]
    return state, ours
