"""Truths and forecasts, for blends."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.core.learner import Number
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float
from bob_jax.environments.parts import Environment, changing_choice


class Forecasts(Environment):
    """A pair: standard normal truths [T], and forecasts [T, N] of them. One forecaster is best, and then another.

    Each forecast misses by independent normal noise, whose standard deviation is 1 for all but the best.

    Args:
        rounds: The number of rounds, T.
        num_forecasters: The number of forecasters, N.
        changes: How many times the best forecaster changes, at evenly spaced rounds.
        best_error: The standard deviation of the best forecaster's errors, from 0 to 1.

    Example:
        >>> truths, forecasts = Forecasts(rounds=50, num_forecasters=3, best_error=0.0)(jax.random.key(0))
        >>> int((forecasts == truths[:, None]).sum())
        50
    """

    rounds: int = static()
    num_forecasters: int = static()
    changes: int | Array = 7
    best_error: Number = 0.25

    _ranges: ClassVar = {"best_error": (0, 1)}

    def __call__(self, key: Array) -> tuple[Array, Array]:
        truth_key, best_key, error_key = jax.random.split(key, 3)
        truths = jax.random.normal(truth_key, (self.rounds,))
        best = changing_choice(best_key, rounds=self.rounds, changes=self.changes, count=self.num_forecasters)
        sizes = jnp.where(jax.nn.one_hot(best, self.num_forecasters, dtype=bool), as_float(self.best_error), 1)
        return truths, truths[:, None] + sizes * jax.random.normal(error_key, sizes.shape)
