"""What the environments share."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.module import Module
from bob_jax.core.numerics import as_float
from bob_jax.core.validate import check_count, check_number, is_traced
from bob_jax.errors import InputError

_SHARED_COUNTS = {"rounds": 1, "num_options": 1, "num_pages": 1, "num_items": 1, "num_forecasters": 1, "changes": 0}
"""The whole-number fields that mean the same in every environment that has them, each with its least value."""


class Environment(Module):
    """The base class of environments, each of which is a function from a key to an input.

    On construction, the fields are checked against `_SHARED_COUNTS` and the class's `_least_counts` and `_ranges`.
    """

    _least_counts: ClassVar[dict[str, int]] = {}
    """The class's other whole-number fields, each with its least value."""

    _ranges: ClassVar[dict[str, tuple[float, float]]] = {}
    """The fields that are other numbers, each with its least and its greatest value."""

    def __post_init__(self) -> None:
        for name, least_count in (_SHARED_COUNTS | self._least_counts).items():
            count = getattr(self, name, None)
            if count is not None and not is_traced(count):
                check_count(name, np.asarray(count).tolist(), least=least_count)
        for name, (least, most) in self._ranges.items():
            value = getattr(self, name)
            check_number(name, value)
            if not is_traced(value) and not least <= value <= most:
                allowed = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
                raise InputError(f"{name} must be {allowed}, not {value!r}")


def check_at_most(environment: Environment, name: str, most: int) -> None:
    """Refuse a value of the field with this `name` that is above `most`."""
    value = getattr(environment, name)
    if not is_traced(value) and value > most:
        raise InputError(f"{name} can be at most {most:,} here, not {value:,}")


def round_numbers(rounds: int) -> Array:
    return jnp.arange(rounds, dtype=jnp.int32)


def random_index(key: Array, count: int | Array, shape: tuple[int, ...] = ()) -> Array:
    """Draw whole numbers uniformly from 0 to `count` − 1."""
    return jax.random.randint(key, shape, minval=0, maxval=count, dtype=jnp.int32)


def stretch_numbers(rounds: int, changes: int | Array) -> Array:
    """For each round [T], how many of `changes` evenly spaced times have passed, as a float."""
    stretch = jnp.floor(as_float(round_numbers(rounds)) * (as_float(changes) + 1) / rounds)
    return jnp.minimum(stretch, as_float(changes))


def _hop(state: tuple[Array, Array], by: Array) -> tuple[tuple[Array, Array], Array]:
    choice, count = state
    choice = (choice + by) % count
    return (choice, count), choice


def changing_choice(key: Array, *, rounds: int, changes: int | Array, count: int) -> Array:
    """A random index below `count` for each round [T], which changes to another at `changes` evenly spaced times."""
    first_key, hop_key = jax.random.split(key)
    stretch = stretch_numbers(rounds, changes)
    is_change = jnp.diff(stretch, prepend=stretch[:1]) > 0
    hops = jnp.where(is_change, 1 + random_index(hop_key, max(count - 1, 1), (rounds,)), 0)
    _, choices = jax.lax.scan(_hop, (random_index(first_key, count), jnp.int32(count)), hops)
    return choices
