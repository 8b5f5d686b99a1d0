"""The bound of `experts.bob_tight` on intervals, which docs/tight.md proves. `bounds` exports it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bob_jax.combiners.bob import default_budget
from bob_jax.core.arguments import takes_numbers
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float, least, roundoff
from bob_jax.core.validate import check_number
from bob_jax.experts.tight import Levels, count_levels, design_levels, recent_limits

_LONGEST_HORIZON = 2.0**63


def ladder_regrets(
    levels: Levels, length: Number, num_options: Number, switch_cost: Number, *, fixed_baseline: Any
) -> Array:
    """For each level [K], the bound on the ladder's regret to any option that follows from that level."""
    is_open = levels.offsets > 0
    offsets = jnp.where(is_open, levels.offsets, 1)  # a
    all_offsets = num_options * offsets  # A
    scale = levels.margins + switch_cost  # H
    logarithm = jnp.log1p(offsets) - jnp.log(offsets)
    most_wealth = scale * (1 - offsets * logarithm)  # G(1)
    leak = levels.accounts * offsets * (length * levels.prices + switch_cost)

    own = scale * logarithm + length * levels.prices
    for_the_rise = switch_cost * (1 + all_offsets) * (jnp.log1p(all_offsets) - jnp.log(all_offsets))
    own += jnp.where(fixed_baseline, 0, for_the_rise)
    with_one_account = jnp.maximum(own - most_wealth, most_wealth)
    own = jnp.where(levels.accounts == 1, with_one_account, own + length * all_offsets**2)

    passing = jnp.where(is_open, most_wealth + leak, 0)
    of_faster_levels = jnp.cumsum(passing[::-1])[::-1] - passing
    travel = length * (1 + all_offsets) * switch_cost * ((1 + 2 * levels.allowances) / levels.margins + roundoff())
    moves = jnp.where(is_open, jnp.where(fixed_baseline, travel, 2 * travel + switch_cost), 0)
    of_slower_levels = jnp.cumsum(moves) - moves
    return jnp.where(is_open, own + leak + of_faster_levels + of_slower_levels, jnp.inf)


@takes_numbers
def tight_interval(
    length: Number,
    num_options: Number,
    switch_cost: Number,
    horizon: Number,
    budget: Number | None = None,
    fixed_baseline: bool = True,
) -> Array:
    """The regret of `experts.bob_tight` to the best option on an interval, for any losses.

    The bound rises by a small step wherever the ladder gains a level. Its gradient is that between the steps.

    Args:
        length: The number of rounds in the interval.
        num_options: The number of options, N.
        switch_cost: D, the cost of a switch.
        horizon: The number of rounds that the learner was built for.
        budget: By default 5·(D + 1).
        fixed_baseline: Whether the baseline is an option. Pass False if it is a learner.

    Returns:
        The bound on the expected regret, which is never above `trivial`. For a length past the horizon, it
        equals `trivial`.

    Example:
        >>> round(float(tight_interval(1024, 2, 1.0, 1024, budget=10.0)))
        155
    """
    budget = default_budget(switch_cost) if budget is None else budget
    check_number("length", length)
    check_number("num_options", num_options)
    check_number("switch_cost", switch_cost)
    check_number("horizon", horizon)
    check_number("budget", budget)
    length = as_float(length)
    switch_cost = as_float(switch_cost)
    budget = as_float(budget)
    count = count_levels(_LONGEST_HORIZON)
    levels = design_levels(num_options, switch_cost, horizon, budget, fixed_baseline, count=count)
    cap, refill = recent_limits(switch_cost, horizon)
    of_guard = cap + length * refill + switch_cost
    of_ladder = ladder_regrets(levels, length, as_float(num_options), switch_cost, fixed_baseline=fixed_baseline)
    proved = jnp.where(length <= as_float(horizon), of_ladder + of_guard, jnp.inf)
    return least(jnp.append(proved, length + jnp.maximum(length - 1, 0) * switch_cost))
