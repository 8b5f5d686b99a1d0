"""CBCE (Jun, Orabona, Wright and Willett): strongly adaptive, and blind to switching costs."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.learner import Learner
from bob_jax.core.numerics import as_float, roundoff

LEVELS = 31
PERIODS = 1 << np.arange(LEVELS, dtype=np.int32)  # how many rounds each level plays between restarts


class Bettors(NamedTuple):
    """Krichevsky-Trofimov coin bettors, one for each entry."""

    coins: Array  # the sum of the outcomes so far
    winnings: Array

    @staticmethod
    def new(shape: tuple[int, ...]) -> "Bettors":
        return Bettors(coins=jnp.zeros(shape), winnings=jnp.zeros(shape))

    def bets(self, age: Array) -> Array:
        return self.coins / (age + 1) * (1 + self.winnings)

    def observe(self, age: Array, regret: Array, restart: Array) -> "Bettors":
        bets = self.bets(age)
        # The bets are normalised, so one that is mere rounding would get all the weight.
        regret = jnp.where(jnp.abs(regret) > roundoff(), regret, 0)
        coin = jnp.where(bets > 0, regret, jnp.maximum(regret, 0))
        return Bettors(jnp.where(restart, 0, self.coins + coin), jnp.where(restart, 0, self.winnings + coin * bets))


def _mix(prior: Array, bets: Array) -> Array:
    """Normalise the prior times the positive part of the bets. If no bet is positive, normalise the prior alone."""
    weights = prior * jnp.maximum(bets, 0)
    weights = jnp.where(weights.sum(-1, keepdims=True) > 1e-15, weights, prior)
    return weights / weights.sum(-1, keepdims=True)


class CBCEState(NamedTuple):
    options: Bettors  # [LEVELS, N]
    levels: Bettors  # [LEVELS]
    round: Array  # [], from 1


class CBCE(Learner, trusted=True):
    """Coin betting for changing environments: low regret on every interval, but blind to switching costs.

    Level k restarts a coin-betting learner every 2^k rounds. A second coin-betting algorithm, with a uniform prior,
    mixes the learners that are active. It has no parameters.

    From Jun, Orabona, Wright and Willett, *Improved strongly adaptive online learning using coin betting*.

    Example:
        >>> from bob_jax import run
        >>> run(CBCE(), [[1, 0]] * 20, 0.0, record="decision").records[-1].argmax().item()
        1
    """

    def init(self, num_options: int) -> CBCEState:
        return CBCEState(Bettors.new((LEVELS, num_options)), Bettors.new((LEVELS,)), round=jnp.int32(1))

    def _layers(self, state: CBCEState) -> tuple[Array, Array, Array]:
        """Each level's age, weight and decision."""
        age = as_float(state.round % PERIODS)
        weights = _mix(as_float(state.round >= PERIODS), state.levels.bets(age))
        return age, weights, _mix(jnp.ones_like(state.options.coins), state.options.bets(age[:, None]))

    def update(self, state: CBCEState, loss: Array) -> CBCEState:
        chex.assert_shape(loss, state.options.coins.shape[1:])
        age, weights, decisions = self._layers(state)
        paid = (decisions * loss[None, :]).sum(1)
        restart = (state.round + 1) % PERIODS == 0
        options = state.options.observe(age[:, None], paid[:, None] - loss[None, :], restart[:, None])
        levels = state.levels.observe(age, (weights * paid).sum() - paid, restart)
        return CBCEState(options, levels, round=state.round + 1)

    def decide(self, state: CBCEState, num_options: int) -> Array:
        _, weights, decisions = self._layers(state)
        return (weights[:, None] * decisions).sum(0)
