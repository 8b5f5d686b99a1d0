"""Projected descent, `bob` for convex losses, and its bound. docs/convex.md has the proof."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import bob_jax
from bob_jax import InputError, Learner, Policy
from bob_jax.combiners import Follow, Team, Tracker
from bob_jax.convex.problem import Optimization

RELATIVE_RATES = 2.0 ** -np.arange(16, dtype=np.float32)
"""The descents' rates, in units of the domain's width over the largest slope. The least suits about 10⁹ rounds."""

_OUR_MEMBER = "descent"

PATIENCE = 1 / 16
"""The leader changes to another rate once its current one is behind by this share of the largest cost of a round.

The share is small because descents with similar rates have nearby positions, so that a change costs far less than the
diameter.
"""

LEADER_MEMORY = 4096


def _check_problem(problem: Any, who: str) -> None:
    if not isinstance(problem, Optimization):
        raise InputError(f"{who} needs a convex.Optimization, not {problem!r}")


class DescentState(NamedTuple):
    problem: Optimization
    position: Any
    optimizer: Any  # the optimizer's state


class Descent(Policy):
    """An optax optimizer as a learner: after each request it takes one step, and projects onto the domain.

    With `optax.sgd(η)` its regret on any n rounds, moves included, is at most R²/2η + nη(G²/2 + DG), where R is the
    domain's width, G the largest slope and D the switching cost. The optimizer's settings may be traced.

    Args:
        optimizer: Any optax optimizer. An optimizer that does a line search is given the loss function of the last
            request.

    Example:
        >>> from bob_jax import convex, run
        >>> def miss(position, request): return jnp.abs(position - request)
        >>> problem = Optimization(miss, convex.Box(0.0, 1.0), start=0.0, switch_cost=1.0, max_slope=1.0)
        >>> run(Descent(optax.sgd(0.25)), [1.0, 1.0, 1.0], problem, record="decision").records.tolist()
        [0.0, 0.25, 0.5]
    """

    optimizer: optax.GradientTransformation

    def __post_init__(self) -> None:
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise InputError(f"Descent needs an optimizer such as optax.sgd(0.1), not {self.optimizer!r}")

    def init(self, problem: Optimization) -> DescentState:
        _check_problem(problem, "Descent")
        return DescentState(problem, problem.start, self.optimizer.init(problem.start))

    def update(self, state: DescentState, request: Any) -> DescentState:
        problem, position, _ = state
        loss, gradient = problem.loss_and_gradient(position, request)
        for_a_line_search = {"value": loss, "grad": gradient, "value_fn": lambda at: jnp.sum(problem.loss(at, request))}
        optimizer = optax.with_extra_args_support(self.optimizer)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):  # as optax assumes
            step, inner = optimizer.update(gradient, state.optimizer, position, **for_a_line_search)
        return DescentState(problem, problem.nearest(optax.apply_updates(position, step)), inner)

    def choose(self, state: DescentState) -> Any:
        return state.position


class GradientDescent(Policy):
    """K plain descents, one for each `rate` [K]."""

    rate: Array

    def init(self, problem: Optimization) -> DescentState:
        positions = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(self.rate), *leaf.shape)), problem.start)
        return DescentState(problem, positions, optimizer=None)

    def update(self, state: DescentState, request: Any) -> DescentState:
        def step(position: Any, rate: Array) -> Any:
            _, gradient = state.problem.loss_and_gradient(position, request)
            return state.problem.nearest(jax.tree.map(lambda at, slope: at - rate * slope, position, gradient))

        return state._replace(position=jax.vmap(step)(state.position, self.rate))

    def choose(self, state: DescentState) -> Any:
        return state.position


def _rates(problem: Optimization) -> Array:
    return jnp.asarray(RELATIVE_RATES, float) * problem.width / problem.max_slope


def bob(
    problem: Optimization,
    *,
    baseline: Any = None,
    members: Sequence[Learner] | Mapping[str, Learner] = (),
    budget: float | Array | None = None,
) -> Learner:
    """The default for convex losses: within a budget of a baseline, with low regret to the best point of each interval.

    It plays an average of its members, among which is gradient descent at sixteen rates. Nothing in it is random, so
    both promises hold on every run, and its cost has a gradient. `bob_interval` gives the bound on its regret.

    Args:
        problem: The losses and the domain.
        baseline: A policy such as `Descent(optax.adam(0.01))`, or a position to stay on; by default the start.
        members: Your own policies, which it follows when they do well. A dict gives them names.
        budget: How far it may fall behind the baseline; by default 5·(`max_slope` + `switch_cost`) times the largest
            distance in the domain.

    Returns:
        A learner, for `bob_jax.run` with the same problem.

    Example:
        >>> from bob_jax import convex
        >>> def miss(position, request): return jnp.abs(position - request)
        >>> problem = Optimization(miss, convex.Box(0.0, 1.0), start=0.0, switch_cost=1.0, max_slope=1.0)
        >>> bob_jax.run(bob(problem), np.full(1000, 0.7), problem).total.item() < 50  # Staying pays 700.
        True
    """
    _check_problem(problem, "convex.bob")
    if not isinstance(members, Mapping | list | tuple) or _OUR_MEMBER in members:
        raise InputError(f"members must be a list of learners, or a dict of them without the name {_OUR_MEMBER!r}")
    own = members if isinstance(members, Mapping) else {f"member {place}": each for place, each in enumerate(members)}
    descents = GradientDescent(_rates(problem))
    leader = Tracker(threshold=PATIENCE * (problem.max_loss + problem.diameter), memory=LEADER_MEMORY)
    advice = Follow(leader, Team(problem, (descents, *own.values()), names=(_OUR_MEMBER, *own)))
    return bob_jax.bob(problem, baseline=baseline, advice=advice, members={**own, _OUR_MEMBER: descents}, budget=budget)


def bob_interval(
    length: float | Array,
    problem: Optimization,
    horizon: float | Array,
    budget: float | Array | None = None,
    *,
    num_members: int = 0,
) -> Array:
    """The regret of `convex.bob` to the best fixed position of an interval, on every run.

    Args:
        length: The number of rounds in the interval.
        problem: The losses and the domain.
        horizon: The number of rounds in the run.
        budget: As given to `bob`.
        num_members: How many members of your own it was given.

    Returns:
        The bound.

    Example:
        >>> from bob_jax import convex
        >>> problem = Optimization(jnp.multiply, convex.Box(0.0, 1.0), start=0.0, switch_cost=1.0, max_slope=1.0)
        >>> round(float(bob_interval(10_000, problem, horizon=10_000)))
        2158
    """
    count = len(RELATIVE_RATES) + num_members

    def by_way_of(rate: Array) -> Array:
        move = problem.switch_cost * rate * problem.max_slope
        of_descent = problem.width**2 / (2 * rate) + length * (rate * problem.max_slope**2 / 2 + move)
        reach = problem.max_loss + move
        return of_descent + bob_jax.analysis.bounds.problem_interval(
            length, problem, count, horizon, budget, reach=reach
        )

    bounds = jax.vmap(by_way_of)(_rates(problem))
    return bounds[bounds.argmin()]
