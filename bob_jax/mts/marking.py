"""Randomized marking on a uniform metric."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax._xla.argmin import argmin
from bob_jax.core.learner import Lookahead
from bob_jax.core.numerics import as_float
from bob_jax.errors import InputError
from bob_jax.experts.switching import KnowsSwitchCost


class MarkingState(NamedTuple):
    paid: Array  # [N], in this phase
    decision: Array  # [N]


class Marking(Lookahead, KnowsSwitchCost, trusted=True):
    """Randomized marking: stand uniformly on the options that have cost less than one switch in this phase.

    The round in which the last of those options reaches the switching cost is served on that round's cheapest option,
    and ends the phase. The competitive ratio is 2·H + 3, where H = 1 + 1/2 + ... + 1/N.

    From Borodin, Linial and Saks, *An optimal on-line algorithm for metrical task system*.

    Args:
        switch_cost: One cost for all moves, for losses in [0, 1]. A matrix is refused.

    Example:
        >>> from bob_jax import run
        >>> run(Marking(1.0), [[1, 0, 0], [0, 1, 0]], 1.0, record="decision").records.tolist()
        [[0.0, 0.5, 0.5], [0.0, 0.0, 1.0]]
    """

    def init(self, num_options: int) -> MarkingState:
        if jnp.ndim(self.switch_cost):
            raise InputError("marking needs one switching cost, not a matrix; tree takes any metric")
        return MarkingState(jnp.zeros(num_options), jnp.full(num_options, as_float(1 / num_options)))

    def update(self, state: MarkingState, loss: Array) -> MarkingState:
        chex.assert_equal_shape([loss, state.paid])
        paid = state.paid + lax.stop_gradient(loss)
        unmarked = as_float(paid < as_float(self.switch_cost))
        count = unmarked.sum()
        decision = jnp.where(count > 0, unmarked / jnp.maximum(count, 1), jax.nn.one_hot(argmin(loss), loss.size))
        return MarkingState(jnp.where(count > 0, paid, 0), decision)

    def decide(self, state: MarkingState, num_options: int) -> Array:
        return state.decision
