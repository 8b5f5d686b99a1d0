"""What `experiment` compares a blend with: the default baseline, the single forecasters and the optimum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.blend.algorithms import Baseline
from bob_jax.blend.problem import Forecasting
from bob_jax.core.judge import Input, ListingJudge, judge_of, sums_up_to
from bob_jax.core.numerics import as_float


@judge_of.register(Forecasting)
class BlendJudge(ListingJudge):
    """The fixed choices are the forecasters. The optimum takes, for each row, the blend nearest to its truth."""

    def default_baseline(self, *, sees_losses_first: bool) -> Any:
        return self.standing_on(0)

    def standing_on(self, option: int) -> Any:
        return Baseline.of(self.problem, option)

    def _errors(self, row: Input) -> Array:
        """Forecasts less truths [B, N] in one round: 0 where the truth is unknown, and NaN for a missing forecast."""
        truths = as_float(row.observations).reshape(self.problem.batch, 1)
        forecasts = as_float(row.context).reshape(self.problem.batch, -1)
        return jnp.where(jnp.isnan(truths), 0, forecasts - truths)

    def fixed_costs(self, row: Input) -> Array:
        losses = self.problem.loss(self._errors(row)).sum(0)
        return jnp.where(jnp.isnan(losses), jnp.inf, losses)

    def optimum(self, marks: Array) -> Array:
        errors = jax.vmap(self._errors)(self.given)
        least_errors = jnp.clip(0, jnp.nanmin(errors, -1), jnp.nanmax(errors, -1))
        return sums_up_to(marks, self.problem.loss(least_errors).sum(1))
