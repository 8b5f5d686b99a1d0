"""`jnp.argmin`, in a form that XLA vectorises inside a loop."""

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

_LANES = 8
_MOST_SLICES = 16


def ordered_bits(values: Array) -> Array:
    """Integers of the floats' own width that sort as the floats do."""
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(values, integer)
    return jnp.where(bits < 0, jnp.iinfo(integer).min - bits, bits)


def _folded(values: Array) -> Array:
    """Shorten the last axis but keep its minimum, by taking the elementwise minimum of a few slices.

    This is faster than XLA's own reduction.
    """
    count = values.shape[-1]
    width = min(_LANES * -(-count // (_LANES * _MOST_SLICES)), count)
    ends = (*range(width, count, width), count)
    slices = (lax.slice_in_dim(values, end - width, end, axis=-1) for end in ends)
    return reduce(lambda a, b: lax.select(a < b, a, b), slices)


def argmin(values: Array) -> Array:
    """The index of the first least value along the last axis, as int32. No value may be NaN."""
    values = lax.stop_gradient(jnp.asarray(values))
    least = ordered_bits(_folded(values)).min(-1, keepdims=True)
    index = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
    return _folded(jnp.where(ordered_bits(values) == least, index, values.shape[-1] - 1)).min(-1)


def value_at(values: Array, index: Array) -> Array:
    """`values` [..., N] at `index` [...], which must exist. An unsigned index spares the check for a negative one."""
    unsigned = index[..., None].astype(jnp.uint32)
    return jnp.take_along_axis(values, unsigned, axis=-1, mode="promise_in_bounds")[..., 0]
