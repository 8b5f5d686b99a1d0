"""A random tree whose edges shrink tenfold at each level, laid out so that every node is a run of leaves.

An array [H + 1, n] has a row for each level, the root's first, and a column for each leaf. What belongs to a node
stands in the column of its first leaf, and the other columns hold 0.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.trees import random_clusters

SHRINK = 10
"""The ratio of an edge's weight to the weight of an edge one level below it."""


def depth_for(distances: np.ndarray) -> int:
    """Return the depth H at which every cluster is a single point. No two of the points may be at distance 0."""
    least = distances[distances > 0].min()
    return math.floor(math.log(distances.max() / (2 * least), SHRINK) + 1e-6) + 2


class Tree(NamedTuple):
    points: Array  # [n], the point of each leaf
    first: Array  # [H + 1, n], the first leaf of the node that each leaf lies under
    edges: Array  # [H], the weight of the edges above each level from 1; two of them span a cluster of the level above

    @staticmethod
    def random(key: Array, distances: Array, depth: int) -> "Tree":
        order_key, radius_key = jax.random.split(key)
        falls = jnp.arange(depth, dtype=distances.dtype) + jax.random.uniform(radius_key, dtype=distances.dtype)
        radii = distances.max() / 2 * float(SHRINK) ** -falls
        clusters = random_clusters(order_key, distances, radii.at[-1].set(0))  # Rounding must not join two leaves.
        points = jnp.lexsort(clusters[::-1]).astype(jnp.int32)
        leaf_of_point = jnp.argsort(points).astype(jnp.int32)
        # A cluster is named by its least point, which the sorting has made its first leaf.
        return Tree(points, first=leaf_of_point[clusters[:, points]], edges=SHRINK * radii)

    def masses(self, on_leaves: Array) -> Array:
        """The sum [H + 1, n] of `on_leaves` [n] under each node."""
        return jax.vmap(lambda first: sums_at(first, on_leaves))(self.first)

    def of_children(self, amounts: Array) -> Array:
        """The sum [H + 1, n] of `amounts` [H + 1, n] over each node's children."""
        return jnp.pad(jax.vmap(sums_at)(self.first[:-1], amounts[1:]), ((0, 1), (0, 0)))


def sums_at(first: Array, amounts: Array) -> Array:
    """Sum `amounts` [n, ...] over the leaves of each node, and store each sum at the node's `first` [n] leaf."""
    return jnp.zeros_like(amounts).at[first].add(amounts, mode="promise_in_bounds")
