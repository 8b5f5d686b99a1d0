"""A polylogarithmic ratio on any metric: a random tree, and entropic mirror descent at each of its nodes.

The tree is that of Fakcharoenphol, Rao and Talwar, and the descent follows Coester and Lee. docs/paper.md proves
the ratio of this version, which takes whole rounds instead of infinitesimal steps.
"""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_min, segment_sum

from bob_jax._xla.argmin import argmin
from bob_jax._xla.float64 import in_float64
from bob_jax.core.arguments import takes_numbers
from bob_jax.core.coupling import pick, transition
from bob_jax.core.game import Game
from bob_jax.core.learner import Lookahead, Number, Policy
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float
from bob_jax.core.trees import random_clusters
from bob_jax.experts.switching import KnowsSwitchCost


def random_tree(key: Array, distances: Array, depth: int) -> Array:
    """Each point's cluster [depth + 1, N], named by its first point. At level h a cluster is at most Δ/2^h wide."""
    order_key, radius_key = jax.random.split(key)
    radius = distances.max() * jax.random.uniform(radius_key, minval=1, maxval=2) / 8
    return random_clusters(order_key, distances, radii=radius * as_float(0.5 ** np.arange(depth)))


class _Pruning(NamedTuple):
    active: Array  # [N], the children that keep some weight
    changed: Array  # [], whether the last pass dropped one


def _descend(
    weights: Array, costs: Array, is_child: Array, parent: Array, rate: Array, shift: float
) -> tuple[Array, Array]:
    """For each parent, solve p′ + δ = max(δ, (p + δ)·exp(rate·(β − cost))) for Σp′ = 1. Returns p′, and β by parent."""
    size = len(weights)
    least = segment_min(jnp.where(is_child, costs, jnp.inf), parent, size)
    raw = jnp.where(is_child, (weights + shift) * jnp.exp(-rate * jnp.where(is_child, costs - least[parent], 0)), 0)

    def factor(active: Array) -> Array:
        total = segment_sum(jnp.where(active, raw, 0), parent, size)
        return (1 + shift * segment_sum(as_float(active), parent, size)) / jnp.where(total > 0, total, 1)

    def prune(active: Array) -> _Pruning:
        kept = active & (raw * factor(active)[parent] > shift)
        return _Pruning(kept, changed=(kept != active).any())

    active, _ = lax.while_loop(lambda last: last.changed, lambda last: prune(last.active), prune(is_child))
    scale = factor(active)
    return jnp.where(active, raw * scale[parent] - shift, 0), least + jnp.log(scale) / rate


class TreeState(NamedTuple):
    clusters: Array  # [depth + 1, N]
    weights: Array  # [depth, N], each child's chance given its parent
    residue: Array  # [depth, N], what rounding dropped from those. A tiny loss moves them by no more than that.
    option: Array  # []
    round: Array  # []


class TreeDescent(Lookahead, KnowsSwitchCost, Policy, trusted=True):
    """The policy that `tree_descent` builds. `analysis.bounds.tree_ratio` gives its competitive ratio."""

    key: Array
    depth: int = static()

    def init(self, num_options: int) -> TreeState:
        points = jnp.arange(num_options, dtype=jnp.int32)
        distances = Game(self.switch_cost).distance(points[:, None], points[None, :])
        tree_key, start_key = jax.random.split(jax.random.fold_in(self.key, 0))
        clusters = random_tree(tree_key, lax.stop_gradient(distances), self.depth)
        sizes = (clusters[:, :, None] == clusters[:, None, :]).sum(2, dtype=distances.dtype)
        weights = jnp.where(clusters[1:] == points[None, :], sizes[1:] / sizes[:-1], 0)
        option = jax.random.randint(start_key, (), minval=0, maxval=num_options, dtype=jnp.int32)
        return TreeState(clusters, weights, jnp.zeros_like(weights), option, round=jnp.uint32(1))

    def update(self, state: TreeState, loss: Array) -> TreeState:
        chex.assert_shape(state.weights, (self.depth, loss.size))
        loss, diameter = lax.stop_gradient((loss, Game(self.switch_cost).diameter))
        return in_float64(lambda: self._step(state, loss, as_float(diameter)))

    def _step(self, state: TreeState, loss: Array, diameter: Array) -> TreeState:
        """Play one round in float64, and return the state with its weights rounded back to their usual dtype."""
        old = as_float(state.weights) + as_float(state.residue)
        clusters = state.clusters
        points = jnp.arange(loss.size, dtype=jnp.int32)
        shift = 1 / (4 * self.depth * loss.size)  # δ
        edges = jnp.where(diameter > 0, diameter, 1) * as_float(0.5 ** np.arange(1, self.depth + 1))

        def up(costs: Array, level: tuple[Array, ...]) -> tuple[Array, Array]:
            weights, parent, child, edge = level
            rate = math.log1p(1 / shift) / edge
            weights, costs = _descend(weights, costs, child == points, parent, rate, shift)
            return costs, weights

        leaves = segment_min(as_float(loss), clusters[-1], loss.size)
        _, weights = lax.scan(up, leaves, (old, clusters[:-1], clusters[1:], edges), reverse=True)

        def down(node: Array, level: tuple[Array, ...]) -> tuple[Array, None]:
            """Choose a child of `node`.

            If `node` is on the path to our last option, the choice is coupled with the last one. Otherwise it is a
            fresh draw.
            """
            key, before, after, parent, child = level
            before, after = (jnp.where(parent == node, each, 0) for each in (before, after))
            coupled = transition(key, child[state.option], before, after)
            afresh = pick(as_float(jax.random.uniform(key, dtype=loss.dtype)), after)
            return jnp.where(parent[state.option] == node, coupled, afresh), None

        keys = jax.random.split(jax.random.fold_in(self.key, state.round), self.depth)
        leaf, _ = lax.scan(down, jnp.int32(0), (keys, old, weights, clusters[:-1], clusters[1:]))
        option = argmin(jnp.where(clusters[-1] == leaf, loss, jnp.inf))
        rounded = lax.reduce_precision(weights, jnp.finfo(loss.dtype).nexp, jnp.finfo(loss.dtype).nmant)
        residue = (weights - rounded).astype(loss.dtype)
        return TreeState(clusters, rounded.astype(loss.dtype), residue, option, round=state.round + 1)

    def choose(self, state: TreeState) -> Array:
        return state.option


@takes_numbers
def tree_descent(switch_cost: Number, key: Array) -> TreeDescent:
    """A randomized policy for any metric: mirror descent at each node of a random tree over the options.

    Its competitive ratio is O(H·log N·log(NH)), where H = ⌈log₂(largest distance / least positive distance)⌉;
    `analysis.bounds.tree_ratio` gives the number. It works in float64, so that a loss of 10⁻¹² of a move counts.

    The tree is from Fakcharoenphol, Rao and Talwar, *A tight bound on approximating arbitrary metrics by tree metrics*,
    and the descent follows Coester and Lee, *Pure entropic regularization for metrical task systems*.

    Args:
        switch_cost: One cost for all moves, or a metric [N, N], for losses in [0, 1]. It must not be traced.
        key: For the tree and the path. It may be traced.

    Returns:
        A policy, for `bob_jax.run`. Its `depth` is H, or 1 if that is 0.

    Example:
        >>> from bob_jax import run
        >>> distances = jnp.array([[0.0, 1, 4], [1, 0, 3], [4, 3, 0]])
        >>> policy = tree_descent(distances, jax.random.key(0))
        >>> policy.depth, run(policy, [[1, 1, 0]] * 50, distances, record="decision").records[-1].tolist()
        (2, [0.0, 0.0, 1.0])
    """
    positive = np.asarray(switch_cost, np.float64)[np.asarray(switch_cost) > 0]
    depth = math.ceil(math.log2(positive.max() / positive.min())) if positive.size else 1
    return TreeDescent(switch_cost, key, max(depth, 1))
