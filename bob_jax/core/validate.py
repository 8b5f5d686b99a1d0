"""Checks on arguments. Traced values pass, since they have no value yet."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bob_jax._xla.tracing import is_traced, is_typed_key
from bob_jax.core.algorithm import Algorithm, asking_for_context
from bob_jax.core.arguments import refuse_function
from bob_jax.core.learner import Constant, Learner
from bob_jax.core.module import modules_in
from bob_jax.errors import InputError


def is_key(leaf: Any) -> bool:
    """Whether `leaf` is a random key: of the new style, or the 32-bit words that `jax.random.PRNGKey` gives."""
    is_old_style = (
        isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype == np.uint32 and leaf.shape[-1:] in ((2,), (4,))
    )
    return is_old_style or is_typed_key(leaf)


def holds_a_key(algorithm: Any) -> bool:
    """Whether `algorithm` holds a random key, so that its cost is that of one random path."""
    return any(map(is_key, jax.tree.leaves(algorithm)))


def check_amount(name: str, value: Any) -> None:
    """Refuse anything but finite numbers that are at least 0."""
    if is_traced(value):
        return
    refuse_function(name, value)
    array = np.asarray(value)
    is_real = array.dtype.kind in "iu" or jnp.issubdtype(array.dtype, jnp.floating)  # NumPy lacks a kind for bfloat16.
    if not is_real or not (np.isfinite(array) & (array >= 0)).all():
        shown = f", not {value!r}" if array.ndim == 0 else ""
        raise InputError(f"{name} must be finite and at least 0{shown}")


def check_number(name: str, value: Any) -> None:
    """Refuse anything but one finite number that is at least 0."""
    if np.ndim(value):
        raise InputError(f"{name} must be one number, not of shape {np.shape(value)}")
    check_amount(name, value)


def check_tolerance(value: Any) -> None:
    check_amount("the tolerance", value)
    if not is_traced(value) and (np.ndim(value) or value > 1000):
        raise InputError(
            f"the tolerance is one share of the baseline's absolute costs, such as 0.01 for 1%, not {value!r}"
        )


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def as_members(members: Any) -> tuple[Any, ...]:
    """The algorithms of a list, or of a dict from names to them."""
    if isinstance(members, Mapping):
        return tuple(members.values())
    if not isinstance(members, list | tuple):
        raise InputError(f"members must be a list of algorithms or a dict of them, not {type(members).__name__}")
    return tuple(members)


def member_names(members: Any) -> tuple[str, ...]:
    """The names of the members in a dict. A list of members has no names."""
    return tuple(map(str, members)) if isinstance(members, Mapping) else ()


def check_learner(learner: Any) -> None:
    if not isinstance(learner, Learner):
        raise InputError(f"expected a Learner, not {learner!r}")


def check_constants(learner: Learner, num_options: int) -> None:
    """Refuse a `Constant` on an option that does not exist."""
    for part in modules_in(learner):
        if type(part) is Constant and not is_traced(part.option):
            missing = np.setdiff1d(part.option, np.arange(num_options))
            if missing.size:
                raise InputError(f"there is no option {missing[0]}: they are numbered 0 to {num_options - 1}")


def as_requests(requests: Any, count: int, noun: str, advice: str, first_round: int = 0) -> Any:
    """`requests` as int32, if they are a list of numbers of the `count` pages or points."""
    numbers = requests if is_traced(requests) else np.asarray(requests)
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu":
        raise InputError(f"requests must be a non-empty list of {noun} numbers ({advice})")
    if not is_traced(numbers) and numbers.size and not 0 <= numbers.min() <= numbers.max() < count:
        t = int(np.argmax((numbers < 0) | (numbers >= count)))
        raise InputError(
            f"request {first_round + t + 1}: there is no {noun} {numbers[t]}: they are numbered 0 to {count - 1}"
        )
    return numbers.astype(np.int32, copy=False)


def check_losses(losses: Any, first_round: int = 0) -> None:
    """Refuse anything but a matrix [T, N] of numbers in [0, 1]."""
    if losses.ndim != 2 or losses.shape[1] == 0:
        raise InputError(f"losses must have the shape (rounds, options), not {losses.shape}")
    if is_traced(losses):
        return
    values = np.asarray(losses)
    if values.size and not (values.min() >= 0 and values.max() <= 1):
        row, column = np.argwhere(~((values >= 0) & (values <= 1)))[0]
        raise InputError(
            f"losses[{first_round + row}, {column}] is {values[row, column]:g}: learners take losses in [0, 1] "
            "(run_experts and run_mts take any units)"
        )


def check_context(algorithm: Any, context: Any, rounds: int | None) -> None:
    """Refuse a `context` of the wrong length, or a missing context if `algorithm` requires one.

    If `rounds` is given, every array in the context must have that many rows.
    """
    asking = asking_for_context(algorithm) if context is None else []
    if asking:
        raise InputError(f"{asking[0]} reads a context, but none was given: call run or simulate with context=")
    for place, leaf in jax.tree.leaves_with_path(context):
        if rounds is not None and np.shape(leaf)[:1] != (rounds,):
            raise InputError(
                f"context{jax.tree_util.keystr(place)} has the shape {np.shape(leaf)}, but needs one row for each of "
                f"the {rounds:,} rounds"
            )


def as_arrays(context: Any) -> Any:
    """`context`, with arrays in the place of leaves such as a DataFrame."""
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf), context)


def check_horizon(algorithm: Any, horizon: int, rounds: Any) -> None:
    """Refuse more `rounds` than the `horizon`, if a part of `algorithm` stores data for each round."""
    if is_traced(rounds) or np.asarray(rounds) <= horizon:
        return
    for part in modules_in(algorithm):
        if isinstance(part, Algorithm) and part._ends_at_horizon:
            raise InputError(
                f"{type(part).__name__} ends after {horizon:,} rounds; to play in parts, give it all the rounds, "
                "and begin with start(..., horizon=)"
            )


def check_state_keeps_its_types(learner: Learner, before: Any, after: Any) -> None:
    """Refuse a learner whose state changes its dtypes or shapes in a round, which no compiled loop can hold."""
    if jax.tree.structure(before) != jax.tree.structure(after):  # type: ignore[operator]
        return  # JAX's own error says where.
    for (place, old), new in zip(jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True):
        old, new = jax.typeof(old), jax.typeof(new)
        if old.shape == new.shape and (old.dtype == new.dtype or old.weak_type or new.weak_type):
            continue
        dtypes = (old.dtype, new.dtype)
        differ_in_precision = old.shape == new.shape and all(jnp.issubdtype(each, jnp.floating) for each in dtypes)
        advice = "`update` must return the shapes and dtypes that `init` does"
        if differ_in_precision:
            advice = f"the cause is its precision, so end `update` with .astype({old.dtype}), or start in {new.dtype}"
        raise InputError(
            f"in {type(learner).__name__}, state{jax.tree_util.keystr(place)} is {old.str_short()} before a round and "
            f"{new.str_short()} after it: {advice}"
        )


@contextlib.contextmanager
def blaming_functions(algorithm: Any) -> Iterator[None]:
    """Explain a `TypeError` inside this block, if `algorithm` has a function in a field that is annotated as a number.

    Python does not enforce annotations, so such a field is refused only after it has caused an error.
    """
    try:
        yield
    except TypeError:
        for part in modules_in(algorithm):
            for field in dataclasses.fields(part):  # type: ignore[arg-type]
                if field.type in (float, int, "float", "int"):
                    refuse_function(f"{type(part).__name__}: {field.name}", getattr(part, field.name, None))
        raise


def check_switch_cost(switch_cost: Any, num_options: int) -> None:
    check_amount("switch_cost", switch_cost)
    if np.shape(switch_cost) not in [(), (num_options, num_options)]:
        raise InputError(
            f"switch_cost must be a number or a {num_options} by {num_options} matrix, "
            f"not of shape {np.shape(switch_cost)}"
        )
