"""`bob` for lists, the no-regret algorithms among its members, and its bound. docs/lists.md has the proof."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import bob_jax
from bob_jax import InputError, Learner, Lookahead, Policy
from bob_jax.combiners import Follow, Team, Tracker
from bob_jax.lists.problem import ListUpdate, as_item, moved
from bob_jax.lists.rules import FrequencyCount, MoveToFront, RuleState, Transpose, place_by_score

MEMORIES = np.array([*4.0 ** np.arange(1, 8), math.inf], np.float32)
"""The memories, in requests, of the `FrequencyCount` rules among which `bob`'s leader picks.

Move-to-front, which the leader may also pick, acts as a count with a shorter memory than any of these.
"""

_OUR_MEMBER = "perturbed leader"

PATIENCE = 0.25
"""The leader changes to another rule once its current one is behind by this share of the diameter.

The share is small because the distance between two good lists is much less than the diameter.
"""

PERIOD_GROWTH = 16
LONGEST_PERIOD = 2**30


def periods(num_items: int) -> np.ndarray:
    """The periods at which the members with no regret restart: 16n, 256n, and so on."""
    count = max(math.floor(math.log(LONGEST_PERIOD / num_items, PERIOD_GROWTH)), 1)
    return num_items * PERIOD_GROWTH ** np.arange(1, count + 1)


def noise_range(num_items: int, period: np.ndarray) -> np.ndarray:
    """The range A of the noise: each item's noise is a whole number below it."""
    return np.ceil(2 * np.sqrt(period / num_items))


class FadingCounts(Lookahead, Policy):
    """`FrequencyCount` with each `memory` [K], side by side."""

    memory: Any

    def init(self, problem: ListUpdate) -> RuleState:
        return jax.vmap(lambda memory: FrequencyCount(memory).init(problem))(self.memory)

    def update(self, state: RuleState, request: Array) -> RuleState:
        return jax.vmap(lambda memory, own: FrequencyCount(memory).update(own, request))(self.memory, state)

    def choose(self, state: RuleState) -> Array:
        return state.places


class LeaderState(NamedTuple):
    noise: Array  # [K, n], for each item
    by_noise: Array  # [K, n], the places in the order of the noise alone
    totals: Array  # [K, n], each item's noise plus its count in this period
    places: Array  # [K, n]
    served: Array  # [K], how many requests of this period


class PerturbedLeader(Lookahead, Policy):
    """K lists, each sorted by random noise plus the items' request counts. The counts restart after each `period`."""

    period: Any  # [K]
    spread: Any  # [K], the `noise_range`
    key: Array

    def init(self, problem: ListUpdate) -> LeaderState:
        shape = (len(self.period), problem.num_items)
        noise = jax.random.randint(self.key, shape, minval=0, maxval=self.spread[:, None], dtype=jnp.int32)
        by_noise = (-noise).argsort(1).argsort(1).astype(jnp.int32)
        return LeaderState(noise, by_noise, totals=noise, places=by_noise, served=jnp.zeros(shape[0], jnp.int32))

    def update(self, state: LeaderState, request: Array) -> LeaderState:
        request = as_item(request)

        def serve(own: LeaderState, period: Array) -> LeaderState:
            restarts = own.served == period
            places = jnp.where(restarts, own.by_noise, own.places)
            totals = jnp.where(restarts, own.noise, own.totals) + jnp.int32(places == places[request])
            places = moved(places, request, to=place_by_score(places, totals, request))
            return own._replace(totals=totals, places=places, served=jnp.where(restarts, 0, own.served) + 1)

        return jax.vmap(serve)(state, self.period)

    def choose(self, state: LeaderState) -> Array:
        return state.places


def bob(
    problem: ListUpdate,
    key: Array,
    *,
    budget: float | Array | None = None,
    baseline: Any = None,
    members: Sequence[Learner] | Mapping[str, Learner] = (),
    strict: bool = False,
) -> Learner:
    """The default list: within a budget of move-to-front, with low regret to the best fixed order of every interval.

    Its expected regret on an interval of m requests is Õ(n^1.5·√m + n²); `bob_interval` gives the number. A request
    takes O(n²) time. No cost has a gradient.

    Args:
        problem: The list.
        key: For its random choices.
        budget: How far it may fall behind the baseline in expectation; by default 5·n·(n + 1)/2.
        baseline: A rule, or the places of a fixed order; by default `MoveToFront()`.
        members: Your own rules, which it follows when they do well. A dict gives them names.
        strict: Keep the budget on every run, but give up the bound on intervals.

    Returns:
        A learner, for `bob_jax.run` with the same problem.

    Example:
        >>> problem, cycle = ListUpdate(4), np.arange(4000) % 4  # Move-to-front pays 4 for each, and a fixed order 2.5.
        >>> bob_jax.run(bob(problem, jax.random.key(0)), cycle, problem).total.item() < 11_000
        True
    """
    if not isinstance(problem, ListUpdate):
        raise InputError(f"lists.bob needs a lists.ListUpdate, not {problem!r}")
    if not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"the key must be a random key such as jax.random.key(0), not {key!r}")
    if not isinstance(members, Mapping | list | tuple) or _OUR_MEMBER in members:
        raise InputError(f"members must be a list of learners, or a dict of them without the name {_OUR_MEMBER!r}")
    own = members if isinstance(members, Mapping) else {f"member {place}": each for place, each in enumerate(members)}
    path_key, noise_key = jax.random.split(key)
    rules = (*own.values(), MoveToFront(), Transpose(), FadingCounts(MEMORIES))
    leader = Tracker(threshold=PATIENCE * problem.diameter, cap=problem.diameter)
    lengths = periods(problem.num_items)
    no_regret = PerturbedLeader(np.int32(lengths), np.int32(noise_range(problem.num_items, lengths)), noise_key)
    return bob_jax.bob(
        problem,
        baseline=MoveToFront() if baseline is None else baseline,
        advice=Follow(leader, Team(problem, rules, names=tuple(own))),
        members={**own, _OUR_MEMBER: no_regret},
        budget=budget,
        key=path_key,
        strict=strict,
    )


def bob_interval(
    length: float | Array,
    problem: ListUpdate,
    horizon: float | Array,
    budget: float | Array | None = None,
    *,
    num_members: int = 0,
) -> Array:
    """The expected regret of `lists.bob` to the best fixed order of an interval, for any requests.

    Args:
        length: The number of requests in the interval.
        problem: The list.
        horizon: The number of requests in the run.
        budget: As given to `bob`.
        num_members: How many members of your own it was given.

    Returns:
        The bound. It has steps in `length`, so its gradient there does not show the trend.

    Example:
        >>> round(float(bob_interval(10**6, ListUpdate(10), horizon=10**6)), -4)
        810000.0
    """
    items = problem.num_items
    restart = problem.diameter
    lengths = periods(items)
    spreads = noise_range(items, lengths)
    each_period = jnp.asarray((spreads - 1) * (items**2 // 4) + lengths * (items - 1) / spreads + restart, float)
    period = jnp.asarray(lengths, float)
    length = jnp.asarray(length, float)

    def by_one_member(rounds: Array) -> Array:
        """For each member [K], the regret on at most `rounds` [K] rounds that begin with one of its periods."""
        restarts = jnp.ceil(rounds / period)

        def to_the_member(rounds: Array, restarts: Array) -> Array:
            most = rounds * items + restarts * restart
            count = len(lengths) + num_members
            return bob_jax.analysis.bounds.problem_interval(
                rounds, problem, count, horizon, budget, reach=items + restart, gap=most
            )

        return jax.vmap(to_the_member)(rounds, restarts) + restarts * each_period

    climbing = by_one_member(jnp.minimum(length, (PERIOD_GROWTH - 1) * period))
    head = by_one_member(jnp.minimum(length, period))[0] + period[0] * items
    by_longest_period = head + jnp.cumsum(climbing) - climbing + by_one_member(jnp.full_like(period, length))
    return jnp.minimum(by_longest_period.min(), length * (items + restart))
