"""Eviction rules: frequency, recency, predictions, and the perturbed leader that has no regret."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bob_jax._xla.argmin import ordered_bits
from bob_jax.core.lazy import Plan
from bob_jax.core.learner import Number, Policy
from bob_jax.core.numerics import namespace
from bob_jax.core.validate import is_traced
from bob_jax.errors import InputError
from bob_jax.paging.memory import Memory
from bob_jax.paging.policies.ranked import EvictionRule, Use, reset_to_hints
from bob_jax.paging.policy import Cache, Request, noise


class _WholeRule(EvictionRule, trusted=True):
    """A rule whose priorities are whole numbers."""

    dtype: ClassVar[Any] = jnp.int32


class LFU(_WholeRule, trusted=True):
    """Evicts the page used least often since it was loaded.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(LFU(), [0, 0, 1, 2], cache_size=2).tolist()  # page 1 goes, though page 0 is older
        [-1, -2, -1, 1]
    """

    def priority(self, use: Use) -> Array:
        return jnp.where(use.hit, use.priority + 1, 1)


class Popularity(_WholeRule, trusted=True):
    """Evicts the page with the fewest uses since the start; among equals the most recent, which suits a loop."""

    def priority(self, use: Use) -> Array:
        return use.uses

    def tie(self, use: Use) -> Array:
        return -use.time


class DecayedCount(_WholeRule, trusted=True):
    """Evicts the page with the least count of uses, where old uses fade.

    The priority is the miss count at which the page's count will have faded to 1, so it needs no update between
    requests.

    Args:
        half_life: A use fades by half every `half_life`·k misses.
        burst: Uses within `burst`·k misses of the one before count as one.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(DecayedCount(half_life=10.0, burst=0.0), [0, 0, 1, 2], cache_size=2).tolist()  # page 1 goes
        [-1, -2, -1, 1]
    """

    half_life: Number
    burst: Number = 0.1

    def priority(self, use: Use) -> Array:
        size = jnp.float32(use.size)
        lifetime = jnp.float32(self.half_life) * size / math.log(2)  # the misses in which a count fades by e
        log_count = jnp.float32(use.priority - use.misses) / lifetime
        with_this_use = use.misses + jnp.int32(jnp.round(lifetime * jnp.logaddexp(log_count, 0)))
        since_last_use = use.misses - use.last_misses
        in_burst = jnp.float32(since_last_use) < jnp.float32(self.burst) * size
        if_known = jnp.where(in_burst, use.priority + since_last_use, with_this_use)
        return jnp.where(use.uses == 1, use.misses, if_known)


class _Hinted(_WholeRule, trusted=True):
    """Evicts the page whose last hint is least."""

    def priority(self, use: Use) -> Array:
        return use.hint


class PerturbedLeader(_WholeRule, trusted=True):
    """Evicts the page with the least count plus one fixed draw of noise, and so has no regret to a fixed cache.

    Its expected misses on any prefix of a period are at most the best fixed cache's cost plus 2k·(`spread` − 1) +
    `period`/`spread` + k.

    After Kalai and Vempala, *Efficient algorithms for online decision problems*.

    Args:
        period: The number of requests after which the counts restart.
        spread: The noise is uniform on this many whole numbers. ⌈√(`period`/2k)⌉ gives the regret √(8k·`period`) + k.
        key: For the noise.

    Example:
        >>> import jax
        >>> from bob_jax import paging
        >>> paging.simulate(PerturbedLeader(100, 1, jax.random.key(0)), [0, 0, 1, 2], cache_size=2).tolist()
        [-1, -2, -1, 1]
    """

    period: int
    spread: int
    key: Array

    def hints(self, pages: ArrayLike, first: ArrayLike) -> Array:
        return noise(self.key, pages) % jnp.int32(self.spread)

    def priority(self, use: Use) -> Array:
        period_start = use.time - use.time % jnp.int32(self.period)
        used_in_period = use.last_use >= period_start
        return jnp.where(used_in_period, use.priority, use.hint) + 1

    def tie(self, use: Use) -> Array:
        return use.page

    def act(self, memory: Memory, request: Request) -> Array:
        with memory.when(request.time % jnp.int32(self.period) == 0):
            reset_to_hints(memory)
        return super().act(memory, request)


def perturbed_leader(cache_size: Any, period: Any, key: Array) -> PerturbedLeader:
    """The `PerturbedLeader` whose regret within a period Λ is at most √(8kΛ) + k."""
    xp = namespace(cache_size, period)
    least_square = -(-period // (2 * cache_size))
    spread = xp.ceil(xp.sqrt(least_square)).astype(np.int32)
    return PerturbedLeader(period=period, spread=spread, key=key)


def ranked_predictions(policy: Any, plan: Plan) -> Any:
    """Convert the `next_use` [T] of `policy` to integers in the same order. Only the order of predictions matters."""
    rounds = plan.known.known_horizon(type(policy).__name__)
    forecast = namespace(policy.next_use).asarray(policy.next_use)
    one_number_each = forecast.shape == (rounds,) and forecast.dtype.kind in "iuf"
    if not one_number_each or (not is_traced(forecast) and np.isnan(forecast).any()):
        raise InputError(f"next_use needs one number, not NaN, for each of the {rounds} requests")
    if forecast.dtype == np.int32:
        return forecast
    if is_traced(forecast):
        return ordered_bits(jnp.float32(forecast))
    _, ranks = np.unique(forecast, return_inverse=True)
    return ranks


class Predictions(Cache, trusted=True):
    """Evicts the page predicted to return last. With true times it is Belady's optimum; it has no other guarantee.

    This is BlindOracle, of Lykouris and Vassilvitskii, *Competitive caching with machine learned advice*.

    Args:
        next_use: [T], the forecast at each request of when its page returns. Only their order matters.

    Example:
        >>> from bob_jax import paging
        >>> paging.simulate(Predictions([3, 9, 9, 9]), [0, 1, 2, 0], cache_size=2).tolist()
        [-1, -1, 1, -2]
    """

    next_use: ArrayLike

    _ends_at_horizon: ClassVar[bool] = True

    def _learner(self, plan: Plan) -> Policy:
        latest_first = ~ranked_predictions(self, plan)  # Unlike a minus, this cannot overflow.
        return _Hinted()._learner(plan, given=latest_first)
