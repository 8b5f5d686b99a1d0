"""Trackers and the leader: quick heuristics with no guarantee of their own."""

import math
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from bob_jax._xla.argmin import argmin, value_at
from bob_jax.core.arguments import takes_numbers
from bob_jax.core.learner import Number, Policy
from bob_jax.core.numerics import as_float

LONG_RUN = 1024
LEADER_MEMORY = 4096


class RunningMean(NamedTuple):
    """The mean of all losses at first, and then of about the last LONG_RUN."""

    value: Array  # [N]
    rate: Array  # []

    @staticmethod
    def empty(num_options: int) -> "RunningMean":
        return RunningMean(jnp.zeros(num_options), as_float(1.0))

    def plus(self, loss: Array) -> "RunningMean":
        rate = jnp.maximum(self.rate / (1 + self.rate), 1 / LONG_RUN)
        return RunningMean(self.value + self.rate * (loss - self.value), rate)


class TrackerState(NamedTuple):
    deficits: Array  # [..., N], each option's recent loss less the best one's
    mean: RunningMean
    option: Array  # [...]


class Tracker(Policy, trusted=True):
    """A heuristic that moves to the best option once its own has fallen `threshold` behind. It has no guarantee.

    An option's *deficit* is its recent loss less the best option's. Each round a deficit is first capped, then
    discounted, and then gains the new loss. Fields of shape [K] give K trackers.

    The gradient of its cost in its fields is 0. Tune them with `sweep`, or train an `experts.FixedShare` instead.

    Args:
        threshold: The difference of scores at which it moves, in the units of the losses.
        cap: The most deficit that is carried into the next round.
        memory: In rounds. Each round a deficit loses the fraction 1/`memory`.
        anchor: An option's score is its deficit plus `anchor` times its long-run mean loss.

    Example:
        >>> from bob_jax import run
        >>> run(Tracker(threshold=2.0), [[1, 0]] * 4, 0.5).records.tolist()
        [1.0, 1.0, 0.5, 0.0]
    """

    threshold: Number
    cap: Number = math.inf
    memory: Number = math.inf
    anchor: Number = 0.0

    def init(self, num_options: int) -> TrackerState:
        trackers = jnp.broadcast_shapes(*map(jnp.shape, (self.threshold, self.cap, self.memory, self.anchor)))
        return TrackerState(
            deficits=jnp.zeros((*trackers, num_options)),
            mean=RunningMean.empty(num_options),
            option=jnp.zeros(trackers, jnp.int32),
        )

    def update(self, state: TrackerState, loss: Array) -> TrackerState:
        chex.assert_equal_shape([loss, state.mean.value])
        shape = state.deficits.shape

        def by_tracker(field: Number) -> Array:
            return jnp.broadcast_to(as_float(field), shape[:-1])[..., None]

        loss = lax.stop_gradient(loss)
        mean = state.mean.plus(loss)
        carried = by_tracker(1 - 1 / self.memory) * jnp.minimum(state.deficits, by_tracker(self.cap))
        deficits = carried + jnp.broadcast_to(loss, shape)
        scores = deficits + by_tracker(self.anchor) * jnp.broadcast_to(mean.value, shape)
        best = argmin(scores)
        behind = value_at(scores, state.option) - value_at(scores, best)
        option = jnp.where((behind >= as_float(self.threshold)) & (behind > 0), best, state.option)
        return TrackerState(lax.stop_gradient(deficits - value_at(deficits, best)[..., None]), mean, option)

    def choose(self, state: TrackerState) -> Array:
        return state.option


@takes_numbers
def leader(switch_cost: Number) -> Tracker:
    """The tracker that picks among members: it weighs the last few thousand rounds, and moves when 2D behind.

    It is a heuristic, with no guarantee.

    Args:
        switch_cost: D, the most that a change of member costs.

    Returns:
        A policy, to give to `Follow`.

    Example:
        >>> from bob_jax import run
        >>> run(leader(0.75), [[1, 0]] * 4, 0.75).records.tolist()
        [1.0, 1.0, 0.75, 0.0]
    """
    return Tracker(2 * switch_cost, memory=LEADER_MEMORY)


def lazy_leader(diameter: Number, patience: float, grudge: float = 2.0) -> Tracker:
    """Build the tracker that picks among caches or k-server algorithms.

    It changes member when its own is `patience`·D behind the best, where D is the `diameter`. The deficit that a member
    carries into the next round is capped at `grudge`·D.

    A lazy follower pays far less than D to change whom it follows, so it can afford much less patience than `leader`.
    """
    return Tracker(patience * diameter, cap=grudge * diameter)
