"""What it costs to stand on an option and to move between two."""

import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.core.coupling import flows, total_variation
from bob_jax.core.learner import Number, Play
from bob_jax.core.module import Module
from bob_jax.core.numerics import real

NOWHERE = -1
"""The position before the first round, from which every move is free."""


class Game(Module):
    """Options with one switching cost for all pairs, or with a matrix [N, N] of distances."""

    switch_cost: Number

    @property
    def uniform(self) -> bool:
        return jnp.ndim(self.switch_cost) == 0

    @property
    def diameter(self) -> Array:
        """The dearest move."""
        return real(self.switch_cost).max()

    @property
    def start(self) -> Array:
        return jnp.int32(NOWHERE)

    def distance(self, source: Array, target: Array) -> Array:
        """The cost of each move; the two index arrays broadcast."""
        cost = real(self.switch_cost)
        apart = jnp.where(source == target, 0, cost) if self.uniform else cost[source, target]
        return jnp.where(source == NOWHERE, 0, apart)

    def transport(self, before: Play, after: Play, num_options: int) -> Array:
        """The expected distance moved between two plays, under the coupling that `Sampled` draws from."""
        if self.uniform:
            return self.diameter * total_variation(spread(before, num_options), spread(after, num_options))
        staying, leaving, arriving = flows(before.weights, after.weights)
        sources = spread(Play(leaving, before.positions), num_options)
        targets = spread(Play(arriving, after.positions), num_options)
        changed = (sources[:, None] * real(self.switch_cost) * targets[None, :]).sum()
        return (staying * self.distance(before.positions, after.positions)).sum() + changed


def spread(play: Play, num_options: int) -> Array:
    """The weight [N] that particles put on each option."""
    return (play.weights[:, None] * jax.nn.one_hot(play.positions, num_options)).sum(0)
