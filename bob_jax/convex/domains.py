"""Convex sets. Each takes the shape of a problem's `start`, and sees a position as one vector of all its numbers."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from optax import projections

from bob_jax import InputError

Kind = TypeVar("Kind", bound=type)


def norm(vector: Array) -> Array:
    """The Euclidean norm. Its gradient at 0 is 0, and not NaN."""
    square = (vector**2).sum()
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def is_known_to_fail(condition: Any) -> bool:
    """Whether `condition` is false anywhere. A traced condition has no value yet, and so gives False."""
    return not isinstance(condition, jax.core.Tracer) and not jnp.all(condition)


def as_floats(tree: Any) -> Any:
    """`tree` with arrays of floats as its leaves. A list counts as one array."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree, is_leaf=lambda node: type(node) is list)


def as_vector(tree: Any) -> Array:
    return ravel_pytree(tree)[0]


def _for_each_number(setting: Any, size: int) -> Array:
    """Broadcast `setting` to a vector [size]. It is either one number, or one for each coordinate of a position."""
    values = as_vector(as_floats(setting))
    return jnp.broadcast_to(values, size)


class Domain:
    """The base class of convex sets. A subclass is a frozen dataclass, whose fields may be traced."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda domain: (tuple(vars(domain).values()), None), lambda _, values: cls(*values)
        )

    def nearest(self, vector: Array) -> Array:
        raise NotImplementedError

    def width(self, size: int) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Box(Domain):
    """The positions whose numbers each lie between two limits.

    Args:
        low: One number, or a pytree with the structure and the shapes of a position.
        high: The upper limit, in the same form as `low`.

    Example:
        >>> Box(0.0, 1.0).nearest(jnp.array([-1.0, 0.5, 2.0])).tolist()
        [0.0, 0.5, 1.0]
    """

    low: Any
    high: Any

    def _limits(self, size: int) -> tuple[Array, Array]:
        return _for_each_number(self.low, size), _for_each_number(self.high, size)

    def nearest(self, vector: Array) -> Array:
        return projections.projection_box(vector, *self._limits(vector.size))

    def width(self, size: int) -> Array:
        low, high = self._limits(size)
        if is_known_to_fail(low <= high):
            raise InputError(f"a box's low must be at most its high, not {self.low} and {self.high}")
        return norm(high - low)


@dataclass(frozen=True, eq=False)
class Ball(Domain):
    """The positions within a Euclidean distance of a centre.

    Args:
        radius: That distance.
        centre: One number, or a pytree with the structure and the shapes of a position.

    Example:
        >>> Ball(2.5).nearest(jnp.array([3.0, 4.0])).tolist()
        [1.5, 2.0]
    """

    radius: Any = 1.0
    centre: Any = 0.0

    def nearest(self, vector: Array) -> Array:
        centre = _for_each_number(self.centre, vector.size)
        is_inside = norm(vector - centre) <= self.radius
        outward = jnp.where(is_inside, 1, vector - centre)  # The projection has no gradient at the centre.
        return jnp.where(is_inside, vector, centre + projections.projection_l2_sphere(outward, self.radius))

    def width(self, size: int) -> Array:
        return 2 * jnp.asarray(self.radius, float)


@dataclass(frozen=True, eq=False)
class Simplex(Domain):
    """The positions whose numbers are at least 0, and have a given sum.

    Args:
        total: That sum.

    Example:
        >>> Simplex().nearest(jnp.array([1.0, 0.5, -1.0])).tolist()
        [0.75, 0.25, 0.0]
    """

    total: Any = 1.0

    def nearest(self, vector: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):  # optax divides floats by integers.
            return projections.projection_simplex(vector, self.total)

    def width(self, size: int) -> Array:
        return math.sqrt(2) * jnp.asarray(self.total, float)
