"""Pointer-style programming on JAX arrays, without XLA copying an array at every step."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax._xla.kernels import hidden_zero, turn_as_one_kernel, unfused
from bob_jax._xla.loops import any_stream
from bob_jax.errors import InputError

Loop = TypeVar("Loop")
Cells = dict[str, Array]
Address = str | tuple[str, Any]

_SPARE = -1
"""An index that addresses an array's spare cell, the extra last cell that `with_spares` adds."""


def with_spares(state: Mapping[str, Any]) -> Cells:
    """Convert `state` to the form that `Memory` needs.

    Each array gains a spare cell at its end. A write that is disabled, by `Memory.when` or by a negative index, goes to
    that cell.
    """
    if not isinstance(state, Mapping) or any(jnp.ndim(value) > 1 for value in state.values()):
        raise InputError("a cache policy's init must return a dict of numbers and one-dimensional arrays")
    arrays = {name: jnp.asarray(value, "int32" if type(value) is int else None) for name, value in state.items()}
    return {name: jnp.pad(array, (0, 1)) if array.ndim else array for name, array in arrays.items()}


@jax.jit
def _read(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _unsigned(index: Any) -> Array:
    """Cast `index` to unsigned. A negative index becomes huge, and XLA then clamps it to the spare cell."""
    return jnp.int32(index).astype(jnp.uint32)


class _Carry(NamedTuple):
    """What passes from one turn of `Memory.loop` to the next."""

    cells: Cells
    value: Any  # the caller's


class Memory:
    """Named numbers and arrays, read and written in program order while one step is traced.

    `memory["size"]` is a number and `memory["next", page]` a cell of an array. It only builds a pure function: `state`
    goes in and comes out. At a negative index, such as `FREE`, a write does nothing and a read gives any value.
    """

    def __init__(self, state: Cells) -> None:
        self.state = dict(state)
        self._active: Array | None = None
        self._reads: dict[str, Array] = {}

    def __getitem__(self, address: Address) -> Array:
        if isinstance(address, str):
            return self.state[address]
        name, index = address
        value = unfused(_read, self.state[name], _unsigned(index))
        # XLA copies an array unless it can see that each read precedes the next write. The barrier shows it that;
        # jax 0.10 drops barriers too early, so the next write's index is also made to depend on this value.
        self.state[name], value = lax.optimization_barrier((self.state[name], value))
        self._reads[name] = self._reads.get(name, 0) ^ value.astype(jnp.int32)
        return value

    def __setitem__(self, address: Address, value: Any) -> None:
        if isinstance(address, str):
            old = self.state[address]
            value = jnp.asarray(value, old.dtype)
            self.state[address] = value if self._active is None else lax.select(self._active, value, old)
            return
        name, index = address
        old = self.state[name]
        value = jnp.asarray(value, old.dtype)
        if self._active is not None:
            index = jnp.where(self._active, index, _SPARE)
        if name in self._reads:
            index = jnp.int32(index) + hidden_zero(self._reads.pop(name))
        self.state[name] = lax.dynamic_update_index_in_dim(old, value, _unsigned(index), axis=0)

    def settled(self) -> Cells:
        """Return `state` in a form that another `Memory` can write to in the same step, without XLA copying it.

        Each array that was read since its last write gets a dummy write, which orders those reads before any later
        writes.
        """
        for name in list(self._reads):
            self[name, _SPARE] = 0
        return self.state

    @contextmanager
    def when(self, condition: Array) -> Iterator[None]:
        """Writes and loops inside take effect only if `condition` holds."""
        outer = self._active
        self._active = jnp.asarray(condition) if outer is None else outer & condition
        yield
        self._active = outer

    def loop(self, going: Callable[[Loop], Array], body: Callable[[Loop], Loop], first: Loop) -> Loop:
        """`lax.while_loop` with a `body` that reads and writes this memory. The test `going` may only read it."""
        outer = self._active

        def is_active(carry: _Carry) -> Array:
            self.state = dict(carry.cells)
            self._reads = {}
            return going(carry.value) if outer is None else outer & going(carry.value)

        def body_on(carry: _Carry, active: Array) -> _Carry:
            self.state = dict(carry.cells)
            self._active = active
            self._reads = {}  # JAX traces the body again if that changes the type of a value.
            value = body(carry.value)
            return _Carry(self.state, value)

        def turn(carry: _Carry) -> _Carry:
            # Under `vmap` the loop goes on while any stream does, so each masks its own writes.
            active = is_active(carry)
            cells, value = turn_as_one_kernel(body_on)(carry, active)
            # This masking must stay outside the tagged call; `turn_as_one_kernel` says why.
            return _Carry(cells, jax.tree.map(lambda new, old: jnp.where(active, new, old), value, carry.value))

        last = lax.while_loop(lambda carry: any_stream(is_active(carry)), turn, _Carry(self.settled(), first))
        self.state = last.cells
        self._active = outer
        self._reads = {}
        return last.value
