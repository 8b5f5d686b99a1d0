"""Exponential weights: Hedge, Fixed Share (Algorithms 6 and 5) and Shrinking Dartboard."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.core.compiling import compile_once
from bob_jax.core.coupling import pick
from bob_jax.core.learner import Learner, Number, Policy
from bob_jax.core.numerics import real


class Hedge(Learner):
    """Plays each option in proportion to exp(−`rate` · its total loss)."""

    rate: Number

    def init(self, num_options: int) -> Array:
        return jnp.zeros(num_options)

    def update(self, state: Array, loss: Array) -> Array:
        behind = state + loss
        return behind - behind.min()

    def decide(self, state: Array, num_options: int) -> Array:
        return jax.nn.softmax(-self.rate * state)


class FixedShare(Learner):
    """z ← z·exp(−`rate`·loss) + `share`/N, normalised: Herbster and Warmuth's tracker, in Algorithm 5's form."""

    rate: Number
    share: Number

    def init(self, num_options: int) -> Array:
        return jnp.full(num_options, real(1 / num_options))

    def update(self, state: Array, loss: Array) -> Array:
        weights = state * jnp.exp(-self.rate * loss) + self.share / loss.size
        weights += jnp.finfo(weights.dtype).tiny  # a huge rate with no share must not give 0/0
        return weights / weights.sum()

    def decide(self, state: Array, num_options: int) -> Array:
        return state


def paper_hedge(num_options: int, switch_cost: Number, horizon: Number) -> Hedge:
    """Algorithm 6: the rate √(log N / (2DT)) of Theorem 8.1. A switching cost below 1 counts as 1."""
    return Hedge(jnp.sqrt(jnp.log(real(num_options))) / jnp.sqrt(2 * jnp.maximum(real(switch_cost), 1) * horizon))


def paper_fixed_share(num_options: int, switch_cost: Number, timescale: Number) -> FixedShare:
    """Algorithm 5: rate √(log(Nτ)/(Dτ)) and share 1/τ; it stays uniform unless τ ≥ 16·D·log(Nτ)."""
    return compile_once(_algorithm_5)(num_options, switch_cost, timescale)


def _algorithm_5(num_options: int, switch_cost: Number, timescale: Number) -> FixedShare:
    timescale, switch_cost = real(timescale), jnp.maximum(real(switch_cost), 1)
    entropy = jnp.log(num_options * timescale)
    moves = timescale >= 16 * switch_cost * entropy
    rate = jnp.sqrt(entropy / (switch_cost * timescale))
    return FixedShare(jnp.where(moves, rate, 0), jnp.where(moves, 1 / timescale, 0))


class DartboardState(NamedTuple):
    behind: Array  # [N]
    option: Array  # []
    round: Array  # []


class ShrinkingDartboard(Policy):
    """Geulen, Vöcking and Winkler: stay with chance exp(−`rate` · own loss), else draw afresh from Hedge."""

    rate: Number
    key: Array

    def init(self, num_options: int) -> DartboardState:
        option = jax.random.randint(jax.random.fold_in(self.key, 0), (), 0, num_options, jnp.int32)
        return DartboardState(jnp.zeros(num_options), option, jnp.uint32(1))

    def update(self, state: DartboardState, loss: Array) -> DartboardState:
        hedge = Hedge(self.rate)
        behind = hedge.update(state.behind, loss)
        coin, dart = jax.random.uniform(jax.random.fold_in(self.key, state.round), (2,))
        stays = coin < jnp.exp(-self.rate * loss[state.option])
        option = jnp.where(stays, state.option, pick(dart, hedge.decide(behind, loss.size)))
        return DartboardState(behind, option, state.round + 1)

    def choose(self, state: DartboardState) -> Array:
        return state.option
