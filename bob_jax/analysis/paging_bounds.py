"""The bounds for paging, which cut an interval into periods. `bounds` exports them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.analysis.paper_bounds import ladder_interval, paper_least_timescale
from bob_jax.analysis.stakes_bounds import stakes_interval
from bob_jax.analysis.steps import POWERS, across_powers, passed
from bob_jax.analysis.tuned_bounds import member_levels
from bob_jax.combiners.bob import member_stakes
from bob_jax.core.arguments import takes_amounts
from bob_jax.core.learner import Number
from bob_jax.core.numerics import as_float, least, roundoff
from bob_jax.paging import algorithms as paging
from bob_jax.paging.subsets import check_coupling


@takes_amounts
def perturbed_leader(cache_size: Number, period: Number) -> Array:
    """The regret of `paging.PerturbedLeader` to the best fixed cache, on any prefix of a period.

    It holds for the `spread` ⌈√(Λ/2k)⌉, which `paging.bob` uses.

    Args:
        cache_size: The number of pages in the cache, k.
        period: Λ, the number of requests between restarts.

    Returns:
        √(8kΛ) + k, in expected misses.

    Example:
        >>> round(float(perturbed_leader(8, 100)))
        88
    """
    return jnp.sqrt(8 * as_float(cache_size) * period) + cache_size


@takes_amounts
def subset_weights(cache_size: Number, log_subsets: Number, period: Number, coupling: str = "redraw") -> Array:
    """The regret of `paging.MultiplicativeWeights` to the best fixed cache, on any prefix of a period.

    The source is Daniely and Mansour (2019), Theorem 2.6, corrected.

    Args:
        cache_size: The number of pages in the cache, k.
        log_subsets: The natural logarithm of the number of caches, n choose k.
        period: Λ, the number of requests between restarts.
        coupling: "redraw" or "one-swap", as given to the algorithm.

    Returns:
        The bound, in expected misses.

    Example:
        >>> round(float(subset_weights(2, np.log(45), 1000)))
        275
    """
    check_coupling(coupling)
    moved = as_float(cache_size if coupling == "redraw" else 2)
    return jnp.sqrt(as_float(log_subsets) * period * moved) * (3 + 1 / (4 * moved)) + cache_size


def _chain(
    length: Number, periods: Array, pieces: Array, following: Callable[[Array], Array], growth: int, *, smooth: bool
) -> Array:
    """Bound the regret on an interval by cutting the interval into periods of the members.

    The parts are a head, then fewer than `growth` periods of each scale from a up to b, and then periods of scale b.
    The result is the least bound over all scales a ≤ b.

    `pieces` is a member's regret on one period, for each scale; it is infinite if the scale has no member. `following`
    takes a number of rounds for each scale, and gives the combiner's regret to that scale's member on those rounds.
    """
    exists = jnp.isfinite(pieces)
    finite_pieces = jnp.where(exists, pieces, 0)  # An infinite factor would make the gradient NaN.
    climbing = jnp.where(exists, (growth - 1) * finite_pieces + following((growth - 1) * periods), 0)
    length = as_float(length)
    below = jnp.cumsum(climbing) - climbing  # the cost of all smaller scales
    whole_periods = length / periods + 1 if smooth else jnp.ceil(length / periods)
    last = whole_periods * finite_pieces + following(jnp.full_like(periods, length))  # that of scale b
    total = (periods - below)[:, None] + (below + last)[None, :]
    usable = exists[:, None] & exists[None, :] & np.triu(np.ones(total.shape, bool))
    return least(jnp.where(usable, total, jnp.inf))


@takes_amounts
def paging_interval(
    length: Number, cache_size: Number, horizon: Number, budget: Number, *, smooth: bool = False
) -> Array:
    """The regret of `paging.bob` to the best fixed cache of an interval. docs/guarantees.md proves it.

    Args:
        length: The number of requests in the interval.
        cache_size: The number of pages in the cache, k.
        horizon: T, the number of requests in the run.
        budget: In misses, as given to `bob`, whose default is 2k.
        smooth: Give an upper bound without the steps that this one has in `length`, `cache_size` and `horizon`. One
            step remains, at a cache size of 1,000 pages, where the combiner changes to float64.

    Returns:
        The bound, in expected misses.

    Example:
        >>> round(float(paging_interval(100_000, 10, 1_000_000, 20.0)), -2)
        36300.0
    """
    periods = paging.FIRST_PERIOD * cache_size * as_float(float(paging.PERIOD_GROWTH) ** np.arange(10))
    least_horizons = paging.LEAST_PERIODS * periods
    # If `smooth`, a member takes its share of the prior a little before it exists, and is used a little after.
    usable = (1 - passed(least_horizons, horizon, smooth=smooth)).at[0].set(1)
    counted = passed(horizon, least_horizons, smooth=True).at[0].set(1) if smooth else usable
    stakes = member_stakes(cache_size, budget)
    prior = 0.5 / counted.sum()
    allowance = roundoff(np.float64) * (1 + cache_size)
    allowance = jnp.where(cache_size > paging.LARGE_CACHE, allowance, stakes.allowance())
    following = jax.vmap(lambda rounds: stakes_interval(stakes, rounds, horizon, prior, reach=1, allowance=allowance))
    pieces = jnp.where(usable > 0, perturbed_leader(cache_size, periods) / jnp.where(usable > 0, usable, 1), jnp.inf)
    return _chain(length, periods, pieces, following, paging.PERIOD_GROWTH, smooth=smooth) + 2 * cache_size


def _over_subset_weights(
    length: Number, cache_size: Number, log_subsets: Number, following: Array, *, smooth: bool
) -> Array:
    """The regret on an interval of a ladder whose members are multiplicative weights over caches.

    There is a member for each period in `POWERS`. `following` is the ladder's regret to each member on one period.
    """
    periods = as_float(POWERS)
    pieces = subset_weights(cache_size, log_subsets, periods) + following
    return _chain(length, periods, pieces, jnp.zeros_like, growth=2, smooth=smooth) + cache_size


@takes_amounts
def paper_paging_interval(
    length: Number, cache_size: Number, log_subsets: Number, horizon: Number, *, smooth: bool = False
) -> Array:
    """The regret of `paging.paper` to the best fixed cache of an interval, with the coupling "redraw".

    The source is Daniely and Mansour (2019), Corollary 2.7.

    Args:
        length: The number of requests in the interval.
        cache_size: The number of pages in the cache, k.
        log_subsets: The natural logarithm of the number of caches, n choose k.
        horizon: T, the number of requests in the run.
        smooth: Give an upper bound without the steps that this one has in `length` and `horizon`.

    Returns:
        The bound, in expected misses.

    Example:
        >>> round(float(paper_paging_interval(1000, 2, np.log(45), 10_000)))
        5017
    """

    def at(rounds: Array) -> Array:
        ladder = jax.vmap(lambda period: ladder_interval(period, 1.0, rounds, slowness=1.0))(as_float(POWERS))
        known = jnp.isfinite(ladder)
        following = jnp.where(known, cache_size * jnp.where(known, ladder, 0), jnp.inf)
        return _over_subset_weights(length, cache_size, log_subsets, following, smooth=smooth)

    return across_powers(at, horizon, smooth=smooth)


@takes_amounts
def tuned_paging_interval(
    length: Number, cache_size: Number, log_subsets: Number, horizon: Number, budget: Number, *, smooth: bool = False
) -> Array:
    """The regret of `paging.paper_tuned` to the best fixed cache of an interval. docs/gates.md proves it.

    Args:
        length: The number of requests in the interval.
        cache_size: The number of pages in the cache, k.
        log_subsets: The natural logarithm of the number of caches, n choose k.
        horizon: T, the number of requests in the run.
        budget: In misses, as given to `paper_tuned`, whose default is 2k.
        smooth: Give an upper bound without the steps that this one has in `length` and `horizon`. Small steps remain in
            `cache_size` and `budget`, at the values where a gate can no longer open.

    Returns:
        The bound, in expected misses. It is at most `length`.

    Example:
        >>> round(float(tuned_paging_interval(100_000, 2, np.log(45), 1_000_000, 4.0)), -3)
        27000.0
    """

    def at(rounds: Array) -> Array:
        levels = member_levels(rounds, switch_cost=cache_size, budget=budget, least=paper_least_timescale(rounds))
        by_period = jnp.diagonal(jax.vmap(levels.regrets)(as_float(POWERS[::-1])))
        following = jnp.where(levels.present, by_period, jnp.inf)[::-1]
        proved = _over_subset_weights(length, cache_size, log_subsets, following, smooth=smooth)
        return jnp.minimum(proved, as_float(length))

    return across_powers(at, horizon, smooth=smooth)
