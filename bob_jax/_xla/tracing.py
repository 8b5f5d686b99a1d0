"""Whether code runs inside `jit`, `vmap` or `grad`. Outside them it may use threads, NumPy and the program cache."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax._xla.versions import trace_state

with jax.core.eval_context():
    _UNTRANSFORMED = trace_state()


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_typed_key(value: Any) -> bool:
    """Whether `value` is a random key of the new style, traced or not. NumPy has no type for such keys."""
    return isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def untransformed() -> bool:
    """Whether the caller is outside every transformation. Asking leaves no operation in a traced program."""
    return trace_state() == _UNTRANSFORMED


def under_transformation(*arrays: Any) -> bool:
    """Whether one of `arrays` is traced, or the caller is inside `jit`, where the result of any JAX call is traced.

    Do not use this to test an algorithm, whose functions may hold traced values in their closures. Use `untransformed`
    instead.
    """
    if untransformed():
        return False
    return any(map(is_traced, (*arrays, jax.device_put(np.int32(0)))))


def has_explicit_axes() -> bool:
    """Whether the caller is inside `jax.set_mesh`, with a mesh whose axes are part of each array's type."""
    return jax.sharding.AxisType.Explicit in jax.sharding.get_abstract_mesh().axis_types


def as_array(value: ArrayLike, dtype: Any) -> Array:
    """`jnp.asarray`, without the small program that it would compile for a value on the host."""
    if isinstance(value, np.ndarray | np.number | float | int) and untransformed():
        with np.errstate(over="ignore"):
            return jax.device_put(np.array(value, dtype))
    return jnp.asarray(value, dtype)
