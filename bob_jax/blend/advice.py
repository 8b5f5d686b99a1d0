"""The heuristic inside `blend.bob`: a mix of exponentiated-gradient blends with different memories.

No proof depends on this heuristic.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bob_jax.blend.problem import Batch, Forecasting, RevealedBatch, linear_regrets
from bob_jax.core.numerics import as_float

MEMORIES = np.array([1.0, 2, 8, 64])
"""For each blend, the number of batches over which its recent regret is remembered.

The first blend ignores its recent regret, and uses only its total regret.
"""

FAST_RATES = np.array([0, 0.7, 0.7, 0.7]) * np.sqrt(2 / (1 + MEMORIES))
SLOW_RATE = 0.5
SOFTNESS = 0.5
"""The loss's corner is smoothed within this share of the usual error, so that a near miss moves the weights less."""

ERROR_MEMORY = 32
"""The usual error is the running mean of the absolute error over about `ERROR_MEMORY` batches."""

LEAST_PRIOR = 0.02
"""The weight that is added to a prior, spread evenly over the forecasters.

It lets a series find a forecaster that does badly on the other series.
"""

_TINY = 1e-24


class Advised(NamedTuple):
    """The advice for one batch."""

    weights: Array  # [B, N]
    blends: Array  # [K, B], the forecasts of the blends that it mixes


class Advice(NamedTuple):
    """The state of K blends, and of the mix of them that is the advice.

    Each blend weighs a forecaster by the blend's total regret to that forecaster, and by the direction of the blend's
    recent regret. The mix weighs each blend by the mix's regret to that blend.
    """

    total: Array  # [K, N], each blend's regret to each forecaster
    squares: Array  # [K], the sum over batches of the mean square of those regrets
    recent: Array  # [K, N], a discounted sum of regrets that were each scaled to size 1
    standing: Array  # [K], the mix's regret to each blend
    standing_squares: Array  # [], the sum over batches of the mean square of those regrets
    usual_error: Array  # [], the mix's mean absolute error of late
    lessons: Array  # [], how many batches have had a truth, counted up to `ERROR_MEMORY`

    @staticmethod
    def first(num_forecasters: int) -> "Advice":
        num_blends = len(MEMORIES)
        return Advice(
            total=jnp.zeros((num_blends, num_forecasters)),
            squares=jnp.zeros(num_blends),
            recent=jnp.zeros((num_blends, num_forecasters)),
            standing=jnp.zeros(num_blends),
            standing_squares=as_float(0.0),
            usual_error=as_float(0.0),
            lessons=as_float(0.0),
        )

    def weigh(self, batch: Batch, prior: Array | None = None) -> Advised:
        """The advised weights for `batch`, and the forecasts of the K blends.

        With a `prior` [N] that was learnt from other series, the weights start at the prior. This series' own regrets
        then count for more with each batch that has a truth, up to `ERROR_MEMORY` batches.
        """
        chex.assert_shape(batch.forecasts, (None, self.total.shape[1]))
        slow_rates = SLOW_RATE * lax.rsqrt(self.squares + _TINY)
        scores = slow_rates[:, None] * self.total + as_float(FAST_RATES)[:, None] * self.recent
        if prior is not None:
            scores = jnp.log(prior + LEAST_PRIOR / len(prior))[None, :] + self.lessons / ERROR_MEMORY * scores
        weights = jnp.where(batch.present[None], _exponentials(scores)[:, None, :], 0)  # [K, B, N]
        weights = weights / weights.sum(-1, keepdims=True)
        shares = _exponentials(SLOW_RATE * lax.rsqrt(self.standing_squares + _TINY) * self.standing)
        shares = shares / shares.sum()
        first, *others = shares[:, None, None] * weights
        mixed = sum(others, start=first)  # blend by blend, which vectorises over forecasters
        return Advised(weights=mixed, blends=batch.blend(weights))

    def after(self, problem: Forecasting, revealed: RevealedBatch, *, blends: Array, mixed: Array) -> "Advice":
        """Learn from a revealed batch. `blends` [K, B] are the blends' forecasts for it, and `mixed` [B] the mix's."""
        chex.assert_shape(blends, (len(MEMORIES), problem.batch))
        chex.assert_shape([mixed, revealed.truths], (problem.batch,))
        rows = as_float(revealed.known).sum()
        errors = jnp.where(revealed.known, mixed - revealed.truths, 0)
        batches_seen = jnp.minimum(self.lessons + as_float(rows > 0), ERROR_MEMORY)
        surprise = jnp.abs(errors).sum() - rows * self.usual_error
        usual_error = self.usual_error + surprise / jnp.maximum(rows * batches_seen, 1)
        softness = SOFTNESS * usual_error

        slopes = problem._slope(blends - revealed.truths[None], softness)
        regrets = jax.vmap(linear_regrets, in_axes=(0, 0, None))(slopes, blends, revealed).sum(1)
        squares = (regrets**2).mean(1)
        directions = regrets * lax.rsqrt(squares + _TINY)[:, None]
        recent = as_float(1 - 1 / MEMORIES)[:, None] * self.recent + directions

        regrets_to_blends = (problem._slope(errors, softness)[None] * (mixed[None] - blends)).sum(1)
        return Advice(
            total=self.total + regrets,
            squares=self.squares + squares,
            recent=jnp.where(rows > 0, recent, self.recent),
            standing=self.standing + regrets_to_blends,
            standing_squares=self.standing_squares + (regrets_to_blends**2).mean(),
            usual_error=usual_error,
            lessons=batches_seen,
        )


def _exponentials(scores: Array) -> Array:
    """Unnormalised softmax weights. None is 0, so that any forecaster that is present can take a row's weight."""
    return jnp.exp(jnp.maximum(scores - lax.stop_gradient(scores.max(-1, keepdims=True)), -60))
