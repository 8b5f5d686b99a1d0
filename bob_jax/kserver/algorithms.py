"""`bob`, `paper` and `paper_adaptive` for k-server. Costs are in units of `Space.unit`, so C = 1 and D = k/2."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from bob_jax.combiners.guard import Guard
from bob_jax.combiners.ladder import member_ladder
from bob_jax.combiners.recipes import LARGEST_BUDGET, default_budget, guard_budget, member_stakes
from bob_jax.combiners.steering import Steering
from bob_jax.combiners.tracker import Tracker
from bob_jax.core.coupling import Sampled
from bob_jax.core.learner import Learner
from bob_jax.core.module import static
from bob_jax.core.validate import as_members, check_amount
from bob_jax.experts import algorithms as experts
from bob_jax.kserver.follower import follow, follow_guarded
from bob_jax.kserver.policies import Greedy, WorkFunction
from bob_jax.kserver.space import Dispatcher, Space, simulate

HEURISTICS = (Greedy(), WorkFunction(0.5), WorkFunction(2.0), WorkFunction(8.0))


def _watch(space: Space, requests: np.ndarray, moves: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The members' placements [T, M, k] after each request, and their costs [T, M]."""
    placements = np.stack([space.placements(requests, moved)[1:] for moved in moves], 1)
    return placements, np.stack([space.costs(requests, moved) for moved in moves], 1) / space.unit


def _follow_with_configurations(
    learner: Learner, key: Array, space: Space, requests: np.ndarray, placements: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """Follow one path of `learner` over the given members and, after them, standing still on each configuration."""
    fixed, members = space.configurations.points.T, costs.shape[1]
    steering, rows = Steering(Sampled(learner, key), members + len(fixed)), max(2**22 // len(fixed), 16)
    targets = np.empty((len(requests), space.servers), np.int32)
    for first in range(0, len(requests), rows):
        block = slice(first, first + rows)
        chosen = steering.feed(np.hstack([costs[block], space.standing_costs(requests[block]) / space.unit]))[:-1]
        targets[block] = fixed[np.maximum(chosen - members, 0)]
        moving = np.flatnonzero(chosen < members)
        targets[first + moving] = placements[first + moving, chosen[moving]]
    return follow(space, requests, targets)


class Bob(Dispatcher):
    key: Array
    budget: float | None
    baseline: Dispatcher
    members: tuple[Dispatcher, ...]
    strict: bool = static(False)

    def dispatch(self, space: Space, requests: np.ndarray) -> np.ndarray:
        diameter = space.servers / 2
        budget = default_budget(diameter) if self.budget is None else min(self.budget / space.unit, LARGEST_BUDGET)
        moves = [simulate(member, space, requests) for member in (self.baseline, *self.members, *HEURISTICS)]
        placements, costs = _watch(space, requests, moves)
        leader = Steering(Tracker(diameter / 4, cap=2 * diameter), len(moves)).feed(costs, skip_ties=True)[1:]
        advice = placements[np.arange(len(requests)), leader]
        moves[0] = follow_guarded(space, requests, advice, moves[0], Guard(guard_budget(budget, self.strict)))
        if self.strict:
            return moves[0]
        stakes = member_stakes(diameter, budget, len(moves))
        return _follow_with_configurations(stakes, self.key, space, requests, *_watch(space, requests, moves))


def bob(
    key: Array,
    *,
    budget: float | None = None,
    baseline: Dispatcher | None = None,
    members: Sequence[Dispatcher] = (),
    strict: bool = False,
) -> Dispatcher:
    """The default algorithm. Pass it to `simulate`.

    On every prefix its expected cost is at most that of `baseline` (the work function algorithm) plus `budget`, by
    default 5·(k + 2) times the largest distance. On every interval it has low regret to the best fixed placement.
    If `strict`, it keeps the budget on every run, and gives up the bound on intervals.
    """
    if budget is not None:
        check_amount("budget", budget)
    return Bob(key, budget, WorkFunction() if baseline is None else baseline, as_members(members), strict)


class PaperAdaptive(Dispatcher):
    key: Array

    def dispatch(self, space: Space, requests: np.ndarray) -> np.ndarray:
        learner = experts.paper_adaptive(space.configurations.points.shape[1], space.servers / 2, len(requests))
        nobody = np.empty((len(requests), 0, space.servers), np.int32)
        return _follow_with_configurations(learner, self.key, space, requests, nobody, nobody[..., 0])


def paper_adaptive(key: Array) -> Dispatcher:
    """Corollary 2.3 over configurations: low regret on every interval, and no competitive ratio."""
    return PaperAdaptive(key)


class Paper(Dispatcher):
    key: Array
    baseline: Dispatcher

    def dispatch(self, space: Space, requests: np.ndarray) -> np.ndarray:
        path_key, adaptive_key = jax.random.split(self.key)
        moves = [simulate(member, space, requests) for member in (self.baseline, PaperAdaptive(adaptive_key))]
        placements, costs = _watch(space, requests, moves)
        ladder = member_ladder(len(requests), space.servers / 2, shared=True)
        chosen = Steering(Sampled(ladder, path_key), 2).feed(costs)[:-1]
        return follow(space, requests, placements[np.arange(len(requests)), chosen])


def paper(key: Array, *, baseline: Dispatcher | None = None) -> Dispatcher:
    """Corollary 2.8: Theorem 3.3 over `baseline` (the work function algorithm) and `paper_adaptive`."""
    return Paper(key, WorkFunction() if baseline is None else baseline)
