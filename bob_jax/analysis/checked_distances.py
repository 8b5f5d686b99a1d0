"""What `checked_run` measures of a user's distance, on the positions that occur in a run."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.core.numerics import as_float, roundoff
from bob_jax.core.positions import Position, count_rows, row_at, row_shape
from bob_jax.core.problem import Problem

MOST_POSITIONS = 128
"""The most distinct positions whose triples are all checked. If more occur, a pseudo-random sample is checked."""

_NEVER = np.iinfo(np.int32).max


def _hashes(positions: Position) -> Array:
    """Hash each of P positions to one number. Equal positions have equal hashes, and different ones seldom do."""
    count = count_rows(positions)
    numbers = jnp.concatenate([jnp.float32(leaf).reshape(count, -1) for leaf in jax.tree.leaves(positions)], axis=1)
    words = lax.bitcast_convert_type(numbers, jnp.uint32)
    factors = np.random.default_rng(0).integers(2**32, size=(1, words.shape[1]), dtype=np.uint32) | 1
    return ((words ^ (words >> 16)) * factors).sum(1, dtype=jnp.uint32)


def _first(rounds: Array, is_broken: Array) -> Array:
    """The least of the `rounds` at which `is_broken` is true, or 0 if there is none."""
    return jnp.where(is_broken.any(), jnp.where(is_broken, rounds, _NEVER).min(), 0)


@jax.jit
def first_rounds_broken(problem: Problem, positions: Position) -> tuple[Array, Array, Array]:
    """The first round by which positions have occurred that break each of three rules, or 0.

    The rules are that staying is free, that no distance passes the diameter, and the triangle inequality.

    Args:
        problem: Its `start` counts as having occurred in the first round.
        positions: The positions of M learners in each round [T, M].
    """
    learners = row_shape(positions)[0]

    def in_order(start: Array, leaf: Array) -> Array:
        return jnp.concatenate([start[None], leaf.reshape(-1, *start.shape)])

    occurred = jax.tree.map(in_order, problem._start_as_arrays, positions)
    _, places = jnp.unique(_hashes(occurred), return_index=True, size=min(MOST_POSITIONS, count_rows(occurred)))
    sample = row_at(occurred, places)
    rounds = jnp.maximum(-(-jnp.int32(places) // learners), 1)
    distances = lax.map(lambda old: jax.vmap(problem._distance_as_number, in_axes=(None, 0))(old, sample), sample)
    diameter = as_float(problem.diameter)
    rounding = 8 * roundoff() * diameter
    of_pairs = jnp.maximum(rounds[:, None], rounds[None, :])
    by_a_third = distances[:, :, None] + distances[None, :, :]  # [from, by way of, to]
    return (
        _first(rounds, ~(jnp.abs(jnp.diagonal(distances)) <= rounding)),
        _first(of_pairs, ~((distances >= 0) & (distances <= diameter + rounding))),
        _first(jnp.maximum(of_pairs[:, :, None], of_pairs[None]), distances[:, None, :] > by_a_third + rounding),
    )


@jax.jit
def cost_of_following(problem: Problem, positions: Position, requests: Position) -> Array:
    """For each round [T], the largest excess cost of joining another learner.

    `positions` [T, M] are those of M learners. The first learner joins another by moving to that learner's new
    position. The excess is the cost of such a round, less the other learner's own cost and the distance between the two
    before the round. It is given as a share of the largest cost of a round. The triangle inequality makes it at most 0,
    and a problem's own `round_costs` must do the same.
    """

    def one_round(before: Position, row: tuple[Position, Position]) -> tuple[Position, Array]:
        after, request = row
        ours = row_at(before, 0)

        def excess(old: Position, new: Position) -> Array:
            joining, theirs = (problem._pay(each, request, new) for each in (ours, old))
            return (joining.loss - theirs.loss) + joining.move - theirs.move - problem._distance_as_number(ours, old)

        return after, jax.vmap(excess)(before, after).max()

    start = jax.tree.map(
        lambda first, leaf: jnp.broadcast_to(first, leaf.shape[1:]), problem._start_as_arrays, positions
    )
    _, excesses = lax.scan(one_round, start, (positions, requests))
    return excesses / as_float(problem._max_cost)
