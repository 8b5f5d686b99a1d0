"""Stakes: within a budget of member 0 on every prefix, and low regret to every member on every interval.

docs/guarantees.md proves both promises.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.coupling import total_variation
from bob_jax.core.learner import Budget, Constant, Learner, Number
from bob_jax.core.module import static
from bob_jax.core.numerics import CompensatedSum, as_float, roundoff

LEVELS = 8
FLOOR_DELAY = 1024


def floor_fraction(round_number: Number) -> Array:
    """Return the lower limit on a stake after a round, as a fraction of the opening stake.

    The sum of these fractions over rounds 1, 2, ... is at most 1.
    """
    shifted = as_float(round_number) + FLOOR_DELAY
    return FLOOR_DELAY**0.5 / (2 * shifted * jnp.sqrt(shifted))


class StakesState(NamedTuple):
    """The state of `Stakes`. The comments give the symbols of docs/guarantees.md."""

    stakes: CompensatedSum  # v [LEVELS, M]
    weights: Array  # q [M], this round's
    moved: Array  # [], their total variation from the last round's
    rounds: CompensatedSum  # []

    def times(self, factor: Array) -> "StakesState":
        """Return this state with every stake multiplied by `factor`, except for member 0's fixed stake of 1.

        This changes the weights without recording a move, so use it only where a change of weights costs nothing.
        """
        stakes = CompensatedSum(factor * self.stakes.value, factor * self.stakes.residue)
        return self._replace(stakes=stakes, weights=_weights(stakes.value))


class Stakes(Learner, trusted=True):
    """The combiner that stays within a budget of member 0 at all times, with low regret to all on every interval.

    It is a learner whose options are *members*, other algorithms, and whose losses are their costs. It bets on each
    member, and plays them in proportion to those bets, the stakes. Member 0 holds a further stake of 1.

    Each member has an account for each margin h = 2C, 8E, 32E, ..., where E = max(C, D). An account multiplies its
    stake by 1 + r/(h + 2D) when our regret r to its member is positive, and by 1 + r/h otherwise. docs/guarantees.md
    proves both promises.

    Args:
        switch_cost: D, the most that a change of member costs.
        budget: How far it may fall behind member 0, in the units of the costs.
        max_cost: The limit C. Each member's cost in a round lies in [0, C].
        favoured: The first `favoured` members share half of the prior weight, and the rest share the other half. With 0
            the prior is uniform.
        present: If given, only the first `present` members after the favoured ones get any weight, and the rest are
            never played. Unlike the number of members, `present` may be traced.

    Example:
        >>> from bob_jax import run
        >>> costs = np.tile([1.0, 0.0], (200, 1))  # member 0 pays 200
        >>> round(run(Stakes(switch_cost=1.0, budget=5.0), costs, 1.0).total.item())
        24
    """

    switch_cost: Number
    budget: Number
    max_cost: Number = 1.0
    favoured: int = static(0)
    present: Number | None = None

    @property
    def _built_for(self) -> Number:
        return self.switch_cost

    def margins(self) -> Array:
        """The sizes of the accounts' steps: a stake changes by about the regret over its margin.

        The first margin is small, so that a bad member loses its stake quickly. The other margins must be larger than
        D, or no stake could rise.

        Returns:
            The eight margins h, in the units of the costs.
        """
        scale = jnp.where(np.arange(LEVELS) == 0, self.max_cost, jnp.maximum(self.max_cost, self.switch_cost))
        return 2 * scale * as_float(4.0 ** np.arange(LEVELS))

    def allowance(self) -> Array:
        """What is taken off every regret, so that rounding can never create wealth.

        Returns:
            A tiny share of C + D, which depends on the precision.
        """
        return roundoff() * as_float(self.max_cost + self.switch_cost)

    def opening(self, prior: Number) -> Array:
        """The first stakes. They use half of the budget; the floors under the stakes use the other half.

        Args:
            prior: Each member's share [M].

        Returns:
            A stake for each margin and member [8, M].
        """
        by_level = 0.5 ** np.arange(LEVELS)
        stakes = as_float(by_level / by_level.sum()) * self.budget / (2 * (self.margins() + 2 * self.switch_cost))
        return jnp.outer(stakes, as_float(prior))

    def prior(self, num_members: int) -> Array:
        # Each member's share π [M] of the opening stakes.
        favoured = np.arange(num_members) < self.favoured
        if self.present is None:
            shares = 1 / np.where(favoured, favoured.sum(), (~favoured).sum())
            return as_float(shares / shares.sum())
        counted = jnp.arange(num_members, dtype=jnp.int32) < self.favoured + self.present
        return jnp.where(favoured, 0.5 / self.favoured, jnp.where(counted, 0.5 / as_float(self.present), 0))

    def proved_budget(self, rounds: int) -> Budget:
        return Budget(Constant(0), self.budget)

    def proved_slowness(self) -> Array:
        return self._slowness(self.allowance())

    def _slowness(self, allowance: Number) -> Array:
        """Bound how far the weights can move in a round, in total variation.

        Only the first margin matters, since it gives both the smallest and the largest factor by which a stake can
        change.
        """
        max_cost = self.max_cost
        switch_cost = self.switch_cost
        least_factor = jnp.maximum(0.5 - allowance / (2 * max_cost), 1e-30)
        moved = as_float(1.0)
        for _ in range(2):  # A bound on the last move bounds the regret, and so the next move.
            greatest_factor = 1 + (max_cost + switch_cost * moved) / (2 * max_cost + 2 * switch_cost)
            moved = jnp.tanh(jnp.log(greatest_factor / least_factor) / 4)
        return moved

    def init(self, num_options: int) -> StakesState:
        stakes = self.opening(self.prior(num_options))
        return StakesState(
            CompensatedSum.of(stakes), _weights(stakes), moved=as_float(0.0), rounds=CompensatedSum.of(0.0)
        )

    def update(self, state: StakesState, loss: Array) -> StakesState:
        chex.assert_equal_shape([loss, state.weights])
        ours = (state.weights * loss).sum() + self.switch_cost * state.moved  # a_t
        regret = (ours - self.allowance() - loss)[None, :]  # r_j
        margins = self.margins()[:, None]  # h
        rate = jnp.where(regret > 0, 1 / (margins + 2 * self.switch_cost), 1 / margins)
        grown = state.stakes.plus(state.stakes.value * (regret * rate))
        rounds = state.rounds.plus(1.0)
        floor = self.opening(self.prior(loss.size)) * floor_fraction(rounds.value)  # ε_j(t)
        low = grown.value < floor
        stakes = CompensatedSum(jnp.where(low, floor, grown.value), jnp.where(low, 0, grown.residue))
        weights = _weights(stakes.value)
        return StakesState(stakes, weights, moved=total_variation(state.weights, weights), rounds=rounds)

    def decide(self, state: StakesState, num_options: int) -> Array:
        return state.weights


def _weights(stakes: Array) -> Array:
    """The chance of each member [M]: its stakes over their total S."""
    fixed_stake = as_float(np.arange(stakes.shape[1]) == 0)
    held = sum(stakes, start=fixed_stake)  # row by row, which vectorises over members
    return held / held.sum()
