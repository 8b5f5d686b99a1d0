"""The guard: follow any advice, yet stay within a budget of the baseline on every prefix of every run."""

import jax.numpy as jnp
from jax import Array

from bob_jax.core.learner import Number
from bob_jax.core.module import Module
from bob_jax.core.numerics import Tally, roundoff


class Guard(Module):
    """Keeps `slack = budget + the baseline's cost − ours − our distance to the baseline` from going below 0.

    Going to the baseline never lowers the slack, by the triangle inequality. So ask `allows` before any other
    move, go to the baseline when it says no, and report each round to `update`.

    Args:
        budget: The slack at the start.
        tolerance: After each round the budget grows by this share of the size of what the baseline paid.
        offset: Added to what the baseline paid before its size is taken, if the losses were shifted into [0, 1].
    """

    budget: Number
    tolerance: Number = 0.0
    offset: Number = 0.0

    def init(self) -> Tally:
        """The credit: the budget, plus the baseline's cost so far, less ours."""
        return Tally.of(self.budget)

    def allows(self, credit: Tally, excess: Array, distance: Array) -> Array:
        """Whether we can afford to pay up to `excess` more than the baseline this round, and end `distance` away."""
        return credit.value >= _rounded_up(excess) + _rounded_up(distance)

    def earned(self, paid: Number) -> Array:
        """What the budget grows by, rounded down, in a round in which the baseline `paid` so much."""
        rounding = roundoff() * (jnp.abs(paid) + jnp.abs(self.offset))
        return self.tolerance * jnp.maximum(jnp.abs(paid + self.offset) - rounding, 0)

    def update(self, credit: Tally, excess: Array, earned: Number = 0.0) -> Tally:
        """The `credit` after a round that cost `excess` more than the baseline's, and `earned` so much."""
        return credit.plus(earned - _rounded_up(excess))


def _rounded_up(amount: Array) -> Array:
    """Whole numbers are exact; anything else is charged a little extra, so that rounding cannot eat the budget."""
    return amount if jnp.issubdtype(amount.dtype, jnp.integer) else amount + roundoff() * jnp.abs(amount)
