"""The least regret that any algorithm for two options can promise. docs/limits.md explains it."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from bob_jax._xla.programs import jit_loop
from bob_jax.analysis.needs import leads_of, needs
from bob_jax.core.arguments import takes_numbers
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float, rising_root
from bob_jax.core.validate import check_amount, check_count, is_traced
from bob_jax.errors import InputError

_MOST_WORK = 2.5e10
"""The limit on rounds × leads × slopes, summed over all solutions of the game. That work takes two or three minutes."""

_NUDGE = 1e-3
"""How far the switching cost is moved to either side, to find the derivative with respect to the switching cost."""

_LEADS_IN_A_STEP = 2
_HALVINGS = 12
"""For the limit on intervals: the number of grid points in each unit of lead, and the number of bisection steps."""

_LEAST_SHARE = 1e-30
"""The least budget, as a share of σ. Float32 cannot follow the normal tail much further."""


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_a_true_slope(solve: Callable[[Array, Array], Array], switch_cost: Array, budget: Array) -> Array:
    """`solve(D, budget)`, with a derivative in D that is the mean of the derivatives on either side of D.

    Where 2D is a whole number, the families of lines in `needs.py` coincide. Automatic differentiation at exactly such
    a D would mix the derivatives of lines that separate as D changes.
    """
    return solve(switch_cost, budget)


@_with_a_true_slope.defjvp
def _slopes(solve: Callable[[Array, Array], Array], arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
    switch_cost, budget = arguments
    meeting = jnp.round(2 * switch_cost) / 2
    middle = jnp.where(jnp.abs(switch_cost - meeting) < 2 * _NUDGE, meeting, switch_cost)
    sides = jnp.abs(jnp.stack([middle - _NUDGE, middle + _NUDGE]))
    in_the_cost = lax.map(jax.jacfwd(lambda side: solve(side, budget)), sides).mean(0)
    regret, in_the_budget = jax.jvp(partial(solve, switch_cost), (budget,), (jnp.ones_like(budget),))
    return regret, in_the_cost * tangents[0] + in_the_budget * tangents[1]


def _interpolated(budget: Array, budgets: Array, regrets: Array) -> Array:
    """Interpolate the `regrets` linearly at `budget`, between the two nearest of the ascending `budgets`.

    The result is the regret of a mix of the two algorithms that have those budgets.
    """
    below = jnp.clip(jnp.searchsorted(budgets, budget, side="right") - 1, 0, len(budgets) - 2)
    # A tiny budget is measured in units of the next one, since the square of its gap would be 0 in a derivative.
    unit = lax.stop_gradient(jnp.maximum(budgets[below + 1], _LEAST_SHARE))
    gap = (budgets[below + 1] - budgets[below]) / unit
    share = (budget - budgets[below]) / unit / jnp.where(gap > 0, gap, 1)
    return regrets[below] + jnp.where(share > 1, 1, share) * (regrets[below + 1] - regrets[below])


def _on_prefixes(switch_cost: Array, budget: Array, *, rounds: int, size: int) -> Array:
    budgets = needs(switch_cost, None, rounds=rounds, size=size)
    return _interpolated(budget, budgets, regrets=budgets - leads_of(rounds))


def _on_intervals(switch_cost: Array, budget: Array, *, rounds: int, size: int) -> Array:
    def least_budget(switch_cost: Array, regret: Array) -> Array:
        return needs(switch_cost, regret, rounds=rounds, size=size, in_a_step=_LEADS_IN_A_STEP)[0]

    def for_one(budget: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            """Take one step of bisection. `ends` holds a regret that the budget can achieve, and one it cannot."""
            middle = jnp.sqrt((1 + ends).prod()) - 1
            is_enough = least_budget(lax.stop_gradient(switch_cost), middle) <= budget
            return ends.at[jnp.where(is_enough, 0, 1)].set(middle)

        ends = lax.fori_loop(0, _HALVINGS, halve, as_float(np.array([rounds, 0])))
        budgets = lax.map(partial(least_budget, switch_cost), ends)
        return _interpolated(budget, budgets, regrets=ends)

    return lax.map(for_one, budget.ravel()).reshape(budget.shape)


def _solve(switch_cost: Array, budget: Array, *, rounds: int, size: int, intervals: bool) -> Array:
    solve = partial(_on_intervals if intervals else _on_prefixes, rounds=rounds, size=size)
    return _with_a_true_slope(solve, switch_cost, budget)


def _check_work(rounds: int, size: int, *, num_budgets: int, intervals: bool) -> None:
    """Refuse what would take too long, before any memory is taken."""
    slopes = 3 * (size + 2)
    lines = slopes * (2 * rounds * (_LEADS_IN_A_STEP if intervals else 1) + 1)
    work = rounds * lines
    if intervals:
        work = (work + rounds * slopes**3) * (_HALVINGS + 2) * num_budgets
    if work > _MOST_WORK:
        raise InputError(
            f"least_regret would take too long for {rounds:,} rounds with these settings; "
            "analysis.approximate_least_regret has the limit on prefixes in closed form"
        )


def least_regret(
    rounds: int, switch_cost: Number, budget: Number, *, max_switch_cost: float | None = None, intervals: bool = False
) -> Array:
    """The least regret to option 1 that any algorithm for two options can promise, with a `budget` against option 0.

    The game is solved backwards, exactly in the weights, for a grid of leads of option 1. On prefixes the result can be
    attained, and is less than 1 above the true limit: that is proved. On intervals its error has no proof. It was
    measured at 0.03 or less, and at up to 0.25 for a result below 1; see docs/limits.md. Budgets down to 10⁻³⁰ keep
    their precision.

    It has a gradient in the switching cost and in the budget. At a corner in the switching cost, that is the mean of
    the slopes on either side.

    Args:
        rounds: The number of rounds, as a Python integer. The time grows with its square, and with D.
        switch_cost: D, for losses in [0, 1].
        budget: The most expected regret to option 0, on any prefix. An array of budgets gives an array of regrets. On
            prefixes, that takes no longer than one budget.
        max_switch_cost: An upper limit on `switch_cost`, which is needed if `switch_cost` is traced. A switching cost
            above the limit gives NaN.
        intervals: Limit the regret to option 1 on every interval, without the move into it, as `bob` does. By default
            it is limited on prefixes only.

    Returns:
        The expected regret, moves included.

    Example:
        >>> round(float(least_regret(256, 1.0, 1.0))), round(float(least_regret(256, 1.0, 1.0, intervals=True)))
        (40, 46)
    """
    check_count("rounds", rounds)
    check_amount("switch_cost", switch_cost)
    check_amount("budget", budget)
    if np.ndim(switch_cost):
        raise InputError("least_regret takes one switching cost")
    largest = max_switch_cost if is_traced(switch_cost) else float(switch_cost)
    if largest is None:
        raise InputError("least_regret needs max_switch_cost= when the switching cost is traced")
    check_amount("max_switch_cost", largest)
    size = math.floor(2 * (min(largest, rounds) + 3 * _NUDGE)) + 1  # From a cost of `rounds` on, no move can pay.
    _check_work(int(rounds), size, num_budgets=np.size(budget), intervals=intervals)
    cost = as_float(switch_cost)
    amount = as_float(budget)
    capped_cost = jnp.minimum(cost, min(largest, rounds) + _NUDGE)
    regret = jit_loop(_solve)(capped_cost, amount, rounds=rounds, size=size, intervals=intervals)
    regret = jnp.select([amount <= 0, amount >= rounds], [as_float(rounds), as_float(0.0)], jnp.maximum(regret, 0))
    return regret * jnp.where(cost <= as_float(largest), 1, jnp.nan)  # a factor, so that it spoils gradients too


def _tail(z: Array) -> Array:
    """E(Z − z)⁺, for a standard normal Z."""
    return norm.pdf(z) - z * norm.sf(z)


@takes_numbers
def approximate_least_regret(rounds: Number, switch_cost: Number, budget: Number) -> Array:
    """`least_regret` on prefixes in closed form, for any number of rounds. It is an approximation, and no bound.

    With σ = √((2D + 1)·rounds) it is B + σz, where z solves B = σ·E(Z − z)⁺ for a standard normal Z. It is close if the
    rounds are many times D; docs/limits.md has its errors. It has a gradient in all three arguments, which broadcast.

    Args:
        rounds: The number of rounds.
        switch_cost: D, for losses in [0, 1].
        budget: B, the most expected regret to option 0 on any prefix.

    Returns:
        The expected regret to option 1, moves included. It is at most `rounds`.

    Example:
        >>> round(float(approximate_least_regret(1024, 1.0, 10.0)), 2)
        40.94
    """
    check_amount("rounds", rounds)
    check_amount("switch_cost", switch_cost)
    check_amount("budget", budget)
    try:
        arrays = jnp.broadcast_arrays(*map(as_float, (rounds, switch_cost, budget)))
    except ValueError:
        raise InputError("the shapes of rounds, switch_cost and budget must broadcast") from None

    def for_one(rounds: Array, switch_cost: Array, budget: Array) -> Array:
        spread = jnp.sqrt((2 * switch_cost + 1) * jnp.maximum(rounds, _LEAST_SHARE))
        share = jnp.clip(budget / spread, _LEAST_SHARE, 12)
        # The root is sought as z + `offset`, which lies between 0 and 25.
        offset = lax.stop_gradient(share) + 1
        root = rising_root(lambda at: jnp.log(share) - jnp.log(_tail(at - offset)), high=offset + 12)
        regret = spread * _tail(offset - root)  # This is B + σz, without the cancellation.
        return jnp.where(budget > 0, jnp.minimum(regret, rounds), rounds)

    return jnp.vectorize(for_one)(*arrays)
