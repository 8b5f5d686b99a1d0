"""The benchmarks in hindsight for experts and task systems, which `experiment` compares with."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from bob_jax.core.game import Game
from bob_jax.core.judge import Input, ListingJudge, judge_of
from bob_jax.core.learner import Constant
from bob_jax.core.numerics import as_float
from bob_jax.experts.optimum import optimum_by_prefix
from bob_jax.mts.work_function import WorkFunction


@judge_of.register(Game)
class TableJudge(ListingJudge):
    def default_baseline(self, *, sees_losses_first: bool) -> Any:
        is_task_system = sees_losses_first or not self.problem.uniform
        return WorkFunction(self.problem.switch_cost) if is_task_system else Constant(0)

    def fixed_costs(self, row: Input) -> Array:
        losses = as_float(row.observations)
        if isinstance(row.context, Mapping) and "present" in row.context:
            return jnp.where(row.context["present"], losses, jnp.inf)
        return losses

    def optimum(self, marks: Array) -> Array:
        return optimum_by_prefix(self.fixed_costs(self.given), self.problem.switch_cost)[marks - 1]
