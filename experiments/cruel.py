"""Sequences that always charge an algorithm where it stands."""

import jax
import jax.numpy as jnp
import numpy as np

from bob_jax.analysis import duel


def tasks(learner, switch_cost, num_options, rounds, size=0.25):
    """Each round puts a loss of `size` on the option where the learner is most likely to be."""

    def charge(state, presence):
        return state, size * jax.nn.one_hot(jnp.argmax(presence), num_options)

    return np.asarray(duel(learner, charge, switch_cost, rounds=rounds, num_options=num_options).observations)


def requests(policy, space, rounds):
    """Each request is for the nearest point that the policy does not cover."""

    def nearest_gap(state, presence):
        gaps = jnp.where(presence[:, None] > 0, space.distances, jnp.inf).min(0)
        return state, jnp.argmin(jnp.where(gaps > 0, gaps, jnp.inf))

    return np.asarray(duel(policy, nearest_gap, space, rounds=rounds).observations)
