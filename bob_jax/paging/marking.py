"""Randomized marking."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.paging.memory import Cells, Memory, cells
from bob_jax.paging.policy import FREE, HIT, CachePolicy, Request, Shape, noise


class Marking(CachePolicy):
    """Fiat, Karp, Luby, McGeoch, Sleator and Young: evicts a random page not yet used in this phase. Ratio 2H_k."""

    key: Array

    def init(self, shape: Shape) -> Cells:
        # The marked pages fill the first slots.
        return {
            "slot": cells(shape.pages, -1),
            "page": cells(shape.slots, FREE),
            "marked": jnp.int32(0),
            "full": jnp.array(False),
        }

    def hints(self, pages: np.ndarray, first: int) -> Array:
        return noise(self.key, np.arange(first, first + len(pages), dtype=np.int32))

    def act(self, memory: Memory, request: Request) -> Array:
        slot = memory["slot", request.page]
        hit = slot >= 0
        with memory.when(~hit & (memory["marked"] == request.size)):
            memory["marked"], memory["full"] = 0, True
        marked = memory["marked"]
        drawn = marked + request.hint % jnp.maximum(request.size - marked, 1)
        slot = jnp.where(hit, slot, jnp.where(memory["full"], drawn, marked))
        victim, first_unmarked = memory["page", slot], memory["page", marked]
        with memory.when(slot >= marked):
            with memory.when(first_unmarked != FREE):
                memory["page", slot], memory["slot", first_unmarked] = first_unmarked, slot
                memory["slot", victim] = -1
            memory["page", marked], memory["slot", request.page] = request.page, marked
            memory["marked"] += 1
        return jnp.where(hit, HIT, victim)
