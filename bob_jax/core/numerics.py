"""Arithmetic that stays accurate in float32, and that serves both the host and `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bob_jax._xla.loops import each_round
from bob_jax._xla.tracing import as_array, is_traced
from bob_jax.core.arguments import refuse_function
from bob_jax.core.learner import Number


def as_float(value: ArrayLike) -> Array:
    """`value` in JAX's default float type: float32, or float64 under `jax.enable_x64`."""
    refuse_function("a setting", value)
    return as_array(value, jnp.result_type(float))


def float_above(count: Any) -> Any:
    """`count` as a float that JAX can hold, rounded up if it is a whole number that JAX cannot.

    Float32 would round a horizon of 2²⁴ + 1 down to 2²⁴, for which a ladder has one level fewer. A value on the host
    stays on the host.
    """
    xp = namespace(count)
    given = xp.asarray(count)
    rounded = given.astype(jnp.result_type(float))
    is_too_low = (given > 2**24) & (rounded.astype(given.dtype) < given)
    above = rounded + xp.where(is_too_low, rounded * np.finfo(rounded.dtype).eps, 0)
    return above if xp is jnp or above.ndim else float(above)


def namespace(*values: Any) -> Any:
    """NumPy, or `jax.numpy` if one of `values` is traced. With it, one formula serves the host and `jit`."""
    return jnp if any(map(is_traced, jax.tree.leaves(values))) else np


def least(values: Array) -> Array:
    """`values.min()`. The gradient of `min` is NaN if XLA computes the values twice and rounds them differently."""
    return values.ravel()[values.argmin()]


def rises_of_the_least(next_totals: Callable[[Array, Any], Array], totals: Array, rows: Any) -> Array:
    """Return how much the minimum of some running totals rises in each round [T].

    The totals start as `totals`, whose minimum must be 0, and `next_totals(totals, row)` gives them after a round. Only
    their differences are carried from round to round, which keeps them accurate in float32.
    """

    def step(totals: Array, row: Any) -> tuple[Array, Array]:
        totals = next_totals(totals, row)
        return totals - totals.min(), totals.min()

    _, rises = each_round(step, totals, rows)
    return rises


def rising_root(function: Callable[[Array], Array], *, high: Array) -> Array:
    """Find the root of the increasing `function` between 0 and `high`, by bisection.

    The function is above 0 at the returned point, unless that point is `high`. The gradient comes from implicit
    differentiation.
    """

    def bisect(function: Callable[[Array], Array], high: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            above = function(middle) > 0
            return jnp.where(above, low, middle), jnp.where(above, middle, high)

        _, high = lax.fori_loop(0, 64, halve, (jnp.zeros_like(high), high))
        return high

    return lax.custom_root(function, high, bisect, lambda linear, value: value / linear(jnp.ones_like(value)))


def as_float64(values: ArrayLike) -> Any:
    """Return a float64 copy of `values`, for use under `jax.enable_x64`.

    A copy is needed because JAX may reuse the float32 version of an array that it has converted before.
    """
    return np.array(values, np.float64)


def roundoff(dtype: type = float) -> float:
    """A generous bound on the relative error of one round's arithmetic: about 1e-6 in float32."""
    return 8 * float(jnp.finfo(jnp.result_type(float) if dtype is float else dtype).eps)


class CompensatedSum(NamedTuple):
    """A compensated sum: what rounding drops from `value` waits in `residue`."""

    value: Array
    residue: Array

    @staticmethod
    def of(value: Number) -> "CompensatedSum":
        return CompensatedSum(as_float(value), jnp.zeros_like(as_float(value)))

    def plus(self, term: Number) -> "CompensatedSum":
        term = term + self.residue
        value = self.value + term
        return CompensatedSum(value, term - (value - self.value))


def padded(rows: np.ndarray, length: int) -> np.ndarray:
    """`rows`, with rows of zeros added up to `length`."""
    if len(rows) == length:
        return rows
    whole = np.zeros((length, *rows.shape[1:]), rows.dtype)
    whole[: len(rows)] = rows
    return whole


def next_uses(requests: Any) -> Any:
    """When each request's page or point is next requested; the length of the trace if never."""
    xp = namespace(requests)
    rounds = len(requests)
    order = xp.argsort(requests, stable=True).astype(np.int32)
    following = xp.where(requests[order[1:]] == requests[order[:-1]], order[1:], np.int32(rounds))
    if xp is jnp:
        return jnp.full(rounds, rounds, jnp.int32).at[order[:-1]].set(following)
    times = np.full(rounds, rounds, np.int32)
    times[order[:-1]] = following
    return times
