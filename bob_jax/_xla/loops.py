"""`each_round`: `lax.scan` over rounds, in the form that suits the device, without an XLA flag.

`plain_loop` defines the result, and every other form must agree with it. For a GPU the loop is unrolled. On a CPU under
JAX 0.12.2, the loop's body gets the tag of `turn_as_one_kernel`, which stays valid under any transformation.

Two more optimisations make the loop faster on a CPU: tagging the whole loop with `as_one_kernel`, and playing the
*streams* of a `vmap`, which are the items of its batch, one after another. Both are correct only if no further
transformation follows. So the loop is wrapped in a JAX primitive that merely records each `vmap`, and the optimisations
are applied when the program is lowered. Neither is applied to a derivative, or on any other device.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, export, lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from bob_jax._xla.kernels import FlatFunction, as_one_kernel, turn_as_one_kernel, uses_tags
from bob_jax._xla.tracing import has_explicit_axes
from bob_jax._xla.versions import FORGETS_X64, TESTED_VERSIONS, enable_x64

State = TypeVar("State")
Step = Callable[[State, Any], tuple[State, Any]]
Tag = Callable[[Callable[..., Any]], Callable[..., Any]]
"""A function that wraps the body of a loop in a hint for the compiler, and leaves its values as they are."""

_ROUNDS_IN_A_TURN = 4
"""How many rounds are unrolled for a GPU. The aim is that XLA fuses them, and copies the state less often."""


def plain_loop(
    step: Step[State], state: State, rows: Any, count: Array | None, *, tag: Tag = lambda turn: turn
) -> tuple[State, Any]:
    """`lax.scan(step, state, rows)`. With a `count`, only that many rows are played, and the other records are 0."""
    if count is None:
        return lax.scan(tag(step), state, rows)
    jitted_step = jax.jit(step)  # It is then traced once, for the shapes and for the loop.

    def row(t: Array | int) -> Any:
        read = partial(lax.dynamic_index_in_dim, index=t, keepdims=False, allow_negative_indices=False)
        return jax.tree.map(read, rows)

    def turn(t: Array, loop: tuple[State, Any]) -> tuple[State, Any]:
        state, records = loop
        state, record = jitted_step(state, row(t))
        write = partial(lax.dynamic_update_index_in_dim, index=t, axis=0, allow_negative_indices=False)
        return state, jax.tree.map(write, records, record)

    length = len(jax.tree.leaves(rows)[0])
    _, one_record = jitted_step.eval_shape(state, row(0))
    no_records = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), one_record)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), tag(turn), (state, no_records))


def _unrolled_off_cpu(step: Step[State], state: State, rows: Any, _: Any, *, tag: Tag) -> tuple[State, Any]:
    scan = partial(lax.scan, tag(step))
    return lax.platform_dependent(state, rows, cpu=scan, default=partial(scan, unroll=_ROUNDS_IN_A_TURN))


def not_fused_across_rounds(state: State) -> State:
    """Return `state` unchanged, but behind an optimisation barrier on any device other than a CPU.

    The barrier keeps XLA from fusing consecutive unrolled rounds, which for a blend takes many minutes to compile.
    """

    def written_out(state: State) -> State:
        return jax.tree.map(lambda leaf: lax.optimization_barrier(leaf) if jnp.ndim(leaf) else leaf, state)

    return lax.platform_dependent(state, cpu=lambda state: state, default=written_out)


def each_round(
    step: Step[State], state: State, rows: Any, count: Array | None = None, *, in_turn: bool = False
) -> tuple[State, Any]:
    """`plain_loop`, as fast as this version of JAX allows. Call it under `jit`.

    Args:
        step: From a state and one row to the next state and that round's records.
        state: The state before the first row.
        rows: A pytree whose leaves have a leading axis of rounds.
        count: If given, only the first `count` rows are played. The count is a value and not a shape, so all counts
            share one program, but there is no reverse-mode gradient.
        in_turn: If true, a CPU plays the items of a `vmap` one after another. That is far quicker for steps that branch
            or chase pointers.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return plain_loop(step, state, rows, count)
    is_unrolled = count is None and not in_turn  # A step that branches is large, and would take minutes to compile.
    whole_loop = partial(_unrolled_off_cpu if is_unrolled else plain_loop, step, tag=turn_as_one_kernel)
    has_cpu_trick = jax.__version__ in TESTED_VERSIONS and (in_turn or uses_tags())
    if not has_cpu_trick or has_explicit_axes():  # The primitive has no rule for shardings.
        return whole_loop(state, rows, count)
    return as_one_operation(whole_loop, state, rows, count, in_turn=in_turn)


def as_one_operation(
    function: Callable[..., Any], *arguments: Any, in_turn: bool, on_entry: Callable[[Array], Array] = jnp.asarray
) -> Any:
    """Call `function(*arguments)` as one operation of the primitive `_loop_p`, which records transformations.

    Each array that goes in first passes through `on_entry`.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # What `function` has closed over becomes an argument if it is traced, so that the primitive's rules see it.
    is_traced = [isinstance(each, jax.core.Tracer) for each in traced.consts]
    captured = list(compress(traced.consts, is_traced))
    constants = [None if hidden else each for each, hidden in zip(traced.consts, is_traced, strict=True)]
    jaxpr = traced.jaxpr

    def one_stream(*arrays: Array) -> Sequence[Array]:
        closed = core.ClosedJaxpr(jaxpr, _merged(constants, is_traced, arrays))
        return core.jaxpr_as_fun(closed)(*arrays[sum(is_traced) :])

    arrays = [on_entry(each) for each in (*captured, *jax.tree.leaves(arguments))]
    if jaxpr.effects:  # The primitive would hide them.
        results = one_stream(*arrays)
    else:
        loop = _Loop(
            one_stream, (jaxpr, constants), tuple(traced.out_avals), in_turn, jax.config.read("jax_enable_x64")
        )
        results = _loop_p.bind(*arrays, loop=loop)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _merged(arrays: Sequence[Any], chosen: Sequence[bool], values: Sequence[Array]) -> list[Array]:
    """`arrays`, with `values` in the `chosen` places."""
    rest = iter(values)
    return [next(rest) if is_chosen else each for each, is_chosen in zip(arrays, chosen, strict=True)]


class _Batch(NamedTuple):
    """One `vmap`. It is over the first axis of each mapped argument, and of every result."""

    size: int
    mapped: tuple[bool, ...]  # for each argument

    def together(self, function: FlatFunction) -> FlatFunction:
        return jax.vmap(function, tuple(0 if each else None for each in self.mapped), axis_size=self.size)

    def one_by_one(self, function: FlatFunction) -> FlatFunction:
        def call(*arrays: Array) -> Sequence[Array]:
            return lax.map(lambda row: function(*_merged(arrays, self.mapped, row)), [*compress(arrays, self.mapped)])

        return call


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """A traced loop, and the `vmap`s around it."""

    one_stream: FlatFunction
    program: tuple[Any, list[Any]]  # the jaxpr and the constants of that function, for a digest to see
    result_types: tuple[Any, ...]  # of one stream
    in_turn: bool
    in_float64: bool  # whether it was traced under `jax.enable_x64`
    batches: tuple[_Batch, ...] = ()  # the innermost first

    def __repr__(self) -> str:
        return f"<loop in batches of {[batch.size for batch in self.batches]}>"


def _plain(*arrays: Array, loop: _Loop) -> Sequence[Array]:
    function = loop.one_stream
    for batch in loop.batches:
        function = batch.together(function)
    with enable_x64(loop.in_float64):
        return function(*arrays)


def _on_a_cpu(*arrays: Array, loop: _Loop) -> Sequence[Array]:
    function = as_one_kernel(loop.one_stream if loop.in_turn else partial(_plain, loop=loop))
    for batch in loop.batches if loop.in_turn else ():
        function = batch.one_by_one(function)
    with enable_x64(loop.in_float64):
        return function(*arrays)


def _result_types(*_: Any, loop: _Loop) -> list[Any]:
    if not loop.batches:
        return list(loop.result_types)
    sizes = tuple(batch.size for batch in reversed(loop.batches))
    return [jax.core.ShapedArray((*sizes, *each.shape), each.dtype, each.weak_type) for each in loop.result_types]


def _under_vmap(axis: Any, arrays: Sequence[Array], axes: Sequence[int | None], *, loop: _Loop) -> tuple[Any, Any]:
    mapped = tuple(each is not None for each in axes)
    if not any(mapped):
        return _loop_p.bind(*arrays, loop=loop), [None] * len(loop.result_types)
    leading = [array if at is None else jnp.moveaxis(array, at, 0) for array, at in zip(arrays, axes, strict=True)]
    batched = dataclasses.replace(loop, batches=(*loop.batches, _Batch(axis.size, mapped)))
    return _loop_p.bind(*leading, loop=batched), [0] * len(loop.result_types)


def _under_jvp(arrays: Sequence[Array], tangents: Sequence[Any], *, loop: _Loop) -> tuple[Any, Any]:
    moving = [not isinstance(each, ad.Zero) for each in tangents]

    def function(*values: Array) -> Sequence[Array]:
        return _plain(*_merged(arrays, moving, values), loop=loop)

    results, slopes = jax.jvp(function, [*compress(arrays, moving)], [*compress(tangents, moving)])
    return results, [ad.Zero(jax.typeof(each)) if each.dtype == jax.dtypes.float0 else each for each in slopes]


def _lowered_for_a_cpu(context: Any, *operands: Any, loop: _Loop) -> Any:
    """Lower the loop for a CPU, with the optimisations if all shapes are known and the program has one device.

    With several devices, XLA would put the calls between devices inside the kernel, and fail.
    """
    is_partitioned = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    is_symbolic = any(export.is_symbolic_dim(size) for each in context.avals_in for size in each.shape)
    rule = _plain if is_partitioned or is_symbolic else _on_a_cpu
    return mlir.lower_fun(rule, multiple_results=True)(context, *operands, loop=loop)


_loop_p = core.Primitive("loop_over_rounds")
_loop_p.multiple_results = True
if jax.__version__ in TESTED_VERSIONS or FORGETS_X64:
    _loop_p.def_impl(_plain)
    _loop_p.def_abstract_eval(_result_types)
    batching.fancy_primitive_batchers[_loop_p] = _under_vmap
    ad.primitive_jvps[_loop_p] = _under_jvp
    mlir.register_lowering(_loop_p, mlir.lower_fun(_plain, multiple_results=True))
    mlir.register_lowering(_loop_p, _lowered_for_a_cpu, platform="cpu")


@custom_vmap
def any_stream(going: Array) -> Array:
    """Return the flag `going` or, under `vmap`, whether it is true for any item of the batch.

    Use this as the condition of a `while_loop` whose body masks its own writes. It saves the select over the whole
    state that `vmap` would otherwise add to each iteration.
    """
    return going


@any_stream.def_vmap
def _any_stream(size: int, mapped: list[bool], going: Array) -> tuple[Array, bool]:
    return any_stream(going.any(0)), False
