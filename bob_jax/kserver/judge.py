"""The reference costs that `experiment` uses for k-server: the offline optimum and the best fixed placements."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.judge import Input, Judge, ListingJudge, judge_of, sums_up_to, unknown
from bob_jax.errors import InputError
from bob_jax.kserver.optimum import offline_optimum, rises_of_the_optimum
from bob_jax.kserver.policies import Greedy, WorkFunction
from bob_jax.kserver.space import Space


class ServerJudge(ListingJudge):
    def standing_on(self, option: int) -> Any:
        raise InputError("for servers the baseline must be an algorithm, not a number")

    def default_baseline(self, *, sees_losses_first: bool) -> Any:
        return WorkFunction()

    def fixed_costs(self, row: Input) -> Array:
        (costs,) = self.problem.standing_costs(row.observations[None])
        return costs

    def optimum(self, marks: Array) -> Array:
        return sums_up_to(marks, rises_of_the_optimum(self.problem, self.given.observations))


class LargeSpaceJudge(Judge):
    """Computes the reference costs for a space with too many configurations to list.

    The optimum is found on the host, and the cost of the best fixed placement is reported as unknown.
    """

    standing_on = ServerJudge.standing_on

    def default_baseline(self, *, sees_losses_first: bool) -> Any:
        return Greedy()

    def optimum(self, marks: Array) -> Array:
        found = jax.ShapeDtypeStruct(marks.shape, jnp.result_type(float))

        def on_the_host(requests: Any, marks: Any) -> np.ndarray:
            optima = [offline_optimum(self.problem, np.asarray(requests)[:mark]) for mark in np.asarray(marks)]
            return np.array(optima, found.dtype)

        return jax.pure_callback(on_the_host, found, self.given.observations, marks, vmap_method="sequential")

    def best_fixed(self, marks: Array) -> Array:
        return unknown(marks)


@judge_of.register(Space)
def _judge_of_a_space(space: Space, given: Input) -> Judge:
    return ServerJudge(space, given) if space.listable else LargeSpaceJudge(space, given)
