"""Positions and requests as pytrees of arrays. A Python list among them counts as one array."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.errors import InputError

Position = Any
"""A pytree that says where a learner stands after a round."""


def is_list(node: Any) -> bool:
    return isinstance(node, list)


def as_position(position: Any) -> Position:
    """`position` with arrays as its leaves. No leaf is weakly typed, since its type must stay the same in a loop."""
    try:
        arrays = jax.tree.map(jnp.asarray, position, is_leaf=is_list)
    except (TypeError, ValueError):
        raise InputError(
            f"expected a learner, or a position made of numbers, not a {type(position).__name__}"
        ) from None
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), arrays)


def as_positions(chosen: Any, start: Position, *, who: str) -> Position:
    """Convert `chosen` to K positions with the structure and dtypes of `start`.

    A single position gives K = 1. `who` names the source of the positions in an error message.
    """
    first_leaves = jax.tree.leaves(start)
    structure: Any = jax.tree.structure(start)
    try:
        leaves = [jnp.asarray(leaf) for leaf in structure.flatten_up_to(chosen)]
    except (TypeError, ValueError):
        leaves = []
    is_one = [leaf.shape for leaf in leaves] == [first.shape for first in first_leaves]
    leaves = [leaf[None] for leaf in leaves] if is_one else leaves
    shapes = [leaf.shape for leaf in leaves]
    if not shapes or not shapes[0] or shapes != [(shapes[0][0], *first.shape) for first in first_leaves]:
        found, wanted = (jax.tree.map(np.shape, each, is_leaf=is_list) for each in (chosen, start))
        raise InputError(
            f"{who} gives a position of the shape {found}, but the problem's start has the shape {wanted}; several "
            "positions are one such pytree whose arrays have a further leading axis"
        )
    for leaf, first in zip(leaves, first_leaves, strict=True):
        if not np.can_cast(leaf.dtype, first.dtype, "same_kind") and not jnp.issubdtype(first.dtype, jnp.floating):
            raise InputError(
                f"{who} gives a position of {leaf.dtype}, but the problem's start is of {first.dtype}; give both one "
                "kind of number, as in start = 0.0"
            )
    return structure.unflatten([leaf.astype(first.dtype) for leaf, first in zip(leaves, first_leaves, strict=True)])


def count_rows(rows: Any) -> int:
    """The length of the leading axis that all leaves have: of rounds, or of members."""
    return len(jax.tree.leaves(rows)[0])


def row_shape(rows: Any) -> tuple[int, ...]:
    """The shape of one row of the first leaf."""
    return jax.tree.leaves(rows)[0].shape[1:]


def row_at(rows: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], rows)


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def joined(trees: Sequence[Any]) -> Any:
    """The rows of all `trees`, one after another."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def either(condition: Array | bool, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def is_option(numbers: Array, num_options: int) -> Array:
    """Whether each of `numbers` is that of an option that exists."""
    return (numbers >= 0) & (numbers < num_options)


def is_same(first: Position, second: Position) -> Array:
    return reduce(jnp.logical_and, jax.tree.leaves(jax.tree.map(lambda a, b: (a == b).all(), first, second)))


def as_request_rows(requests: Any) -> Any:
    """`requests` as arrays of JAX's types, or an error unless each leaf has numbers with one row for each round."""

    def as_array(place: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        name = f"requests{jax.tree_util.keystr(place)}"
        try:
            given = np.asarray(leaf)
        except ValueError:
            raise InputError(f"the rows of {name} must all have one shape") from None
        if given.dtype.kind not in "biuf":
            raise InputError(f"{name} must be numbers; give an array, or a dict of arrays, with a row for each round")
        array = given.astype(jax.dtypes.canonicalize_dtype(given.dtype), copy=False)
        if given.dtype.kind in "iu" and (array != given).any():
            raise InputError(f"{name} has a number that is too large for {array.dtype}")
        return array

    arrays = jax.tree.map_with_path(as_array, requests, is_leaf=is_list)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or lengths == {()}:
        shapes = jax.tree.map(np.shape, arrays)
        raise InputError(f"all arrays of the requests need one row for each round, but their shapes are {shapes}")
    return arrays
