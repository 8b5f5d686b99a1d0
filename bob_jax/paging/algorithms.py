"""`bob` and `paper` for paging: members run side by side, a combiner picks one, and a real cache follows it."""

import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Array

from bob_jax.combiners.guard import Guard
from bob_jax.combiners.ladder import member_ladder, schedule
from bob_jax.combiners.recipes import guard_budget, member_stakes
from bob_jax.combiners.steering import Steering
from bob_jax.combiners.tracker import Tracker
from bob_jax.core.compiling import in_parallel
from bob_jax.core.coupling import Sampled
from bob_jax.core.module import static
from bob_jax.core.validate import as_members, check_amount
from bob_jax.errors import InputError
from bob_jax.paging.follower import Follower
from bob_jax.paging.marking import Marking
from bob_jax.paging.policy import HIT, Cache, Shape
from bob_jax.paging.queues import LRU, S3FIFO
from bob_jax.paging.rules import DecayedCount, perturbed_leader
from bob_jax.paging.weights import MultiplicativeWeights, check_work

FIRST_PERIOD = 2048
"""In cache sizes. On shorter intervals the stakes' own overhead leaves nothing to prove."""

PERIOD_GROWTH = 8

LARGE_CACHE = 1000
"""Above this size the stakes run in float64: float32's allowance for rounding would hide a real advantage."""

HEURISTICS = (S3FIFO(1, 50, 2), S3FIFO(1, 200, 2), S3FIFO(25, 50, 1), S3FIFO(25, 400, 1), DecayedCount(1.0))
"""S3-FIFO with a strict and a lenient probation, each with a short and a long memory; and decayed counts."""


def default_budget(cache_size: int) -> int:
    return 2 * cache_size


def periods(cache_size: int, rounds: int) -> list[int]:
    """The scales at which `bob`'s no-regret members restart."""
    found = [min(FIRST_PERIOD * cache_size, 2**30)]
    while found[-1] * PERIOD_GROWTH < rounds:
        found.append(found[-1] * PERIOD_GROWTH)
    return found


def _side_by_side(
    members: Sequence[Cache], requests: np.ndarray, shape: Shape
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each chunk's pages [T] and the members' outcomes [M, T]."""
    for member in members:
        if not isinstance(member, Cache):
            raise InputError(f"a baseline or member must be a cache policy such as LRU(), not {member!r}")
    runs = [member.chunks(requests, shape) for member in members]
    for first in range(0, len(requests), shape.chunk):
        yield requests[first : first + shape.chunk], np.stack(in_parallel(next, runs))


class Bob(Cache):
    key: Array
    budget: float | None
    baseline: Cache
    members: tuple[Cache, ...]
    strict: bool = static(False)

    def chunks(self, requests: np.ndarray, shape: Shape) -> Iterator[np.ndarray]:
        size = shape.size
        budget = default_budget(size) if self.budget is None else min(self.budget, len(requests))
        path_key, noise_key = jax.random.split(self.key)
        advisers = (self.baseline, *self.members, *HEURISTICS)
        learners = [perturbed_leader(size, period, noise_key) for period in periods(size, len(requests))]
        count, total = len(advisers), len(advisers) + len(learners)
        # A lazy cache pays far less than k to change whom it follows, so the leader moves at once.
        # It starts on a member that resists scans: by the time a scan shows, LRU has lost the pages worth keeping.
        leader = Steering(Tracker(0.0, cap=2.0 * size), count)
        order = np.roll(np.arange(count), len(HEURISTICS))
        guarded = Follower(shape, count, Guard(float(math.floor(guard_budget(budget, self.strict)))))
        stakes = Steering(
            Sampled(member_stakes(float(size), float(budget), count), path_key), total, wide=size > LARGE_CACHE
        )
        follower = Follower(shape, total)
        for pages, outcomes in _side_by_side(advisers if self.strict else [*advisers, *learners], requests, shape):
            advice = order[leader.feed((outcomes[order] != HIT).T, skip_ties=True)[1:]]
            outcomes[0] = guarded.feed(pages, outcomes[:count], advice)
            if self.strict:
                yield outcomes[0]
            else:
                yield follower.feed(pages, outcomes, stakes.feed((outcomes != HIT).T, skip_ties=True)[:-1])


def bob(
    key: Array,
    *,
    budget: float | None = None,
    baseline: Cache | None = None,
    members: Sequence[Cache] = (),
    strict: bool = False,
) -> Cache:
    """The default cache. Pass it to `simulate`.

    On every prefix its expected misses are at most those of `baseline` (LRU) plus `budget` (2k). On every interval I
    its expected regret to the best fixed cache is Õ(√(k·|I|) + k). `members` are your own policies or predictions.
    If `strict`, it keeps the budget on every run, and gives up the bound on intervals.
    """
    if budget is not None:
        check_amount("budget", budget)
    return Bob(key, budget, LRU() if baseline is None else baseline, as_members(members), strict)


class Paper(Cache):
    key: Array
    baseline: Cache
    coupling: str = static("redraw")

    def levels(self, rounds: int) -> list[MultiplicativeWeights]:
        return [
            MultiplicativeWeights(jax.random.fold_in(self.key, level + 1), int(timescale), self.coupling)
            for level, timescale in enumerate(schedule(rounds).usable())
        ]

    def chunks(self, requests: np.ndarray, shape: Shape) -> Iterator[np.ndarray]:
        levels = self.levels(len(requests))
        check_work(levels, len(requests), shape)
        path = Sampled(member_ladder(len(requests), float(shape.size)), jax.random.fold_in(self.key, 0))
        ladder, follower = Steering(path, 1 + len(levels)), Follower(shape, 1 + len(levels))
        for pages, outcomes in _side_by_side([self.baseline, *levels], requests, shape):
            yield follower.feed(pages, outcomes, ladder.feed((outcomes != HIT).T)[:-1])


def paper(key: Array, *, baseline: Cache | None = None, coupling: str = "redraw") -> Cache:
    """Corollary 2.7: Theorem 3.3 over `baseline` (randomized marking) and Algorithm 7, restarted at every scale."""
    own_key, marking_key = jax.random.split(key)
    return Paper(own_key, Marking(marking_key) if baseline is None else baseline, coupling)
