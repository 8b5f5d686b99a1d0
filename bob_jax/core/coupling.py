"""The total-variation coupling (Section 5.2): from distributions to choices, switching as seldom as possible."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax._xla.argmin import argmin
from bob_jax.core.algorithm import asking_for_context, needs_checking, only_passes_on
from bob_jax.core.faults import Fault
from bob_jax.core.learner import Adapter, Learner, Play, Policy, State
from bob_jax.core.module import Fixed, static
from bob_jax.core.numerics import as_float
from bob_jax.core.positions import is_option


def total_variation(before: Array, after: Array) -> Array:
    """The least chance of a switch that can turn one distribution into another: half their L1 distance.

    Its gradient is 0 where the two agree.

    Args:
        before: Distributions [..., N].
        after: Distributions of the same shape.

    Returns:
        The distances [...], in [0, 1].

    Example:
        >>> total_variation(jnp.array([0.75, 0.25]), jnp.array([0.5, 0.5])).item()
        0.25
    """
    change = after - before
    return jnp.sum(change * lax.stop_gradient(jnp.sign(change)), axis=-1) / 2


def on_simplex(weights: Array) -> Array:
    """Whether each row of `weights` [..., N] is a distribution, up to rounding."""
    return (jnp.abs(weights.sum(-1) - 1) < 1e-3) & (weights.min(-1) > -1e-6)


def as_exact_play(play: Play) -> Play:
    """`play` with weights in float64 that sum to 1. Call it under `jax.enable_x64`."""
    weights = play.weights.astype(jnp.float64)
    return play._replace(weights=weights / weights.sum())


class Flows(NamedTuple):
    """How one distribution turns into another with the least mass moved."""

    staying: Array  # [N], the mass that stays on each option
    leaving: Array  # [N], the mass that leaves each
    arriving: Array  # [N], the distribution of where it goes; all 0 if nothing moves


def flows(before: Array, after: Array) -> Flows:
    """The flows between two distributions [N]."""
    change = after - before
    # A weight near 1 cannot register a change below 1e-7, so take its change from the others'. Otherwise rounding
    # alone would now and then strand a sampled path on an option of negligible weight.
    heaviest = jax.nn.one_hot(argmin(-after), change.size, dtype=bool)
    change = jnp.where(heaviest, -jnp.where(heaviest, 0, change).sum(), change)
    leaving = jnp.where(change < 0, -change, 0)
    arriving = jnp.where(change > 0, change, 0)
    moved = arriving.sum()
    return Flows(before - leaving, leaving, arriving / jnp.where(moved > 0, moved, 1))


def joint(before: Array, after: Array) -> Array:
    """The joint distribution of two consecutive choices under which they differ least often.

    The source is Daniely and Mansour (2019), Definition 5.2.

    Args:
        before: The distribution [N] of the first choice.
        after: The distribution [N] of the second.

    Returns:
        The chances [N, N] of going from option i to option j. The rows sum to `before`, the columns to `after`, and the
        entries off the diagonal to their `total_variation`.

    Example:
        >>> joint(jnp.array([0.75, 0.25]), jnp.array([0.5, 0.5])).tolist()
        [[0.5, 0.25], [0.0, 0.25]]
    """
    chex.assert_rank(before, 1)
    chex.assert_equal_shape([before, after])
    staying, leaving, arriving = flows(before, after)
    return jnp.diag(staying) + jnp.outer(leaving, arriving)


def transition(key: Array, option: Array, before: Array, after: Array) -> Array:
    """Turn a draw from one distribution into a draw from the next, with the least chance of a switch, in O(N).

    The source is Daniely and Mansour (2019), Remark 5.4.

    Args:
        key: For the draw.
        option: An index that was drawn from `before`.
        before: The distribution [N] of the first choice.
        after: The distribution [N] of the second.

    Returns:
        An index that has the distribution `after`.

    Example:
        >>> transition(jax.random.key(0), 0, jnp.array([0.5, 0.5, 0]), jnp.array([0, 0.5, 0.5])).item()
        2
    """
    chex.assert_rank(before, 1)
    chex.assert_equal_shape([before, after])
    return transition_by_coin(_coin(key, 0), option, before, after)


def _coin(key: Array, count: Array | int) -> Array:
    """Uniform on [0, 1), from one hash. It has 64 bits, so that tiny chances are honoured."""
    words = as_float(jax.random.key_data(jax.random.fold_in(key, count)))
    return jnp.minimum((words[0] + words[1] / 2.0**32) / 2.0**32, 1 - 2.0**-24)


def pick(uniform: Array, weights: Array) -> Array:
    """The index at each quantile `uniform` [...] of `weights` [N]; never one of weight 0."""
    below = jnp.cumsum(weights) - weights
    is_first = jnp.cumsum(weights > 0) == 1

    def one(uniform: Array) -> Array:
        reached = (weights > 0) & ((below <= uniform * weights.sum()) | is_first)
        return jnp.where(reached, jnp.arange(weights.size, dtype=jnp.int32), 0).max()

    return jnp.vectorize(one)(uniform)


def _leaving_mass(option: Array, before: Array, after: Array) -> Array:
    """Return the probability mass that leaves `option`, as in `flows`. It is negative if the option gains mass.

    Divided by `before[option]`, this mass is the chance of a switch.
    """
    others_gain = jnp.where(jax.nn.one_hot(option, after.size, dtype=bool), 0, after - before).sum()
    return jnp.where(after[option] > 0.5, others_gain, before[option] - after[option])


def destination(uniform: Array, before: Array, after: Array) -> Array:
    """Where a path goes if it switches, for each `uniform` number [...]."""
    arriving = flows(before, after).arriving
    return pick(uniform, jnp.where(arriving.sum() > 0, arriving, after))


def transition_by_coin(coin: Array, option: Array, before: Array, after: Array) -> Array:
    """Do what `transition` does, with a uniform random number `coin` in place of a key."""
    quantile = coin * before[option]  # where the path lies within the option's mass
    leaving = _leaving_mass(option, before, after)

    def switch() -> Array:
        return destination(quantile / leaving, before, after)  # Given that the path leaves, this is uniform.

    return lax.cond(quantile < leaving, switch, lambda: jnp.asarray(option, jnp.int32))


class SampledState(NamedTuple):
    inner: State
    play: Play  # what the path is drawn from
    particle: Array  # [], the one that it rides
    round: Array  # [], wraps after 2**32 rounds
    options: Fixed  # N
    fault: Fault | None  # None if the learner needs no checking


class Sampled(Adapter, Policy, trusted=True):
    """One random path of `learner`: each choice has the learner's distribution, and switches have the least chance.

    Under one switching cost, the path's expected cost is therefore the learner's. The gradient of a path's cost is 0,
    so differentiate the cost of `learner` itself.

    The source is Daniely and Mansour (2019), Remark 5.4.

    Args:
        learner: Any learner that plays distributions.
        key: Picks the path.
        by_particle: If true, the path follows one of the learner's particles (see `Learner.play`). This matches the way
            in which a matrix of distances charges the learner.

    Example:
        >>> from bob_jax import experts, run
        >>> path = Sampled(experts.Hedge(rate=100.0), jax.random.key(0))
        >>> run(path, [[1, 0], [1, 0]], 1.0, record="decision").records[-1].tolist()
        [0.0, 1.0]
    """

    learner: Learner
    key: Array
    by_particle: bool = static(False)

    @property
    def lookahead(self) -> bool:
        return self.learner.lookahead

    @property
    def _bob(self) -> Any:
        return self.learner._bob

    @property
    def _drawn_from(self) -> Learner:
        return self.learner

    def _weights_behind_choice(self, state: SampledState, num_options: int) -> Array:
        return self.learner._weights_behind_choice(state.inner, num_options) if self.by_particle else state.play.weights

    def _play(self, inner: State, num_options: int) -> Play:
        """What the path is drawn from: the learner's own particles, or one on each option."""
        play = type(self.learner).play if self.by_particle else Learner.play
        return lax.stop_gradient(play(self.learner, inner, num_options))

    def init(self, num_options: int) -> SampledState:
        inner = self.learner.init(num_options)
        play = self._play(inner, num_options)
        particle = pick(_coin(self.key, 0), play.weights)
        fault = Fault.none() if needs_checking(self.learner) else None
        return SampledState(inner, play, particle, round=jnp.uint32(1), options=Fixed(num_options), fault=fault)

    @property
    def _waits(self) -> bool:
        """Whether the coming decision is known only once the round's context has been read."""
        return not self.lookahead and bool(asking_for_context(self.learner))

    def _redrawn(self, state: SampledState, num_options: int) -> SampledState:
        play = self._play(state.inner, num_options)
        coin = _coin(self.key, state.round)
        particle = transition_by_coin(coin, state.particle, state.play.weights, play.weights)
        return state._replace(play=play, particle=particle, round=state.round + 1)

    @only_passes_on
    def read_context(self, state: SampledState, context: Any) -> SampledState:
        state = state._replace(inner=self.learner.read_context(state.inner, context))
        return self._redrawn(state, state.options.value) if self._waits else state

    def update(self, state: SampledState, loss: Array) -> SampledState:
        after = state._replace(inner=self.learner.update(state.inner, loss))
        after = after if self._waits else self._redrawn(after, state.options.value)
        if state.fault is None:
            return after
        weights, positions = (after if self.lookahead else state).play
        exists = is_option(positions, state.options.value)
        return after._replace(fault=state.fault.after(on_simplex(weights) & exists.all()))

    def choose(self, state: SampledState) -> Array:
        return state.play.positions[state.particle]
