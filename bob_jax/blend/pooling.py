"""Weights that are learnt from the rows of all series together.

They are the prior from which each series' advice starts. No proof depends on them.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax._xla.loops import each_round
from bob_jax.blend.problem import Forecasting, among_present
from bob_jax.core.numerics import as_float

RATE = 0.5
SOFTNESS = 0.5
LARGEST_ERROR = 10.0
"""Errors are clipped to this size, so that no outlying row decides the weights.

This limit and `SOFTNESS` are in units of a series' usual error.
"""

_TINY = 1e-12


class Pool(NamedTuple):
    """The state of an exponentiated-gradient learner that is updated one row at a time.

    `weights` is an average of the learner's weights so far, in which later rows count for more.
    """

    regrets: Array  # [N], to each forecaster
    squares: Array  # [], the sum over rows of the mean square of those regrets
    rows: Array  # []
    weights: Array  # [N]

    @staticmethod
    def first(num_forecasters: int) -> "Pool":
        even = jnp.full(num_forecasters, as_float(1 / num_forecasters))
        return Pool(regrets=jnp.zeros(num_forecasters), squares=as_float(0.0), rows=as_float(0.0), weights=even)

    def after(self, problem: Forecasting, errors: Array) -> "Pool":
        """Learn from one row's `errors` [N], in units of its series' usual error. NaN is a missing forecast."""
        chex.assert_equal_shape([errors, self.regrets])
        present = ~jnp.isnan(errors)
        errors = jnp.clip(jnp.where(present, errors, 0), -LARGEST_ERROR, LARGEST_ERROR)
        latest = jax.nn.softmax(RATE * lax.rsqrt(self.squares + _TINY) * self.regrets)
        ours = (among_present(latest, present[None])[0] * errors).sum()
        regrets = jnp.where(present, problem._slope(ours, SOFTNESS) * (ours - errors), 0)
        rows = self.rows + 1
        return Pool(
            regrets=self.regrets + regrets,
            squares=self.squares + (regrets**2).mean(),
            rows=rows,
            weights=self.weights + (latest - self.weights) * 2 / (rows + 1),
        )


def learn_rows(pool: Pool, problem: Forecasting, errors: Array, count: Array) -> tuple[Pool, Array]:
    """The pool after the first `count` rows of `errors` [rows, N], and its weights [rows, N] after each."""

    def turn(pool: Pool, row: Array) -> tuple[Pool, Array]:
        pool = pool.after(problem, row)
        return pool, pool.weights

    return each_round(turn, pool, errors, count)
