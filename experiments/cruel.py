"""Sequences that always charge an algorithm where it stands."""

import jax
import jax.numpy as jnp
import numpy as np

import bob_jax


def tasks(learner, switch_cost, num_options, rounds, size=0.25):
    """Each round puts a loss of `size` on the option where the learner is most likely to be."""

    def turn(carry, _):
        loss = size * jax.nn.one_hot(jnp.argmax(learner.decide(carry.state, num_options)), num_options)
        return bob_jax.step(learner, carry, loss, switch_cost)[0], loss

    return np.asarray(jax.lax.scan(turn, bob_jax.start(learner, num_options, switch_cost), length=rounds)[1])


def requests(policy, space, rounds):
    """Each request is for the nearest point that the policy does not cover."""
    distances = jnp.asarray(space.distances / space.unit)

    def turn(both, _):
        state, positions = both
        gaps = distances[positions].min(0)
        request = jnp.argmin(jnp.where(gaps > 0, gaps, jnp.inf))
        state, server = policy.choose(state, distances, positions, request)
        return (state, positions.at[server].set(request)), request

    return np.asarray(jax.lax.scan(turn, (policy.init(space), jnp.full(space.servers, space.start)), length=rounds)[1])
