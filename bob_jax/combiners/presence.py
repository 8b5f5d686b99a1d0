"""Options that come and go. Which are present in a round is known before it, from `context["present"]` [N]."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bob_jax._xla.argmin import argmin
from bob_jax.combiners.tracker import RunningMean
from bob_jax.core.algorithm import needs_checking
from bob_jax.core.coupling import on_simplex
from bob_jax.core.faults import Fault
from bob_jax.core.labels import NamedChoice, named
from bob_jax.core.learner import Adapter, Learner, Number, Play, Policy, State
from bob_jax.core.positions import is_option
from bob_jax.core.readings import Place
from bob_jax.errors import InputError


class EveryOption(Policy, trusted=True):
    """N members, each of which stands on one option."""

    def init(self, num_options: int) -> Array:
        return jnp.arange(num_options, dtype=jnp.int32)

    def update(self, state: Array, loss: Array) -> Array:
        return state

    def choose(self, state: Array) -> Array:
        return state

    def _as_members(self, name: str | None, count: int, place: Place) -> list[NamedChoice]:
        return named(place.options)


class PresenceState(NamedTuple):
    inner: State
    present: Array  # [N]
    refuge: Array  # [], a present option
    sheltering: Array  # [], whether the last decision used it
    mean: RunningMean
    fault: Fault | None  # None if the learner needs no checking


class WhilePresent(Adapter, trusted=True):
    """Plays what `learner` does, but moves to a *refuge* whenever the learner's option is absent.

    The refuge is a present option with a low mean loss. Moves to it and from it are charged as usual. For an absent
    option, the learner is shown the round's worst loss plus `penalty`. A choice that does not exist is noted as a
    fault, and is also replaced by the refuge, which is never absent.
    """

    learner: Any
    penalty: Number = 0.0

    @property
    def lookahead(self) -> bool:
        return self.learner.lookahead

    @property
    def _picks(self) -> bool:
        return self.learner._picks

    def init(self, num_options: int) -> PresenceState:
        return PresenceState(
            inner=self.learner.init(num_options),
            present=jnp.ones(num_options, bool),
            refuge=jnp.int32(0),
            sheltering=jnp.array(False),
            mean=RunningMean.empty(num_options),
            fault=Fault.none() if needs_checking(self.learner) else None,
        )

    def read_context(self, state: PresenceState, context: Any) -> PresenceState:
        present = jnp.asarray(context["present"], bool)
        if present.shape != state.present.shape:
            raise InputError(f"a round's mask of options needs the shape {state.present.shape}, not {present.shape}")
        best = argmin(jnp.where(present, state.mean.value, jnp.inf))
        refuge = jnp.where(state.sheltering & present[state.refuge], state.refuge, best)
        return state._replace(inner=self.learner.read_context(state.inner, context), present=present, refuge=refuge)

    def update(self, state: PresenceState, loss: Array) -> PresenceState:
        chex.assert_equal_shape([loss, state.present])
        worst = jnp.where(state.present, loss, 0).max()
        shown = jnp.where(state.present, loss, worst + self.penalty)
        inner, acting = self.learner.advance(state.inner, shown)
        if self._picks:
            options = jnp.asarray(self.learner.choose(acting), jnp.int32)
            sheltering = ~_can_hold(state, options).all()
            sound = is_option(options, loss.size).all()
        else:
            sheltering = ~state.present.all()
            sound = on_simplex(self.learner._decide_in_full_precision(acting, loss.size)).all()
        fault = None if state.fault is None else state.fault.after(sound)
        return state._replace(inner=inner, sheltering=sheltering, mean=state.mean.plus(shown), fault=fault)

    def choose(self, state: PresenceState) -> Array:
        options = jnp.asarray(self.learner.choose(state.inner), jnp.int32)
        return jnp.where(_can_hold(state, options), options, state.refuge)

    def decide(self, state: PresenceState, num_options: int) -> Array:
        weights = self.learner._decide_in_full_precision(state.inner, num_options)
        present = jnp.broadcast_to(state.present, weights.shape)
        on_refuge = jnp.broadcast_to(jax.nn.one_hot(state.refuge, num_options), weights.shape)
        if state.fault is not None:
            weights = jnp.where(on_simplex(weights)[..., None], weights, on_refuge)
        displaced = jnp.where(present, 0, weights).sum(-1, keepdims=True)
        return jnp.where(present, weights, 0) + displaced * on_refuge

    def play(self, state: PresenceState, num_options: int) -> Play:
        weights, options = self.learner.play(state.inner, num_options)
        return Play(weights, jnp.where(_can_hold(state, options), options, state.refuge))


def _can_hold(state: PresenceState, options: Array) -> Array:
    return is_option(options, state.present.size) & state.present[options]


def while_present(learners: Sequence[Learner]) -> tuple[Learner, ...]:
    return tuple(each if isinstance(each, WhilePresent) else WhilePresent(each) for each in learners)
