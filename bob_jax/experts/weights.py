"""Exponential weights: Hedge, Fixed Share (Algorithms 6 and 5), AdaHedge and Shrinking Dartboard."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bob_jax._xla.programs import jit_once
from bob_jax.core.arguments import refuse_function, takes_numbers
from bob_jax.core.coupling import pick
from bob_jax.core.learner import Learner, Number, Policy
from bob_jax.core.numerics import as_float
from bob_jax.core.sizes import built_for

_LEAST_GAPS = 1e-9
"""AdaHedge takes the sum of its gaps to be at least this, which stands in for its infinite first rate."""


class Hedge(Learner, trusted=True):
    """Plays each option in proportion to exp(−rate · its total loss).

    From Freund and Schapire, *A decision-theoretic generalization of on-line learning and an application to boosting*.

    Args:
        rate: The learning rate, at least 0. A higher one learns sooner and switches more; see `paper_hedge`.

    Example:
        >>> import numpy as np
        >>> from bob_jax import run
        >>> run(Hedge(np.log(3)), [[1, 0], [1, 0]], 1.0, record="decision").records.round(2).tolist()
        [[0.5, 0.5], [0.25, 0.75]]
    """

    rate: Number

    def init(self, num_options: int) -> Array:
        return jnp.zeros(num_options)

    def update(self, state: Array, loss: Array) -> Array:
        chex.assert_equal_shape([state, loss])
        behind = state + loss
        return behind - behind.min()

    def decide(self, state: Array, num_options: int) -> Array:
        return jax.nn.softmax(-as_float(self.rate) * state)

    def proved_slowness(self) -> Array:
        return reweighted_travel(self.rate)


class FixedShare(Learner, trusted=True):
    """Hedge that keeps some weight on every option, so that it can follow a best option that changes.

    The weights z become z·exp(−rate · loss) + share/N, and are then normalised. From Herbster and Warmuth, *Tracking
    the best expert*, in the form of Daniely and Mansour (2019), Algorithm 5.

    Args:
        rate: The learning rate, at least 0.
        share: The weight that is spread evenly in each round: about 1 over the number of rounds between changes.

    Example:
        >>> from bob_jax import run
        >>> run(FixedShare(100.0, 0.5), [[1, 0], [1, 0]], 1.0, record="decision").records.round(2).tolist()
        [[0.5, 0.5], [0.25, 0.75]]
    """

    rate: Number
    share: Number

    def init(self, num_options: int) -> Array:
        return jnp.full(num_options, as_float(1 / num_options))

    def update(self, state: Array, loss: Array) -> Array:
        chex.assert_equal_shape([state, loss])
        weights = state * jnp.exp(-as_float(self.rate) * loss) + as_float(self.share) / loss.size
        weights += jnp.finfo(weights.dtype).tiny  # a huge rate with no share must not give 0/0
        return weights / weights.sum()

    def decide(self, state: Array, num_options: int) -> Array:
        return state

    def proved_slowness(self) -> Array:
        return share_travel(self)


class AdaHedgeState(NamedTuple):
    behind: Array  # [N], each option's total loss less the leader's
    gaps: Array  # [], the sum of the mixability gaps


class AdaHedge(Learner, trusted=True):
    """Hedge that tunes its own rate, and so has no settings. It ignores the switching cost.

    Its rate is ln N over the sum of its *mixability gaps* so far. A round's gap is its expected loss less the *mix
    loss*, −ln(Σ weight·exp(−rate · loss))/rate. So it follows the leader on easy data, and slows down on hard data.

    From de Rooij, van Erven, Grünwald and Koolen, *Follow the leader if you can, hedge if you must*.

    Example:
        >>> from bob_jax import run
        >>> decisions = run(AdaHedge(), [[1, 0], [1, 0]], 1.0, record="decision").records
        >>> [round(weight, 2) for weight in decisions[1].tolist()]  # the rate is 2·ln 2
        [0.2, 0.8]
    """

    def _rate(self, state: AdaHedgeState) -> Array:
        return math.log(max(state.behind.size, 2)) / jnp.maximum(state.gaps, _LEAST_GAPS)

    def init(self, num_options: int) -> AdaHedgeState:
        return AdaHedgeState(behind=jnp.zeros(num_options), gaps=as_float(0.0))

    def update(self, state: AdaHedgeState, loss: Array) -> AdaHedgeState:
        rate = self._rate(state)
        log_weights = jax.nn.log_softmax(-rate * state.behind)
        above_the_mean = loss - (jnp.exp(log_weights) * loss).sum()
        gap = jax.nn.logsumexp(log_weights - rate * above_the_mean) / rate
        return AdaHedgeState(Hedge(rate).update(state.behind, loss), state.gaps + jnp.maximum(gap, 0))

    def decide(self, state: AdaHedgeState, num_options: int) -> Array:
        return Hedge(self._rate(state)).decide(state.behind, num_options)


def reweighted_travel(log_ratio: Number) -> Array:
    """Bound the total variation by which a distribution moves when its weights are rescaled and normalised.

    No weight's factor may be more than exp(`log_ratio`) times another's.
    """
    return jnp.tanh(jnp.abs(log_ratio) / 4)


def share_travel(learner: FixedShare) -> Array:
    """The most that `learner` moves in a round, in total variation: a step of Hedge, and a mix with the uniform."""
    return reweighted_travel(learner.rate) + learner.share / (jnp.exp(-jnp.abs(learner.rate)) + learner.share)


@takes_numbers
def paper_hedge(num_options: int, switch_cost: Number, horizon: Number) -> Hedge:
    """`Hedge` at the rate √(log N / (2DT)), whose regret, switches included, is at most √(8DT·log N).

    The source is Daniely and Mansour (2019), Algorithm 6 and Theorem 8.1.

    Args:
        num_options: The number of options, N.
        switch_cost: D, for losses in [0, 1]. One below 1 counts as 1.
        horizon: T, the number of rounds.

    Returns:
        The learner.

    Example:
        >>> round(float(paper_hedge(10, 1.0, 1000).rate), 4)
        0.0339
    """
    entropy = jnp.log(as_float(num_options))
    rate = jnp.sqrt(entropy) / jnp.sqrt(2 * jnp.maximum(as_float(switch_cost), 1) * as_float(horizon))
    return built_for(Hedge(rate), num_options=num_options, horizon=horizon)


@takes_numbers
def paper_fixed_share(num_options: int, switch_cost: Number, timescale: Number) -> FixedShare:
    """`FixedShare` for intervals of up to τ rounds: the rate is √(log(Nτ)/(Dτ)), and the share 1/τ.

    It stays uniform unless τ ≥ 16·D·log(Nτ).

    The source is Daniely and Mansour (2019), Algorithm 5.

    Args:
        num_options: The number of options, N.
        switch_cost: D, for losses in [0, 1]. One below 1 counts as 1.
        timescale: τ, in rounds.

    Returns:
        The learner.

    Example:
        >>> learner = paper_fixed_share(10, 1.0, 1000)
        >>> round(float(learner.rate), 3), round(float(learner.share), 3)
        (0.096, 0.001)
    """
    refuse_function("num_options", num_options)
    return built_for(jit_once(_algorithm_5)(num_options, switch_cost, timescale), num_options=num_options)


def _algorithm_5(num_options: int, switch_cost: Number, timescale: Number) -> FixedShare:
    timescale = as_float(timescale)
    switch_cost = jnp.maximum(as_float(switch_cost), 1)
    entropy = jnp.log(as_float(num_options) * timescale)
    moves = timescale >= 16 * switch_cost * entropy
    rate = jnp.sqrt(entropy / (switch_cost * timescale))
    return FixedShare(rate=jnp.where(moves, rate, 0), share=jnp.where(moves, 1 / timescale, 0))


class DartboardState(NamedTuple):
    behind: Array  # [N]
    option: Array  # []
    round: Array  # []


class ShrinkingDartboard(Policy, trusted=True):
    """Hedge with few switches: stay with chance exp(−rate · own loss), and otherwise draw afresh from Hedge.

    From Geulen, Vöcking and Winkler, *Regret minimization for online buffering problems using the weighted majority
    algorithm*. It is one random path, so its gradient in the rate is 0; `Hedge` plays its distribution, and has one.

    Args:
        rate: The learning rate, at least 0.
        key: For its random choices.

    Example:
        >>> from bob_jax import run
        >>> policy = ShrinkingDartboard(100.0, jax.random.key(0))
        >>> run(policy, [[1, 0], [1, 0]], 1.0, record="decision").records[-1].tolist()
        [0.0, 1.0]
    """

    rate: Number
    key: Array

    def init(self, num_options: int) -> DartboardState:
        option = jax.random.randint(jax.random.fold_in(self.key, 0), (), minval=0, maxval=num_options, dtype=jnp.int32)
        return DartboardState(behind=jnp.zeros(num_options), option=option, round=jnp.uint32(1))

    def update(self, state: DartboardState, loss: Array) -> DartboardState:
        hedge = Hedge(self.rate)
        behind = hedge.update(state.behind, loss)
        coin, dart = jax.random.uniform(jax.random.fold_in(self.key, state.round), (2,))
        stays = coin < jnp.exp(-as_float(self.rate) * loss[state.option])
        option = jnp.where(stays, state.option, pick(dart, hedge.decide(behind, loss.size)))
        return DartboardState(behind, option, state.round + 1)

    def choose(self, state: DartboardState) -> Array:
        return state.option
