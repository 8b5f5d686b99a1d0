"""Continuous upper bounds on step functions, for the bounds that take `smooth=True`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float, float_above

POWERS = 2.0 ** np.arange(1, 41)

_RAMP = 0.25
"""How far below its threshold the smooth form of `passed` begins to rise, in doublings."""


def longest_timescale(horizon: Number) -> Array:
    """H, the longest timescale of a ladder: `horizon` rounded up to one of the `POWERS`."""
    return jnp.where(as_float(POWERS / 2) < jnp.maximum(horizon, 2), as_float(POWERS), 0).max()


def across_powers(bound: Callable[[Array], Array], size: Number, *, smooth: bool) -> Array:
    """`bound(size)`, for a positive `bound` that first rounds its argument up to a power of two.

    If `smooth`, the result is interpolated by a power law from each power of two to the next. At a power of two it
    takes the higher of the values of `bound` on either side, since a bound may also step down.
    """
    if not smooth:
        return bound(as_float(float_above(size)))
    doublings = jnp.log2(jnp.maximum(as_float(size), 1))
    whole = jnp.minimum(jnp.floor(doublings), len(POWERS) - 2)
    places = jnp.maximum(whole.astype(jnp.int32) + jnp.arange(-1, 2, dtype=jnp.int32), 0)
    before, here, following = jax.vmap(bound)(as_float(POWERS)[places])
    left = jnp.maximum(before, here)
    right = jnp.maximum(here, following)
    return left * (right / left) ** (doublings - whole)


def passed(value: Number, threshold: Number, *, smooth: bool) -> Array:
    """1 if `value` is at least `threshold`, and else 0.

    If `smooth`, the result rises continuously from a little below the threshold, and reaches 1 at the threshold.
    """
    if not smooth:
        return as_float(value >= threshold)
    return jnp.clip(1 + jnp.log2(as_float(value) / as_float(threshold)) / _RAMP, 0, 1)
