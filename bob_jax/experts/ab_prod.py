"""(A,B)-Prod (Sani, Neu and Lazaric): little regret to a baseline, and square-root regret to another learner."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.combiners.compose import Mixture
from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Number
from bob_jax.core.numerics import as_float
from bob_jax.core.team import TeamWithBaseline
from bob_jax.core.validate import check_learner
from bob_jax.experts.algorithms import choosing_first

_FIRST_RATE = 0.5
_FIRST_WEIGHT = 0.5
"""Both A and B start with this rate and this weight, and B keeps them throughout."""


class ProdState(NamedTuple):
    lead: Array  # [], the logarithm of A's weight, over the rate; so a new rate raises that weight to a power
    squares: Array  # [], the sum of the squares of A's advantages

    @property
    def rate(self) -> Array:
        return jnp.minimum(_FIRST_RATE, 1 / jnp.sqrt(1 + self.squares))


class Prod(Learner, trusted=True):
    """The combiner of `ABProd`. Member 0 is B and member 1 is A, and their costs lie in [0, `max_cost`]."""

    max_cost: Number

    def init(self, num_options: int) -> ProdState:
        chex.assert_equal(num_options, 2)
        return ProdState(lead=jnp.log(as_float(_FIRST_WEIGHT)) / _FIRST_RATE, squares=as_float(0.0))

    def update(self, state: ProdState, loss: Array) -> ProdState:
        chex.assert_shape(loss, (2,))
        advantage = (loss[0] - loss[1]) / as_float(self.max_cost)
        lead = state.lead + jnp.log1p(state.rate * advantage) / state.rate
        return ProdState(lead, squares=state.squares + advantage**2)

    def decide(self, state: ProdState, num_options: int) -> Array:
        log_odds = state.rate * state.lead + jnp.log(state.rate / (_FIRST_RATE * _FIRST_WEIGHT))
        return jax.nn.sigmoid(jnp.stack([-log_odds, log_odds]))


class ABProd(Mixture, trusted=True):
    """(A,B)-Prod: mixes a `learner` A with a `baseline` B, and stays much closer to B than to A. It needs no horizon.

    Let δ be B's cost in a round less A's, their own moves included, over 1 + D. Let S be the sum of δ² so far, and the
    rate η = min(½, 1/√(1 + S)). A's weight w starts at ½. Each round it becomes w·(1 + ηδ), raised to the power of the
    new rate over the old. A and B are played in the ratio ηw : ¼.

    On every prefix the weighted cost of the two is at most B's plus (1 + D)·(2·ln 2 + (4/e)·ln(1/2η)), and at most A's
    plus O((1 + D)·√S·log S). The method does not count what a change of its own weights costs, so that comes on top. It
    promises nothing on other intervals.

    From Sani, Neu and Lazaric, *Exploiting easy data in online optimization*, in its form for an unknown horizon. This
    is a reconstruction, and docs/related.md says of which parts. The bounds above need the whole weight to be raised to
    the power, and not only the factor 1 + ηδ.

    Args:
        switch_cost: D, for losses in [0, 1].
        learner: A, usually one with low regret, such as `paper_adaptive` or `FixedShare`.
        baseline: B: an option, or a learner.

    Example:
        >>> import numpy as np
        >>> from bob_jax import experts, run
        >>> both = ABProd(1.0, experts.Hedge(0.1), baseline=0)
        >>> losses = np.tile([0.9, 0.1], (1000, 1))  # the baseline pays 900, or 100 with the columns swapped
        >>> round(run(both, losses, 1.0).total.item()), round(run(both, losses[:, ::-1], 1.0).total.item())
        (111, 102)
    """

    def __init__(self, switch_cost: Number, learner: Learner, baseline: int | Learner = 0) -> None:
        check_learner(learner)
        members = choosing_first(switch_cost, [baseline, learner])
        super().__init__(Prod(max_cost=1 + switch_cost), TeamWithBaseline(Game(switch_cost), members))
