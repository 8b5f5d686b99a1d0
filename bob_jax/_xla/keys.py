"""`jax.random.fold_in` and `jax.random.split`, as compiled programs that the command line can cache on disk."""

import jax
from jax import Array

from bob_jax._xla.programs import jit_once


def fold_in(key: Array, number: int) -> Array:
    return jit_once(jax.random.fold_in)(key, number)


def _halves(key: Array) -> tuple[Array, ...]:
    return tuple(jax.random.split(key))


def split(key: Array) -> tuple[Array, Array]:
    return jit_once(_halves)(key)
