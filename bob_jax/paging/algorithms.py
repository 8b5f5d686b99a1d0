"""`bob` and the paper's algorithms for paging. Each supplies its members to a construction in `combiners`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from bob_jax._xla import keys
from bob_jax.combiners.bob import BobMembers, BudgetTerms, compose_bob, usable_budget
from bob_jax.combiners.gate import ScalarFunction
from bob_jax.combiners.ladder import MemberLadder, PaperGates
from bob_jax.combiners.paper import compose_paper
from bob_jax.combiners.tracker import lazy_leader
from bob_jax.combiners.tuned import tuned_over_members
from bob_jax.combiners.wrappers import InFloat64, SkippingTies
from bob_jax.core.coupling import Sampled
from bob_jax.core.lazy import Plan, as_learner
from bob_jax.core.learner import Learner, Number, Policy
from bob_jax.core.module import static
from bob_jax.core.numerics import as_float, namespace
from bob_jax.core.validate import as_members, check_amount, check_number, is_traced, member_names
from bob_jax.errors import InputError
from bob_jax.paging.policies.admission import LIRS, WTinyLFU
from bob_jax.paging.policies.marking import Marking
from bob_jax.paging.policies.queues import ARC, LRU
from bob_jax.paging.policies.rules import DecayedCount, Popularity, perturbed_leader
from bob_jax.paging.policies.weights import MultiplicativeWeights, check_work
from bob_jax.paging.policy import Cache

FIRST_PERIOD = 128
"""The shortest restart period, as a multiple of the cache size.

On shorter intervals, the overhead of the stakes (the learner that weighs the members) leaves no useful bound to prove.
"""

PERIOD_GROWTH = 16
LEAST_PERIODS = 8
"""A scale after the first gets a member only if the run is longer than this many of its periods."""

LONGEST_RUN = 2**31 - 1
_LONGEST_FIRST_PERIOD = 2**30

LARGE_CACHE = 1000
"""Above this cache size, the stakes (the learner that weighs the members) run in float64.

In float32, the allowance for rounding error would hide a member's real advantage.
"""

# The leader starts on the first, which resists scans: by the time a scan shows, LRU has lost the pages worth keeping.
HEURISTICS = (
    LIRS(ghost_percent=1000),  # the gap between uses, with a long memory
    DecayedCount(half_life=0.5, burst=0.3),  # mostly recency
    ARC(),  # recency and frequency, in shares that adapt
    Popularity(),  # frequency over all time
    DecayedCount(half_life=1.0),  # recent frequency
    WTinyLFU(window_percent=20),  # frequency, after a window for bursts
)


def default_budget(cache_size: Any) -> Any:
    return 2 * cache_size


class Periods(NamedTuple):
    """The scales at which `bob`'s no-regret members restart."""

    lengths: list[Any]  # in requests, ascending
    in_use: Any  # how many of those lengths, from the first on, get a member


def periods(cache_size: Any, *, least_size: int, rounds: int) -> Periods:
    """Return the restart periods, with as many entries as a cache of `least_size` needs.

    A larger cache needs fewer periods, and its size may be traced. Its last period is repeated to fill the list.
    """
    xp = namespace(cache_size)
    grows_below = -(-rounds // (LEAST_PERIODS * PERIOD_GROWTH))
    least_period = min(FIRST_PERIOD * least_size, _LONGEST_FIRST_PERIOD)
    lengths = [FIRST_PERIOD * xp.minimum(cache_size, _LONGEST_FIRST_PERIOD // FIRST_PERIOD)]
    in_use = 1
    while least_period < grows_below:
        grows = lengths[-1] < grows_below
        lengths.append(lengths[-1] * xp.where(grows, PERIOD_GROWTH, 1))
        in_use = in_use + xp.where(grows, 1, 0)
        least_period *= PERIOD_GROWTH
    return Periods([xp.int32(length) for length in lengths], in_use)


def _diameter(plan: Plan) -> Any:
    """The most that a change of member can cost, k, as a float. It is a NumPy scalar unless k is traced."""
    size = plan.problem.size
    return as_float(size) if is_traced(size) else np.float64(size)


class BobCache(Cache, trusted=True):
    """What `bob` returns."""

    key: Array
    budget: Number | None
    baseline: Cache
    members: tuple[Cache, ...]
    strict: bool = static(False)
    tolerance: Number = 0.0
    names: tuple[str, ...] = static(())  # of the members

    @property
    def _bob(self) -> Any:
        return self

    def _built_in_members(self, plan: Plan, rounds: int) -> BobMembers:
        """The heuristics, and a perturbed leader for each scale."""
        size = plan.problem.size
        path_key, noise_key = keys.split(self.key)
        scales = periods(size, least_size=plan.spec.sizes[0], rounds=rounds)

        def draw(stakes: Learner) -> Policy:
            path = Sampled(stakes, path_key)
            return SkippingTies(InFloat64(path) if plan.spec._largest.size > LARGE_CACHE else path)

        return BobMembers(
            heuristics=tuple(as_learner(cache, plan) for cache in HEURISTICS),
            leader=SkippingTies(lazy_leader(_diameter(plan), patience=0.0, grudge=1.0)),
            no_regret=tuple(as_learner(perturbed_leader(size, period, noise_key), plan) for period in scales.lengths),
            no_regret_in_use=scales.in_use,
            draw=draw,
        )

    def _learner(self, plan: Plan) -> Any:
        rounds = LONGEST_RUN if plan.known.horizon is None else plan.known.horizon
        if self.budget is None:
            budget = default_budget(plan.problem.size)
        else:
            budget = namespace(self.budget).minimum(self.budget, rounds)
        built_in = self._built_in_members(plan, rounds)
        baseline = as_learner(self.baseline, plan)
        own = [as_learner(cache, plan) for cache in self.members]
        if any(member._is_guard_of_bob for member in (baseline, *own)):
            raise InputError("a cache that stands for two cannot be a baseline or a member: leave out with_advice")
        terms = BudgetTerms(budget=budget, tolerance=self.tolerance)
        return compose_bob(
            plan.problem, terms, baseline=baseline, own=own, members=built_in, strict=self.strict, names=self.names
        )


def bob(
    key: Array,
    *,
    budget: Number | None = None,
    baseline: Cache | None = None,
    members: Sequence[Cache] | Mapping[str, Cache] = (),
    strict: bool = False,
    tolerance: Number = 0.0,
) -> Cache:
    """The default cache. Pass it to `simulate`, or to `bob_jax.run` with a `Paging`.

    At every time its expected misses so far are at most the baseline's plus the budget. On any n consecutive requests
    its expected regret to the best fixed cache of those requests is Õ(√(k·n) + k).

    Args:
        key: For its random choices.
        budget: In misses; by default 2k.
        baseline: By default LRU.
        members: Your own policies or predictions, which it follows when they do well. A dict gives them names.
        strict: Keep the budget on every run, but give up the bound on intervals.
        tolerance: Each round the budget grows by this share of what the baseline paid.

    Returns:
        A cache.

    Example:
        >>> import jax
        >>> from bob_jax import paging
        >>> loop = np.arange(300) % 3  # LRU misses all 300
        >>> int((paging.simulate(bob(jax.random.key(0)), loop, cache_size=2) != paging.HIT).sum()) < 250
        True
    """
    if budget is not None:
        check_amount("budget", budget)
    return BobCache(
        key=key,
        budget=budget,
        baseline=LRU() if baseline is None else baseline,
        members=as_members(members),
        strict=strict,
        tolerance=tolerance,
        names=member_names(members),
    )


class PaperCache(Cache, trusted=True):
    """What `paper` returns."""

    key: Array
    baseline: Cache
    gates: PaperGates
    coupling: str = static("redraw")

    def levels(self, rounds: int) -> list[MultiplicativeWeights]:
        """The members with no regret: one for each timescale, at which it restarts."""
        return [
            MultiplicativeWeights(keys.fold_in(self.key, level + 1), period=int(timescale), coupling=self.coupling)
            for level, timescale in enumerate(self.gates.timescales(rounds))
        ]

    def _ladder(self, plan: Plan, rounds: int) -> MemberLadder:
        return self.gates.over_members(rounds, scale=_diameter(plan), shared=False)

    def _learner(self, plan: Plan) -> Any:
        rounds = plan.known.known_horizon("paper")
        path_key = keys.fold_in(self.key, 0)
        levels = self.levels(rounds)
        check_work(levels, rounds, plan.spec._largest)
        return compose_paper(
            plan.problem,
            ladder=self._ladder(plan, rounds),
            baseline=as_learner(self.baseline, plan),
            levels=[as_learner(level, plan) for level in levels],
            draw=lambda ladder: Sampled(ladder, path_key),
        )


def paper(
    key: Array,
    *,
    baseline: Cache | None = None,
    coupling: str = "redraw",
    shape: ScalarFunction | None = None,
    clock: ScalarFunction | None = None,
    leak: Number | None = None,
) -> Cache:
    """The paper's cache: the baseline's competitive ratio, and low regret to the best fixed cache of every interval.

    It is Theorem 3.3 over `baseline` and `MultiplicativeWeights`, restarted at every scale. It needs the number of
    requests, and refuses inputs on which its exact sampler would be too slow.

    The source is Daniely and Mansour (2019), Corollary 2.7.

    Args:
        key: For its random choices.
        baseline: By default randomized marking.
        coupling: "redraw" or "one-swap"; see `MultiplicativeWeights`.
        shape: Of the gates, as for `combiners.Gate`. The paper's bounds assume no `shape`, `clock` or `leak`.
        clock: Of the gates, as for `combiners.Gate`.
        leak: Z, at most 1/e. By default it is 1/(2T·log₂T), with T rounded up to a power of two.

    Returns:
        A cache.

    Example:
        >>> import jax
        >>> from bob_jax import paging
        >>> cache = paper(jax.random.key(0), baseline=paging.LRU())  # so short a run stays with the baseline
        >>> paging.simulate(cache, [0, 1, 0, 2], cache_size=2).tolist()
        [-1, -1, -2, 1]
    """
    own_key, marking_key = keys.split(key)
    baseline = Marking(marking_key) if baseline is None else baseline
    return PaperCache(own_key, baseline, PaperGates(shape, clock, leak), coupling=coupling)


class TunedCache(PaperCache, trusted=True):
    """What `paper_tuned` returns. It has the members of `paper`."""

    budget: Number | None = None

    def _ladder(self, plan: Plan, rounds: int) -> MemberLadder:
        budget = usable_budget(default_budget(_diameter(plan)) if self.budget is None else self.budget)
        return tuned_over_members(plan.problem, self.gates.timescales(rounds), budget, shared=False)


def paper_tuned(key: Array, *, budget: Number | None = None, baseline: Cache | None = None) -> Cache:
    """`paper` with the gates of `experts.paper_tuned`: within a budget of the baseline, with low regret on intervals.

    It needs the number of requests, and refuses the same inputs as `paper`.

    Args:
        key: For its random choices.
        budget: How many more misses than the baseline it may have, in expectation; by default twice the cache size.
        baseline: By default LRU.

    Returns:
        A cache.

    Example:
        >>> import jax
        >>> from bob_jax import paging
        >>> paging.simulate(paper_tuned(jax.random.key(0), budget=0), [0, 1, 0, 2], cache_size=2).tolist()  # as LRU
        [-1, -1, -2, 1]
    """
    if budget is not None:
        check_number("budget", budget)
    return TunedCache(key, LRU() if baseline is None else baseline, PaperGates(), budget=budget)
