"""A part of a program that works in float64, whatever the rest does.

JAX 0.7 traces such a part again for `vmap`, outside its `enable_x64` block, and then mixes 32-bit numbers into it. On
that version the part is therefore wrapped in one JAX primitive, whose transformation rules enter the block again.
"""

from collections.abc import Callable
from typing import TypeVar

from jax import lax

from bob_jax._xla.loops import as_one_operation
from bob_jax._xla.tracing import untransformed
from bob_jax._xla.versions import FORGETS_X64, enable_x64

Value = TypeVar("Value")


def in_float64(function: Callable[[], Value]) -> Value:
    """`function()` under `enable_x64`. Its results must have no 64-bit arrays, and need no gradient."""
    with enable_x64():
        if untransformed() or not FORGETS_X64:
            return function()
        return as_one_operation(function, in_turn=False, on_entry=lax.stop_gradient)
