"""The lazy follower: send the server that is matched with the one that the followed member sends."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from bob_jax.combiners.guard import Guard, excess_over
from bob_jax.core.numerics import Tally
from bob_jax.kserver.policies import unless_there
from bob_jax.kserver.space import Space, drive


def matching(distances: Array, ours: Array, theirs: Array) -> tuple[Array, Array]:
    """The distance between two placements [k], and which of our servers goes with each of theirs."""
    costs = distances[theirs[:, None], ours[None, :]]
    rows, columns = optax.assignment.hungarian_algorithm(costs)
    return costs[rows, columns].sum(), jnp.zeros_like(ours).at[rows].set(columns.astype(ours.dtype))


def _follow(
    _: None, state: tuple, distances: Array, positions: Array, request: Array, theirs: Array
) -> tuple[tuple, Array]:
    sent = unless_there(theirs, request, jnp.argmin(distances[request, theirs]))
    there = positions == request
    return state, lax.cond(
        there.any(), lambda: jnp.int32(jnp.argmax(there)), lambda: matching(distances, positions, theirs)[1][sent]
    )


def follow(space: Space, requests: np.ndarray, placements: np.ndarray) -> np.ndarray:
    """Follow `placements` [T, k]. On any prefix we pay at most their moves plus their trips to the request and back."""
    return drive(_follow, None, (), space, requests, placements)


def _follow_guarded(
    guard: Guard,
    credit: Tally,
    distances: Array,
    positions: Array,
    request: Array,
    advice: Array,
    baseline: Array,
    origin: Array,
) -> tuple[Tally, Array]:
    def excess(server: Array) -> Array:
        return excess_over(
            distances[request, positions[server]], distances[request, origin], positions[server] == origin
        )

    def towards(theirs: Array) -> Array:
        return _follow(None, (), distances, positions, request, theirs)[1]

    advised = towards(advice)
    apart, _ = matching(distances, positions.at[advised].set(request), baseline)
    server = lax.cond(guard.allows(credit, excess(advised), apart), lambda: advised, lambda: towards(baseline))
    return guard.update(credit, excess(server)), server


def follow_guarded(
    space: Space, requests: np.ndarray, advice: np.ndarray, baseline: np.ndarray, guard: Guard
) -> np.ndarray:
    """Follow the placements `advice` [T, k] when `guard` allows, and otherwise the moves `baseline` [T]."""
    placements, origins = space.placements(requests, baseline), space.origins(requests, baseline)
    return drive(_follow_guarded, guard, guard.init(), space, requests, advice, placements[1:], origins)
