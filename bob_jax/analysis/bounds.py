"""Every explicit bound, for losses in [0, 1], as a function of scalars that works under `grad` and `vmap`.

The paper's are in their corrected form (docs/paper.md), and count a switching cost below 1 as 1. `bob`'s are proved in
docs/guarantees.md. `timescale` is the paper's τ, and `leak` its Z.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.analysis.lines import regret_lines
from bob_jax.combiners.gate import gate_width
from bob_jax.combiners.recipes import default_budget, member_stakes
from bob_jax.combiners.stakes import Stakes
from bob_jax.core.learner import Number
from bob_jax.core.numerics import real, roundoff
from bob_jax.paging import algorithms as paging

_POWERS = 2.0 ** np.arange(1, 41)


def _root(switch_cost: Number) -> Array:
    return jnp.sqrt(jnp.maximum(real(switch_cost), 1))


def trivial(length: Any, switch_cost: Number) -> Any:
    """No algorithm can have more regret on an interval: the worst loss and a switch in every round."""
    return length + (length - 1) * switch_cost


def gate_prefix(length: Number, leak: Number, switch_cost: Number) -> Array:
    """Theorem 5.5: regret to expert 0 on a prefix. Times M + 1, this and the next two are Theorem 5.10."""
    return _root(switch_cost) * length * leak


def gate_base(length: Number, timescale: Number, leak: Number, switch_cost: Number) -> Array:
    """Theorem 5.5: regret to expert 0 on any interval."""
    return _root(switch_cost) * (jnp.sqrt(-16 * timescale * jnp.log(leak)) + 2 + length * leak)


def gate_other(timescale: Number, leak: Number, switch_cost: Number) -> Array:
    """Theorem 5.5: regret to expert 1 on any interval of up to `timescale` rounds."""
    return _root(switch_cost) * (jnp.sqrt(-64 * timescale * jnp.log(leak)) + 4 + timescale * leak)


def gate_slowness(timescale: Number, leak: Number, switch_cost: Number) -> Array:
    """Lemma 5.11: how far a gate's weight can move in a round."""
    width = gate_width(timescale, leak)
    return (1 / _root(switch_cost) + (width + 2) / timescale) * (width / timescale + leak) / 8


def fixed_share(num_options: Number, switch_cost: Number, timescale: Number) -> Array:
    """Theorem 6.3: Algorithm 5's regret on any interval of up to `timescale` rounds."""
    return 4 * _root(switch_cost) * jnp.sqrt(timescale * jnp.log(real(num_options) * timescale))


def hedge(num_options: Number, switch_cost: Number, horizon: Number) -> Array:
    """Theorem 8.1: Algorithm 6's regret."""
    return _root(switch_cost) * jnp.sqrt(8 * real(horizon)) * jnp.sqrt(jnp.log(real(num_options)))


def _schedule(horizon: Number) -> tuple[Array, Array]:
    """Which of `_POWERS` are timescales of the ladder, and its leak."""
    present = real(_POWERS / 2) < jnp.maximum(horizon, 2)
    return present, 1 / (2 * jnp.where(present, real(_POWERS), 0).max() * real(present).sum())


def ladder_prefix(horizon: Number, switch_cost: Number, slowness: Number = 2.0) -> Array:
    """Theorem 5.12 (2): regret to the base on any prefix. At most 1.5·√D."""
    present, leak = _schedule(horizon)
    return (slowness + 1) * real(present).sum() * gate_prefix(horizon, leak, switch_cost)


def _ladder_levels(length: Number, switch_cost: Number, horizon: Number, slowness: Number) -> Array:
    """Regret to each level: its own gate's, and that of each faster gate that opens. Infinite where none holds."""
    (present, leak), timescales = _schedule(horizon), real(_POWERS)
    opens = timescales >= -64 * jnp.maximum(switch_cost, 1) * jnp.log(leak)
    passing = jnp.where(opens, gate_base(length, timescales, leak, switch_cost), 0)
    regret = (slowness + 1) * (gate_other(timescales, leak, switch_cost) + jnp.cumsum(passing) - passing)
    return jnp.where(present & (timescales >= length), regret, jnp.inf)


def ladder_interval(length: Number, switch_cost: Number, horizon: Number, slowness: Number = 2.0) -> Array:
    """Theorem 5.12 (1): regret on an interval to the level with the least timescale that is at least `length`."""
    return _ladder_levels(length, switch_cost, horizon, slowness).min()


def paper_interval(length: Number, num_options: Number, switch_cost: Number, horizon: Number) -> Array:
    """Theorem 2.1, for `paper` and `paper_adaptive`: regret to the best option on an interval."""
    shares = fixed_share(num_options, switch_cost, real(_POWERS))
    return (_ladder_levels(length, switch_cost, horizon, 2.0) + shares).min()


def member_prefix(horizon: Number, scale: Number) -> Array:
    """Theorem 3.3 (2): regret to the base, for members whose rounds and changes cost at most `scale`."""
    return scale * ladder_prefix(horizon, 1.0, 1.0)


def member_interval(length: Number, num_options: Number, diameter: Number, horizon: Number, scale: Number) -> Array:
    """Corollaries 2.4 and 2.8: Theorem 3.3 (1) over `paper_adaptive`, with the move into the interval."""
    combining = scale * ladder_interval(length, 1.0, horizon, 1.0)
    return combining + paper_interval(length, num_options, diameter, horizon) + diameter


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
    """The regret of `stakes` to one member on an interval.

    Args:
        stakes: The combiner.
        length: Of the interval.
        horizon: The number of rounds in the run.
        prior: The member's share of the prior.
        reach: The most that it pays in a round.
        allowance: `stakes.allowance()` in the precision that they run in, if that is not the present one.
        gap: The most that it pays on the whole interval, if that is known.
    """
    return regret_lines(stakes, horizon, prior, reach, allowance=allowance).at(length, gap)


def bob_interval(
    length: Number, num_options: Number, switch_cost: Number, horizon: Number, budget: Number | None = None
) -> Array:
    """`bob`'s regret to the best option on an interval, for any losses. `analysis.certificate` is tighter for a table.

    Args:
        length: Of the interval.
        num_options: N. A member of your own that stands for K members adds K − 1.
        switch_cost: D; for a task system, the largest distance.
        horizon: The number of rounds in the run.
        budget: By default 5·(D + 1).
    """
    budget = default_budget(switch_cost) if budget is None else budget
    stakes = member_stakes(switch_cost, budget, 0, switch_cost + 1)
    return stakes_interval(stakes, length, horizon, 0.5 / num_options, 1)


def kserver_interval(length: Number, configurations: Number, servers: Number, horizon: Number, budget: Number) -> Array:
    """k-server, in units of twice the largest distance: `bob`'s regret to the best fixed placement on an interval.

    Args:
        length: Of the interval.
        configurations: How many placements there are. A member of your own that stands for K members adds K − 1.
        servers: k.
        horizon: The number of requests in the run.
        budget: In that unit.
    """
    stakes = member_stakes(servers / 2, budget, 0)
    return stakes_interval(stakes, length, horizon, 0.5 / configurations, 1) + servers / 2


def perturbed_leader(cache_size: Number, period: Number) -> Array:
    """A perturbed leader's regret to the best fixed cache, on any prefix of a period."""
    return jnp.sqrt(8 * real(cache_size) * period) + cache_size


def subset_weights(cache_size: Number, log_subsets: Number, period: Number, coupling: str = "redraw") -> Array:
    """Theorem 2.6: Algorithm 7's regret on any prefix of a period. `log_subsets` is the logarithm of n choose k."""
    moved = real(cache_size) if coupling == "redraw" else real(2.0)
    return jnp.sqrt(real(log_subsets) * period * moved) * (3 + 1 / (4 * moved)) + cache_size


def _chain(length: Number, periods: Array, pieces: Array, following: Callable[[Array], Array], growth: int) -> Array:
    """Cut an interval into a head, fewer than `growth` periods of each scale from a up to b, and periods of scale b.

    `pieces` is a member's regret on a period of each scale, or infinite if there is no such member. `following` gives
    our regret to each scale's member on so many rounds.
    """
    climbing = jnp.where(jnp.isfinite(pieces), (growth - 1) * pieces + following((growth - 1) * periods), 0)
    below, last = jnp.cumsum(climbing) - climbing, jnp.ceil(length / periods) * pieces + following(length + 0 * periods)
    total = (periods - below)[:, None] + (below + last)[None, :]
    usable = jnp.isfinite(pieces)[:, None] & np.triu(np.ones(total.shape, bool))
    return jnp.where(usable, total, jnp.inf).min()


def paging_interval(length: Number, cache_size: Number, horizon: Number, budget: Number) -> Array:
    """Paging: `bob`'s regret to the best fixed cache on an interval."""
    periods = paging.FIRST_PERIOD * cache_size * real(float(paging.PERIOD_GROWTH) ** np.arange(10))
    present = (paging.LEAST_PERIODS * periods < horizon).at[0].set(True)
    stakes, prior = member_stakes(cache_size, budget, 0), 0.5 / real(present).sum()
    allowance = roundoff(np.float64) * (1 + cache_size)
    allowance = jnp.where(cache_size > paging.LARGE_CACHE, allowance, stakes.allowance())
    following = jax.vmap(lambda rounds: stakes_interval(stakes, rounds, horizon, prior, 1, allowance))
    pieces = jnp.where(present, perturbed_leader(cache_size, periods), jnp.inf)
    return _chain(length, periods, pieces, following, paging.PERIOD_GROWTH) + 2 * cache_size


def paper_paging_interval(length: Number, cache_size: Number, log_subsets: Number, horizon: Number) -> Array:
    """Corollary 2.7: `paper`'s regret to the best fixed cache on an interval."""
    periods = real(_POWERS)
    following = jax.vmap(lambda period: ladder_interval(period, 1.0, horizon, 1.0))(periods)
    known = jnp.isfinite(following)
    pieces = subset_weights(cache_size, log_subsets, periods) + cache_size * jnp.where(known, following, 0)
    return _chain(length, periods, jnp.where(known, pieces, jnp.inf), jnp.zeros_like, 2) + cache_size


def _harmonic(count: Number) -> Array:
    return jax.scipy.special.digamma(real(count) + 1) + np.euler_gamma


def marking_ratio(num_options: Number) -> Array:
    """The competitive ratio of `mts.Marking`."""
    return 2 * _harmonic(num_options) + 3


def tree_ratio(num_options: Number, depth: Number) -> Array:
    """The competitive ratio of `mts.tree_descent`."""
    return 8 * _harmonic(num_options) * np.exp(0.25).item() * (1 + 2 * depth * jnp.log1p(4 * real(depth) * num_options))
