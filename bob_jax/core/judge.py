"""The benchmarks in hindsight that `experiment` compares with, round by round. All of them work under `jit`.

A `Problem` of the user's own declares the benchmarks that it can compute, and the others are NaN. A built-in problem
has a file `judge.py` in its folder, which registers a subclass of `Judge` with `judge_of`.
"""

from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla.loops import each_round
from bob_jax.core.learner import Constant
from bob_jax.core.module import Module
from bob_jax.core.numerics import as_float, rises_of_the_least
from bob_jax.core.positions import Position, count_rows, row_at
from bob_jax.errors import InputError


class Input(NamedTuple):
    """The input that an environment generates: the observations, and any side information."""

    observations: Any  # [T, ...]
    context: Any = None  # each leaf [T, ...]


def sums_up_to(marks: Array, values: Array) -> Array:
    """Sum `values` [T] up to each of the round numbers in `marks` [P], which count from 1. The last mark is T."""
    return values.sum(keepdims=True) if len(marks) == 1 else jnp.cumsum(values)[marks - 1]


def unknown(like: Array) -> Array:
    return jnp.full(len(like), jnp.nan)


def optimum_among(positions: Position, problem: Any, requests: Any, marks: Array) -> Array:
    """The least cost up to each of the `marks` [P] of a path through the `positions`, by dynamic programming."""

    def costs_from(old: Position, request: Any) -> Array:
        paid = jax.vmap(problem._pay, in_axes=(None, None, 0))(old, request, positions)
        return paid.loss + paid.move

    def next_work(work: Array, request: Any) -> Array:
        return (work[:, None] + jax.vmap(costs_from, in_axes=(0, None))(positions, request)).min(0)

    first = costs_from(problem._start_as_arrays, row_at(requests, 0))
    rises = rises_of_the_least(next_work, first - first.min(), row_at(requests, slice(1, None)))
    return sums_up_to(marks, jnp.append(first.min(), rises))


class Judge(Module):
    """Computes the benchmarks in hindsight, such as the offline optimum, for a problem and one whole input."""

    problem: Any
    given: Input

    def default_baseline(self, *, sees_losses_first: bool) -> Any:
        """The baseline that this problem's `bob` has by default."""
        return Constant(self.problem._start_as_arrays)

    def standing_on(self, option: int) -> Any:
        """The algorithm that always makes the fixed choice with this number."""
        return Constant(option)

    def _declared(self, method: str, marks: Array) -> Array:
        """What the user's `method` gives for the prefixes that end at the `marks` [P], or NaN if it gives None."""
        totals = getattr(self.problem, method)(self.given.observations)
        if totals is None:
            return unknown(marks)
        if jnp.shape(totals) != (count_rows(self.given.observations),):
            raise InputError(f"{method} must give one number for each round, not the shape {jnp.shape(totals)}")
        return as_float(totals)[marks - 1]

    def optimum(self, marks: Array) -> Array:
        """The offline optimum of the rounds up to each of the `marks` [P], which count from 1."""
        return self._declared("optimum_by_prefix", marks)

    def best_fixed(self, marks: Array) -> Array:
        """The best fixed choice's cost up to each of the `marks` [P]."""
        return self._declared("best_fixed_by_prefix", marks)

    def windows(self) -> Any:
        """Precompute what `regret_by_end` needs from the input, so that all algorithms can share that work."""
        return None

    def regret_by_end(self, costs: Array, moves: Array, windows: Any) -> Array:
        """For each round [T], the worst regret to a fixed choice on any interval that ends with it."""
        return unknown(costs)


class ListingJudge(Judge):
    """The judge of a problem whose fixed choices can be listed."""

    def fixed_costs(self, row: Input) -> Array:
        """What each fixed choice pays in one round [N]; infinite for one that is absent."""
        return self.problem._fixed_costs(row.observations)

    def optimum(self, marks: Array) -> Array:
        """Find the optimum by dynamic programming over all positions, unless the problem knows a better way."""
        problem = self.problem
        if problem._has_own("optimum_by_prefix"):
            return super().optimum(marks)
        return optimum_among(problem._fixed_positions(), problem, self.given.observations, marks)

    def best_fixed(self, marks: Array) -> Array:
        """The best fixed choice's cost up to each of the `marks` [P], or NaN if no choice is present throughout."""
        nothing_paid = self._for_each_fixed_choice(0.0)
        rises = rises_of_the_least(lambda paid, row: paid + self.fixed_costs(row), nothing_paid, self.given)
        totals = sums_up_to(marks, rises)
        return jnp.where(jnp.isfinite(totals), totals, jnp.nan)

    def regret_by_end(self, costs: Array, moves: Array, windows: Any) -> Array:
        def step(ending: Array, row: tuple[Array, Array, Input]) -> tuple[Array, Array]:
            cost, move, given = row
            # An interval goes on, or it begins here and is spared the move.
            ending = jnp.maximum(ending, -move) + (cost - self.fixed_costs(given))
            return ending, ending.max()

        _, worst = each_round(step, self._for_each_fixed_choice(-jnp.inf), (costs, moves, self.given))
        return worst

    def _for_each_fixed_choice(self, value: float) -> Array:
        first_row = row_at(self.given, 0)
        return as_float(np.full(jax.eval_shape(self.fixed_costs, first_row).shape, value))


@singledispatch
def judge_of(problem: Any, given: Input) -> Judge:
    return ListingJudge(problem, given) if problem._has_own("all_positions") else Judge(problem, given)
