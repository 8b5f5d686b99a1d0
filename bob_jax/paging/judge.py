"""The reference costs that `experiment` uses for paging: the offline optimum and the best fixed caches."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bob_jax.core.judge import Judge, judge_of, sums_up_to
from bob_jax.core.numerics import as_float, next_uses
from bob_jax.core.runner import run
from bob_jax.core.windows import default_lengths, running_totals, window_sums
from bob_jax.errors import InputError
from bob_jax.paging.policies.queues import LRU
from bob_jax.paging.policies.rules import Predictions
from bob_jax.paging.spec import Paging
from bob_jax.paging.windows import best_fixed_by_prefix


@judge_of.register(Paging)
class CacheJudge(Judge):
    """Computes the reference costs for paging.

    There are too many fixed caches to scan them all, so regret is measured only on intervals whose length is a power of
    two, or T.
    """

    def standing_on(self, option: int) -> Any:
        raise InputError("for caches the baseline must be an algorithm, not a number")

    def default_baseline(self, *, sees_losses_first: bool) -> Any:
        return LRU()

    def optimum(self, marks: Array) -> Array:
        requests = self.given.observations
        return sums_up_to(marks, run(Predictions(next_uses(requests)), requests, self.problem).records)

    def best_fixed(self, marks: Array) -> Array:
        return as_float(best_fixed_by_prefix(self.given.observations, self.problem.shape)[marks - 1])

    def windows(self) -> list[Array]:
        requests = self.given.observations
        return list(self.problem._best_by_window(requests, default_lengths(len(requests))))

    def regret_by_end(self, costs: Array, moves: Array, windows: list[Array]) -> Array:
        misses = running_totals(costs)
        worst = jnp.full(len(costs), -jnp.inf)
        for best in windows:
            length = len(misses) - len(best)
            worst = worst.at[length - 1 :].max(window_sums(misses, length) - as_float(best))
        return worst
