"""Pointer-style programming on JAX arrays, without XLA copying an array at every step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

Loop = TypeVar("Loop")
Cells = dict[str, Array]
Address = str | tuple[str, Any]


def cells(size: int, value: Any = 0, dtype: Any = jnp.int32) -> Array:
    """An array for `Memory`. It has one spare cell at the end, which takes the writes that are switched off."""
    return jnp.full(size + 1, value, dtype)


class Memory:
    """Named scalars and arrays, read and written in program order while one step is traced.

    `memory["size"]` is a scalar and `memory["next", page]` a cell. It only builds a pure function: `state` goes in
    and comes out. Reading out of bounds gives some cell's value, so a read needs no guard.
    """

    def __init__(self, state: Cells) -> None:
        self.state = dict(state)
        self._active: Array | None = None
        self._reads: dict[str, Array] = {}

    def __getitem__(self, address: Address) -> Array:
        if isinstance(address, str):
            return self.state[address]
        name, index = address
        value = lax.dynamic_index_in_dim(self.state[name], index, keepdims=False, allow_negative_indices=False)
        # XLA copies an array unless it can see that each read precedes the next write. The barrier shows it that;
        # jax 0.10 drops barriers too early, so the next write's index is also made to depend on this value.
        self.state[name], value = lax.optimization_barrier((self.state[name], value))
        self._reads[name] = self._reads.get(name, 0) ^ value.astype(jnp.int32)
        return value

    def __setitem__(self, address: Address, value: Any) -> None:
        name = address if isinstance(address, str) else address[0]
        old = self.state[name]
        value = jnp.asarray(value, old.dtype)
        if isinstance(address, str):
            self.state[name] = value if self._active is None else lax.select(self._active, value, old)
        else:
            index = address[1] if self._active is None else jnp.where(self._active, address[1], len(old) - 1)
            if name in self._reads:
                index += (self._reads.pop(name) & 1) >> 1  # adds 0
            self.state[name] = lax.dynamic_update_index_in_dim(old, value, index, 0, allow_negative_indices=False)

    @contextmanager
    def when(self, condition: Array) -> Iterator[None]:
        """Writes and loops inside take effect only if `condition` holds."""
        outer = self._active
        self._active = condition if outer is None else outer & condition
        yield
        self._active = outer

    def loop(self, going: Callable[[Loop], Array], body: Callable[[Loop], Loop], first: Loop) -> Loop:
        """`lax.while_loop` with a `body` that reads and writes this memory."""
        for name in list(self._reads):
            self[name, len(self.state[name]) - 1] = 0  # settles the reads so far
        outer, self._active = self._active, None

        def turn(both: tuple[Cells, Loop]) -> tuple[Cells, Loop]:
            self.state = dict(both[0])
            value = body(both[1])
            return self.state, value

        def test(both: tuple[Cells, Loop]) -> Array:
            return going(both[1]) if outer is None else outer & going(both[1])

        self.state, last = lax.while_loop(test, turn, (self.state, first))
        self._active, self._reads = outer, {}
        return last
