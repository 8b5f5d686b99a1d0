"""The bounds of `combiners.Stakes`, and the bounds of `bob` that follow directly from them. `bounds` exports them."""

import jax.numpy as jnp
from jax import Array

from bob_jax.analysis.lines import regret_lines
from bob_jax.combiners.bob import default_budget, member_stakes
from bob_jax.combiners.stakes import Stakes
from bob_jax.core.arguments import takes_amounts
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float
from bob_jax.core.problem import Problem


@takes_amounts
def stakes_interval(
    stakes: Stakes,
    length: Number,
    horizon: Number,
    prior: Number,
    reach: Number,
    allowance: Number | None = None,
    *,
    gap: Number | None = None,
) -> Array:
    """The regret of a `combiners.Stakes` to one of its members, on an interval.

    Args:
        stakes: The combiner.
        length: The number of rounds in the interval.
        horizon: T, the number of rounds in the run.
        prior: The member's share of the prior, in (0, 1].
        reach: The most that the member pays in a round.
        allowance: The value of `stakes.allowance()` in the floating-point precision in which the stakes run, if that
            differs from the current precision.
        gap: The most that the member pays on the whole interval, if that is known.

    Returns:
        The bound, in the units of the members' costs.

    Example:
        >>> from bob_jax import combiners
        >>> stakes = combiners.Stakes(switch_cost=1.0, budget=5.0)
        >>> round(float(stakes_interval(stakes, 1000, 10_000, prior=0.5, reach=1.0)))
        388
    """
    return regret_lines(stakes, horizon, prior, reach, allowance=allowance).at(length, gap)


@takes_amounts
def bob_interval(
    length: Number, num_options: Number, switch_cost: Number, horizon: Number, budget: Number | None = None
) -> Array:
    """`bob`'s regret to the best option on an interval, for any losses. `analysis.certificate` is tighter for a table.

    Args:
        length: The number of rounds in the interval.
        num_options: The number of options, N. A member of your own that stands for K members adds K − 1.
        switch_cost: D; for a task system, the largest distance.
        horizon: The number of rounds in the run.
        budget: By default 5·(D + 1).

    Returns:
        The bound on the expected regret of `experts.bob` and `mts.bob`.

    Example:
        >>> round(float(bob_interval(1000, 10, 1.0, 10_000)))
        601
    """
    budget = default_budget(switch_cost) if budget is None else budget
    stakes = member_stakes(switch_cost, budget, max_cost=switch_cost + 1)
    return stakes_interval(stakes, length, horizon, prior=0.5 / num_options, reach=1)


@takes_amounts
def kserver_interval(length: Number, configurations: Number, servers: Number, horizon: Number, budget: Number) -> Array:
    """The regret of `kserver.bob` to the best fixed placement on an interval, in units of twice the largest distance.

    Args:
        length: The number of rounds in the interval.
        configurations: How many placements there are. A member of your own that stands for K members adds K − 1.
        servers: The number of servers, k.
        horizon: The number of requests in the run.
        budget: As given to `bob`, in units of twice the largest distance.

    Returns:
        The bound on the expected regret, in that unit.

    Example:
        >>> round(float(kserver_interval(1000, configurations=45, servers=2, horizon=10_000, budget=10.0)))
        429
    """
    stakes = member_stakes(servers / 2, budget)
    return stakes_interval(stakes, length, horizon, prior=0.5 / configurations, reach=1) + servers / 2


@takes_amounts
def problem_interval(
    length: Number,
    problem: Problem,
    num_members: Number,
    horizon: Number,
    budget: Number | None = None,
    *,
    reach: Number | None = None,
    gap: Number | None = None,
) -> Array:
    """The regret of `bob_jax.bob`, on a `Problem` of your own, to any fixed position or member on an interval.

    Args:
        length: The number of rounds in the interval.
        problem: Only its `max_loss` and its `diameter` matter.
        num_members: How many members and fixed positions `bob` has in all. A member that chooses K positions counts K
            times.
        horizon: The number of rounds in the run.
        budget: As given to `bob`.
        reach: The most that the rival pays in a round, after the first. The default, `max_loss`, is right for a fixed
            position. For a member that moves, `max_loss` + `diameter` is always right.
        gap: The most that the rival pays on the whole interval, if that is known.

    Returns:
        The bound on the expected regret. If the problem has the method `average`, the bound holds on every run.

    Example:
        >>> from bob_jax import lists
        >>> round(float(problem_interval(10_000, lists.ListUpdate(4), num_members=24, horizon=10_000)), -2)
        9400.0
    """
    max_cost = problem._max_cost
    budget = default_budget(problem.diameter, problem.max_loss) if budget is None else budget
    stakes = member_stakes(problem.diameter, budget, max_cost=max_cost)
    reach = problem.max_loss if reach is None else reach
    after_the_first = stakes_interval(stakes, length, horizon, prior=0.5 / (num_members + 2), reach=reach, gap=gap)
    return jnp.minimum(max_cost + after_the_first, as_float(length) * max_cost)
