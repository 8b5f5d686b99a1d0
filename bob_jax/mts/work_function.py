"""The work function algorithm, and the heuristics that come from rescaling and discounting its terms."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax._xla.argmin import argmin
from bob_jax.combiners.tracker import RunningMean
from bob_jax.core.game import NOWHERE, Game
from bob_jax.core.learner import Lookahead, Number, Policy
from bob_jax.core.numerics import as_float
from bob_jax.experts.optimum import relax
from bob_jax.experts.switching import KnowsSwitchCost


class WorkState(NamedTuple):
    work: Array  # [..., N], the cheapest way to have served all rounds and stand on each option, less the least
    mean: RunningMean
    option: Array  # [...]


class _Settings(NamedTuple):
    """The fields of `WorkFunction` with those names, all of one shape."""

    move_scale: Array
    work_scale: Array
    memory: Array
    anchor: Array


class WorkFunction(Lookahead, KnowsSwitchCost, Policy, trusted=True):
    """The work function algorithm: go where the offline cost so far, plus the move, is least.

    The *work function* is, for each option, the least cost of having served all rounds and ending there. The
    competitive ratio is 2N − 1. The fields after the first give heuristics with no ratio; of shape [K], they give K
    policies. The gradient of its cost in those fields is 0, so tune them with `sweep`.

    From Borodin, Linial and Saks, *An optimal on-line algorithm for metrical task system*.

    Args:
        switch_cost: One cost for all moves, or a metric [N, N], for losses in [0, 1].
        move_scale: Multiplies our own move.
        work_scale: Multiplies the moves inside the work function.
        memory: Each round the work function loses the fraction 1/`memory`.
        anchor: The weight of an option's long-run mean loss in its score.

    Example:
        >>> from bob_jax import run
        >>> run(WorkFunction(1.5), [[0, 1], [1, 0], [1, 0], [1, 0], [1, 0]], 1.5).records.tolist()
        [0.0, 1.0, 1.0, 1.5, 0.0]
    """

    move_scale: Number = 1.0
    work_scale: Number = 1.0
    memory: Number = math.inf
    anchor: Number = 0.0

    def _settings(self) -> _Settings:
        fields = (self.move_scale, self.work_scale, self.memory, self.anchor)
        return _Settings(*jnp.broadcast_arrays(*map(as_float, fields)))

    def init(self, num_options: int) -> WorkState:
        policies = self._settings().anchor.shape
        return WorkState(
            work=jnp.zeros((*policies, num_options)),
            mean=RunningMean.empty(num_options),
            option=jnp.full(policies, NOWHERE, jnp.int32),
        )

    def update(self, state: WorkState, loss: Array) -> WorkState:
        chex.assert_equal_shape([loss, state.mean.value])
        loss = lax.stop_gradient(loss)
        switch_cost = lax.stop_gradient(as_float(self.switch_cost))
        mean = state.mean.plus(loss)

        def one_policy(work: Array, option: Array, settings: _Settings) -> tuple[Array, Array]:
            served = (1 - 1 / settings.memory) * work + loss
            moves = Game(switch_cost).distance(option, jnp.arange(loss.size, dtype=jnp.int32))
            scores = served + settings.anchor * mean.value + settings.move_scale * moves
            best = argmin(scores)
            stays = (option != NOWHERE) & (scores[option] <= scores[best])
            return relax(served - served.min(), settings.work_scale * switch_cost), jnp.where(stays, option, best)

        every_policy = jax.vmap(one_policy) if state.option.ndim else one_policy
        work, option = every_policy(state.work, state.option, lax.stop_gradient(self._settings()))
        return WorkState(work, mean, option)

    def choose(self, state: WorkState) -> Array:
        return jnp.maximum(state.option, 0)
