"""Asking XLA to compile a whole loop as one kernel, which on a CPU makes it several times faster.

JAX 0.12.1 does that by itself. Earlier versions do it for a call that carries a *tag*, a piece of XLA metadata, but
they abort the process if the call holds an operation that their kernel emitter lacks. So a call is tagged only if all
its operations are known to be safe, and only on the versions in `TAGGED_VERSIONS`. JAX 0.12.2 instead needs a tag on
the body of the loop, and ignores a tag that it cannot honour.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from bob_jax._xla.programs import default_platform
from bob_jax._xla.tracing import is_typed_key
from bob_jax._xla.versions import SPLITS_LONG_LOOPS, TAGGED_VERSIONS, jaxprs_in_params

_FUSES_READS = jax.__version_info__ < (0, 12)
"""Whether XLA fuses the read of one array element into the operations that use it, and copies the whole array.

Wrapping the read in `unfused` prevents that copy.
"""

FlatFunction = Callable[..., Sequence[Array]]
"""A function from arrays to a list of arrays."""

_SAFE = frozenset(
    """abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim cbrt ceil checkpoint clamp
    closed_call clz concatenate cond convert_element_type copy cos cumlogsumexp cummax cummin cumprod cumsum
    custom_jvp_call custom_vmap_call digamma div dynamic_slice dynamic_update_slice eq eq_to erf erf_inv erfc exp exp2
    expm1 floor gather ge gt integer_pow iota is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne
    neg nextafter not optimization_barrier or pad platform_index population_count pow random_bits random_fold_in
    random_seed random_split random_unwrap random_wrap reduce_and reduce_or rem remat2 reshape rev round rsqrt scan
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tan tanh threefry2x32 tile transpose unstack while xla_metadata_value xor""".split()  # noqa: SIM905
)
_LIBRARY_SIZE = 4096
"""XLA hands a reduction of this many floats to a library, which a kernel cannot call."""


def uses_tags() -> bool:
    return jax.__version__ in TAGGED_VERSIONS


def _is_safe(equation: Any) -> bool:
    name = equation.primitive.name
    inputs = [each.aval for each in equation.invars]
    if name in ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min"):
        return inputs[0].size < _LIBRARY_SIZE or jnp.issubdtype(inputs[0].dtype, jnp.integer)
    if name == "dot_general":
        small = all(each.size < _LIBRARY_SIZE and each.dtype == jnp.float32 for each in inputs)
        return small and equation.outvars[0].aval.ndim <= 1
    if name.startswith("scatter"):  # With one index it becomes a plain write.
        return math.prod(inputs[1].shape[:-1]) == 1
    return name in _SAFE and all(map(_fits_a_kernel, jaxprs_in_params(equation.params)))


def _fits_a_kernel(jaxpr: core.Jaxpr) -> bool:
    return not jaxpr.effects and all(map(_is_safe, jaxpr.eqns))


def unfused(function: Callable[..., Array], *arguments: Array) -> Array:
    """Call `function(*arguments)`, and keep XLA from recomputing the result inside each operation that uses it.

    `function` must be jitted.
    """
    if _FUSES_READS and default_platform() == "cpu":
        return set_xla_metadata(function(*arguments), inlineable="false")
    return function(*arguments)


def slices(array: Array, starts: Array, *, length: int) -> Array:
    """[S, length]: the slices of `array` that begin at `starts` [S].

    They are read in one operation, because JAX 0.12.2 splits up any kernel that reads a large array in two places.
    """
    return jax.vmap(lambda start: lax.dynamic_slice_in_dim(array, start, length))(starts)


def hidden_zero(value: Array) -> Array:
    """Compute 0 from the integer `value`, in a way that XLA cannot simplify.

    Adding this zero to a number forces XLA to compute `value` first.
    """
    return (value & 1) >> 1


@jax.jit
def _zero_after_reading(*arrays: Array) -> Array:
    """A 0 that depends on every argument."""
    total = jnp.int32(0)
    for array in arrays:
        numbers = jax.random.key_data(array) if is_typed_key(array) else array
        total += jnp.int32(numbers[(0,) * numbers.ndim].astype(bool))
    return hidden_zero(total)


def _tagged(function: FlatFunction, arrays: Sequence[Array]) -> Sequence[Array]:
    @jax.jit
    def kernel(*filled: Array) -> tuple[Sequence[Array], Array]:
        # The emitter also aborts on an argument that is never read, so all are read.
        zero = set_xla_metadata(_zero_after_reading(*filled), inlineable="false")
        rest = iter(filled)
        *given, last = (next(rest) if each.size else jnp.empty(each.shape, each.dtype) for each in arrays)
        # The last is the loop's count, if it has one. If that waits for the reads, no array is copied for them.
        return function(*given, last + zero if last.dtype == jnp.int32 else last), zero

    # Without the barrier XLA would fold a constant in, and leave the argument unread.
    results, zero = kernel(*lax.optimization_barrier([each for each in arrays if each.size]))
    set_xla_metadata(zero, xla_cpu_small_call="true", inlineable="false")
    return results


def as_one_kernel(function: FlatFunction) -> FlatFunction:
    """Wrap `function` so that XLA compiles it as one kernel, if this version of JAX needs a tag and the tag is safe.

    No transformation, such as `vmap` or `grad`, may be applied to the result.
    """
    if not uses_tags():
        return function

    def call(*arrays: Array) -> Sequence[Array]:
        traced = jax.make_jaxpr(function)(*arrays)
        if any(each.size for each in arrays) and _fits_a_kernel(traced.jaxpr):
            return _tagged(core.jaxpr_as_fun(traced), arrays)
        return core.jaxpr_as_fun(traced)(*arrays)

    return call


def turn_as_one_kernel(turn: Callable[..., Any]) -> Callable[..., Any]:
    """Tag `turn`, the body of a loop, as one kernel, on the version of JAX that would otherwise split the loop up.

    The loop must also do something else in each iteration, such as counting. If its body is this call and nothing more,
    XLA takes the call's arguments for constants, and the loop never ends.
    """
    if not SPLITS_LONG_LOOPS:
        return turn
    call = jax.jit(turn)

    def tagged(*arguments: Any) -> Any:
        return set_xla_metadata(call(*arguments), xla_cpu_small_call="true", inlineable="false")

    return partial(lax.platform_dependent, cpu=tagged, default=call)
