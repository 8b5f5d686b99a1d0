"""The fractional algorithm of Buchbinder, Gupta, Molinaro and Naor. docs/paper.md states the problem that it solves.

A node with m leaves has m numbers, in their columns: the j-th is the chance that it lacks its j-th server. They are
held *shifted*, as x + δ. Call all of this under `jax.enable_x64`.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.kserver.tree.layout import SHRINK, Tree, sums_at

TOLERANCE = 1e-9
"""The sweeps stop when none changes a number by more than this share of it."""

_MOST_SWEEPS = 1000
_TIE = 1e-14


def shift_for(servers: int) -> float:
    """The shift δ that is added to every number."""
    return 1 / (2 * servers + 1)


def _sorted_in_nodes(first: Array, values: Array) -> tuple[Array, Array]:
    """`values` [n] in rising order within each node, and the columns that they came from."""
    _, in_order, origins = lax.sort((first, values, jnp.arange(len(first), dtype=jnp.int32)), num_keys=2)
    return in_order, origins


def first_numbers(tree: Tree, has_server: Array, servers: int) -> Array:
    """The initial shifted numbers [H + 1, n].

    Each leaf that `has_server` [n] holds a whole server, and half a server is spread over the other leaves.
    """
    leaves = len(has_server)
    shift = shift_for(servers)
    of_leaves = jnp.where(has_server, shift, 1 - shift * servers / (leaves - servers))
    below_the_root, _ = jax.vmap(lambda first: _sorted_in_nodes(first, of_leaves))(tree.first[1:])
    of_root = (np.arange(leaves) >= servers).astype(np.float64)
    return jnp.concatenate([of_root[None], below_the_root]) + shift


def leaf_masses(shifted: Array, servers: int) -> Array:
    """How much of a server each leaf [n] holds. They add up to k + ½."""
    shift = shift_for(servers)
    return jnp.maximum(1 + shift - shifted[-1], 0) / (1 - shift)


class _Pools(NamedTuple):
    begins: Array  # [n], whether a pool begins in each column
    ratios: Array  # [n], of each column's pool
    has_merged: Array  # []


def pooled_ratios(above: Array, below: Array, first: Array) -> Array:
    """Run isotonic regression within each node, by pooling adjacent violators.

    Returns for each column [n] the sum of `above` over its pool, divided by the sum of `below`. These ratios do not
    increase within a node.
    """
    columns = jnp.arange(len(first), dtype=jnp.int32)
    both = jnp.stack([above, below], axis=1)

    def merge_violators(pools: _Pools) -> _Pools:
        rises = pools.begins & (first != columns) & (pools.ratios > jnp.roll(pools.ratios, 1) * (1 + _TIE))
        begins = pools.begins & ~rises
        pool = jnp.cumsum(begins, dtype=jnp.int32) - 1
        sums = sums_at(pool, both)[pool]
        return _Pools(begins, ratios=sums[:, 0] / sums[:, 1], has_merged=rises.any())

    apart = _Pools(begins=jnp.ones(len(first), bool), ratios=above / below, has_merged=jnp.array(True))
    return lax.while_loop(lambda pools: pools.has_merged, merge_violators, apart).ratios


class _Level(NamedTuple):
    """The constraints between one level of the tree and the next.

    The fields `on_*` are the factors by which the constraints' Lagrange multipliers currently scale the numbers.
    """

    first: Array  # [n], of the upper level
    stiffness: Array  # [], the share of a correction that the lower level makes; 1 below the root, which is fixed
    on_above: Array  # [n]
    on_below: Array  # [n]
    on_request: Array  # [], the factor on the first number of the requested node of the lower level


class _Sweep(NamedTuple):
    shifted: Array  # [H + 1, n]
    levels: _Level  # each leaf [H, ...]
    change: Array  # [], in the last sweep
    number: Array  # [], of sweeps so far


def _corrected(above: Array, below: Array, level: _Level, column: Array, most: float) -> tuple[Array, Array, _Level]:
    """Undo a level's previous corrections, and apply the smallest ones that now satisfy its constraints.

    The first number of the requested node, which is in this `column` of the level `below`, must not exceed `most`.
    """
    requested = below[column] / level.on_request
    on_request = jnp.minimum(most / requested, 1)
    free_below = below.at[column].set(requested * on_request) / level.on_below
    free_above = above / level.on_above
    in_order, origins = _sorted_in_nodes(level.first, free_below)
    ratios = jnp.maximum(pooled_ratios(free_above, in_order, level.first), 1)
    raising = jnp.exp(level.stiffness * jnp.log(ratios))
    on_below = jnp.ones_like(raising).at[origins].set(raising, unique_indices=True)
    on_above = raising / ratios
    level = level._replace(on_above=on_above, on_below=on_below, on_request=on_request)
    return free_above * on_above, free_below * on_below, level


def project(tree: Tree, shifted: Array, leaf: Array, servers: int) -> tuple[Array, Array]:
    """Project `shifted` [H + 1, n] onto the feasible numbers that have a whole server on `leaf`.

    Returns the projected numbers and the number of sweeps taken.

    It is Bregman's method with Dykstra's corrections, a level at a time from the leaves up. Every node above `leaf`
    must lack its first server at most as often as `leaf` does. That constraint follows from the others, but without it
    the sweeps would need ten times as long for each level.
    """
    chex.assert_equal_shape([shifted, tree.first])
    most = 2 * shift_for(servers)
    depth = len(tree.edges)
    ones = jnp.ones_like(shifted[1:])
    stiffness = np.where(np.arange(depth) == 0, 1, SHRINK / (SHRINK + 1))
    uncorrected = _Level(tree.first[:-1], jnp.asarray(stiffness), on_above=ones, on_below=ones, on_request=ones[:, 0])

    def up_one_level(below: Array, upper: tuple[Array, _Level, Array]) -> tuple[Array, tuple[Array, _Level]]:
        above, level, column = upper
        above, below, level = _corrected(above, below, level, column, most)
        return above, (below, level)

    def sweep(last: _Sweep) -> _Sweep:
        uppers = (last.shifted[:-1], last.levels, tree.first[1:, leaf])
        _, by_level = lax.scan(up_one_level, last.shifted[-1], uppers, reverse=True)
        below_the_root, levels = by_level
        new = jnp.concatenate([last.shifted[:1], below_the_root])
        changes = [levels.on_below / last.levels.on_below, levels.on_request / last.levels.on_request]
        change = jnp.maximum(*(jnp.abs(each - 1).max() for each in changes))
        return _Sweep(new, levels, change, number=last.number + 1)

    def goes_on(last: _Sweep) -> Array:
        return (last.change > TOLERANCE) & (last.number < _MOST_SWEEPS)

    shortfall = (shifted[-1, leaf] / most - 1) / 10  # A leaf that was just served is left alone.
    done = lax.while_loop(goes_on, sweep, _Sweep(shifted, uncorrected, change=shortfall, number=jnp.int32(0)))
    return done.shifted, done.number
