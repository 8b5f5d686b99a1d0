"""Options that come and go. Which are present in a round is known before it, from `context["present"]` [N]."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.combiners.tracker import RunningMean
from bob_jax.core.learner import Learner, Number, Play, Policy, State
from bob_jax.core.numerics import argmin


class EveryOption(Policy):
    """N members, each of which stands on one option."""

    def init(self, num_options: int) -> Array:
        return jnp.arange(num_options, dtype=jnp.int32)

    def update(self, state: Array, loss: Array) -> Array:
        return state

    def choose(self, state: Array) -> Array:
        return state


class PresenceState(NamedTuple):
    inner: State
    present: Array  # [N]
    refuge: Array  # [], a present option
    sheltering: Array  # [], whether the last decision used it
    mean: RunningMean


class WhilePresent(Learner):
    """`learner`, but on a present option of low mean loss whenever its own is absent. Its moves are charged as usual.

    The learner is shown an absent option as the round's worst loss plus `penalty`.
    """

    learner: Learner
    penalty: Number = 0.0

    _reads_context: ClassVar[bool] = True

    @property
    def lookahead(self) -> bool:
        return self.learner.lookahead

    @property
    def _picks(self) -> bool:
        return self.learner._picks

    def init(self, num_options: int) -> PresenceState:
        inner, present = self.learner.init(num_options), jnp.ones(num_options, bool)
        return PresenceState(inner, present, jnp.int32(0), jnp.array(False), RunningMean.empty(num_options))

    def read_context(self, state: PresenceState, context: Any) -> PresenceState:
        present = jnp.asarray(context["present"], bool)
        best = argmin(jnp.where(present, state.mean.value, jnp.inf))
        refuge = jnp.where(state.sheltering & present[state.refuge], state.refuge, best)
        return state._replace(inner=self.learner.read_context(state.inner, context), present=present, refuge=refuge)

    def update(self, state: PresenceState, loss: Array) -> PresenceState:
        shown = jnp.where(state.present, loss, jnp.where(state.present, loss, 0).max() + self.penalty)
        inner, acting = self.learner.advance(state.inner, shown)
        sheltering = self._absent(state, self.learner.choose(acting)).any() if self._picks else ~state.present.all()  # type: ignore[attr-defined]
        return state._replace(inner=inner, sheltering=sheltering, mean=state.mean.plus(shown))

    def _absent(self, state: PresenceState, options: Array) -> Array:
        """An option that does not exist is passed on, to be refused."""
        return (options >= 0) & ~state.present.at[options].get(mode="fill", fill_value=True)

    def choose(self, state: PresenceState) -> Array:
        options = jnp.asarray(self.learner.choose(state.inner), jnp.int32)  # type: ignore[attr-defined]
        return jnp.where(self._absent(state, options), state.refuge, options)

    def decide(self, state: PresenceState, num_options: int) -> Array:
        weights = self.learner.decide(state.inner, num_options)
        present = jnp.broadcast_to(state.present, weights.shape)
        homeless = jnp.where(present, 0, weights).sum(-1, keepdims=True)
        return jnp.where(present, weights, 0) + homeless * jnp.broadcast_to(
            jax.nn.one_hot(state.refuge, num_options), weights.shape
        )

    def play(self, state: PresenceState, num_options: int) -> Play:
        weights, options = self.learner.play(state.inner, num_options)
        return Play(weights, jnp.where(self._absent(state, options), state.refuge, options))


def while_present(learners: Sequence[Learner]) -> tuple[Learner, ...]:
    return tuple(each if isinstance(each, WhilePresent) else WhilePresent(each) for each in learners)
