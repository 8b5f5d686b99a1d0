"""Multiplicative weights over all caches, followed lazily: Daniely and Mansour (2019), Algorithm 7."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax.core.lazy import Plan
from bob_jax.core.learner import Lookahead, Number, Policy
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float, namespace
from bob_jax.core.validate import is_traced
from bob_jax.errors import InputError
from bob_jax.paging.policy import Cache
from bob_jax.paging.problem import FREE, HIT, Caches, Shape
from bob_jax.paging.subsets import check_coupling, next_subset, sample_subset

MAX_TABLE = 10**8
"""The most cells in one table of the sampler."""

MAX_WORK = 2 * 10**10
"""The most cells of the sampler's tables that a whole run may fill."""

_LONGEST_PERIOD = 2**31 - 1


def _as_divisor(count: Any) -> Any:
    """Convert a whole number to a float: a JAX array if the number is traced, and otherwise a Python float."""
    return as_float(count) if is_traced(count) else float(count)


def log_subsets(shape: Shape) -> Any:
    """The logarithm of the number of caches, n choose k."""
    xp = namespace(shape.size)
    size = xp.asarray(shape.size, int)
    taken = xp.arange(shape.num_pages if is_traced(size) else size)
    log_factors = xp.log((shape.num_pages - taken) / (taken + 1))
    return xp.maximum(xp.where(taken < size, log_factors, 0).sum(), 0)


class MultiplicativeWeights(Cache, trusted=True):
    """Hedge over all caches of k pages, sampled exactly: it has low regret to the best fixed cache.

    The pages are those in the trace. The sampled set need not contain the requested page, so a real cache follows that
    set lazily.

    The source is Daniely and Mansour (2019), Algorithm 7.

    Args:
        key: For its random choices.
        period: The number of requests after which it restarts. By default it never does.
        coupling: How the drawn cache changes; see `next_subset`. With the paper's "redraw" the regret is O(k·√(T·log
            n)), and with "one-swap" it is O(√(k·T·log n)).

    Example:
        >>> from bob_jax import paging
        >>> outcomes = paging.simulate(MultiplicativeWeights(jax.random.key(0)), [0, 1, 0, 2], cache_size=2)
        >>> outcomes[:3].tolist(), outcomes[3].item() in (0, 1)
        ([-1, -1, -2], True)
    """

    key: Array
    period: int | None = None
    coupling: str = static("redraw")

    def _period(self, rounds: int) -> Any:
        return self.period if is_traced(self.period) else self.period or rounds

    def rate(self, rounds: int, shape: Shape) -> Any:
        """Return the learning rate.

        It is the rate of `experts.paper_hedge` for a switching cost of k/2, or of 1 if the coupling is "one-swap".

        Args:
            rounds: T, which is the period if none was given.
            shape: The cache's `size`, and the `num_pages`.

        Returns:
            η, which a requested page's log-weight gains.
        """
        check_coupling(self.coupling)
        moved = shape.size if self.coupling == "redraw" else 2
        return (log_subsets(shape) / _as_divisor(moved) / _as_divisor(self._period(rounds))) ** 0.5

    def work(self, rounds: int, shape: Shape) -> float:
        """Estimate the work of a run, so that one that would be too slow can be refused.

        Args:
            rounds: The number of rounds, T.
            shape: The cache's `size`, and the `num_pages`.

        Returns:
            About how many table cells it fills, at the most.
        """
        chance_of_a_table = -math.expm1(-self.rate(rounds, shape)) + 1 / self._period(rounds)
        tables = rounds * chance_of_a_table
        return shape.num_pages * (tables * (shape.size + 16) + rounds / 16)

    def _learner(self, plan: Plan) -> Policy:
        rounds = plan.known.known_horizon("MultiplicativeWeights") if self.period is None else plan.known.horizon or 1
        check_work([] if is_traced(self.period) else [self], rounds, plan.spec._largest)
        return _Weights(
            problem=plan.problem,
            key=self.key,
            period=namespace(self.period).minimum(self._period(rounds), _LONGEST_PERIOD),
            rate=self.rate(rounds, plan.spec.shape),
            max_size=plan.spec._largest.size,
            coupling=self.coupling,
        )


def check_work(members: list[MultiplicativeWeights], rounds: int, shape: Shape) -> None:
    """Refuse a run of `members` that would be too slow, or whose tables would be too large."""
    work = sum(member.work(rounds, shape) for member in members)
    table = shape.num_pages * shape.size
    if work > MAX_WORK or table > MAX_TABLE:
        raise InputError(
            f"the paper's exact sampler is too slow for {shape.num_pages:,} pages, a cache of {shape.size:,} and "
            f"{rounds:,} requests: it would fill {work:.1e} cells (limit {MAX_WORK:.0e}) in tables of {table:.1e} "
            f"(limit {MAX_TABLE:.0e}); use bob, a smaller cache, or read fewer requests with --limit"
        )


class WeightsState(NamedTuple):
    counts: Array  # [n], in this period
    subset: Array  # [n], the mask of Algorithm 7's cache
    held: Array  # [max_size], the real cache
    used: Array  # [max_size], when each of its pages was last requested
    time: Array  # []
    outcome: Array  # []


class _Weights(Lookahead, Policy, trusted=True):
    """The learner that runs `MultiplicativeWeights`, one request a round."""

    problem: Caches
    key: Array
    period: Array
    rate: Number
    max_size: int = static()
    coupling: str = static()

    def init(self, num_options: int) -> WeightsState:
        return WeightsState(
            counts=jnp.zeros(self.problem.room.pages, jnp.int32),
            subset=jnp.zeros(self.problem.room.pages, bool),
            held=jnp.full(self.max_size, FREE, jnp.int32),
            used=jnp.full(self.max_size, FREE, jnp.int32),
            time=jnp.int32(0),
            outcome=jnp.int32(FREE),
        )

    def _log_weights(self, counts: Array) -> Array:
        exists = jnp.arange(len(counts), dtype=jnp.int32) < self.problem.num_pages
        return jnp.where(exists, as_float(self.rate) * as_float(counts), -jnp.inf)

    def _restarted_if_due(self, state: WeightsState, key: Array) -> tuple[Array, Array]:
        """The counts and the subset, which are fresh at the start of a period."""

        def restart() -> tuple[Array, Array]:
            counts = jnp.zeros_like(state.counts)
            return counts, sample_subset(key, self._log_weights(counts), self.problem.size, max_size=self.max_size)

        is_due = state.time % jnp.int32(self.period) == 0
        return lax.cond(is_due, restart, lambda: (state.counts, state.subset))

    def _slot_for(self, page: Array, state: WeightsState, subset: Array) -> Array:
        """Choose the slot for `page`: the one that already holds it, or else a free one, or else a victim's.

        The victim is the least recently used page outside `subset`. If all cached pages are in `subset`, it is the
        least recently used of all.
        """
        usable = jnp.arange(self.max_size, dtype=jnp.int32) < self.problem.size
        outside = usable & ((state.held == FREE) | ~subset[state.held])
        may_go = outside | (usable & ~outside.any())
        last_use = jnp.where(may_go, state.used, state.time)
        return jnp.argmin(jnp.where(state.held == page, HIT, last_use))  # `HIT` is below `FREE` and every time.

    def update(self, state: WeightsState, loss: Array) -> WeightsState:
        chex.assert_rank(loss, 0)
        page = loss
        restart_key, step_key = jax.random.split(jax.random.fold_in(self.key, state.time))
        counts, subset = self._restarted_if_due(state, restart_key)
        subset = next_subset(
            step_key,
            subset,
            log_weights=self._log_weights(counts),
            page=page,
            rate=as_float(self.rate),
            size=self.problem.size,
            coupling=self.coupling,
            num_pages=self.problem.num_pages,
            max_size=self.max_size,
        )
        slot = self._slot_for(page, state, subset)
        hit = (state.held == page).any()
        return WeightsState(
            counts=counts.at[page].add(1),
            subset=subset,
            held=state.held.at[slot].set(page),
            used=state.used.at[slot].set(state.time),
            time=state.time + 1,
            outcome=jnp.where(hit, HIT, state.held[slot]),
        )

    def choose(self, state: WeightsState) -> Array:
        return state.outcome
