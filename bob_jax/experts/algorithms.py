"""`bob`, `paper` and `paper_adaptive` for experts. Losses lie in [0, 1], and costs are in the same units."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.combiners.ladder import Ladder, schedule
from bob_jax.combiners.recipes import Ingredients, Terms, as_learners, compose_bob, compose_paper
from bob_jax.combiners.tracker import Tracker, leader
from bob_jax.core import keys
from bob_jax.core.compiling import compile_once
from bob_jax.core.game import Game
from bob_jax.core.learner import Constant, Learner, Number
from bob_jax.core.numerics import real
from bob_jax.core.validate import as_members, check_amount, check_count
from bob_jax.errors import InputError
from bob_jax.experts.planner import with_planners
from bob_jax.experts.weights import paper_fixed_share

TIE_BREAK = 1e-3

# Memories from 2 to 2048 rounds, of three kinds. Threshold and cap are multiples of the switching cost.
TRACKERS = np.array(
    [  # threshold, cap, memory, anchor
        [0.25, 0.5, 2, TIE_BREAK],  # capped: leave a bad option at once, and soon forgive it
        [0.5, 1, 16, TIE_BREAK],
        [0.5, 1, 256, TIE_BREAK],
        [1, math.inf, 2, 4],  # anchored: follow short swings only if they outweigh the long-run mean
        [1, math.inf, 8, 16],
        [1, math.inf, 32, TIE_BREAK],  # plain: follow the discounted leader
        [1, math.inf, 256, TIE_BREAK],
        [1, math.inf, 2048, TIE_BREAK],
    ]
)


def trackers(switch_cost: Number) -> Tracker:
    """The heuristics among which `bob`'s leader picks."""
    threshold, cap, memory, anchor = TRACKERS.T
    capped = np.isfinite(cap)
    caps = jnp.where(capped, real(np.where(capped, cap, 0)) * switch_cost, math.inf)
    return Tracker(real(threshold) * switch_cost, caps, real(memory), real(anchor))


def follow_the_leader() -> Tracker:
    """Plays the option with the least total loss, and stays put on a tie."""
    return Tracker(0.0)


def _blind(switch_cost: Number, given: Sequence[int | Learner], key: Array | None, paths: bool) -> tuple[Learner, ...]:
    check_amount("switch_cost", switch_cost)
    if jnp.ndim(switch_cost):
        raise InputError("experts have one switching cost; bob_jax.mts takes a matrix of distances")
    learners = as_learners(Game(switch_cost), given, key, paths=paths)
    if any(learner.lookahead for learner in learners):
        raise InputError("a learner with lookahead sees the loss before it moves; use it with bob_jax.mts")
    return learners


def bob(
    switch_cost: Number,
    *,
    budget: Number | None = None,
    baseline: int | Learner = 0,
    members: Sequence[Learner] = (),
    key: Array | None = None,
    strict: bool = False,
    tolerance: Number = 0.0,
    offset: Number = 0.0,
    absences: bool = False,
    predictions: bool = False,
) -> Learner:
    """The default algorithm. It needs no horizon.

    On every prefix its expected cost is at most the baseline's plus `budget`, by default 5·(D + 1). On every
    interval I its regret to the best option is O(√((D+1)·|I|·L) + (D+1)·L), with L logarithmic in N, T and
    1/budget.

    Args:
        switch_cost: D, for losses in [0, 1].
        budget: How far it may fall behind the baseline, in the same units.
        baseline: An option, or a learner.
        members: Your own learners, which it follows when they do well. Those that play distributions are mixed
            exactly, so its cost has a gradient in their parameters.
        key: Needed only if `strict`, to draw one path of a baseline or member that plays distributions.
        strict: Pick one option in each round and keep the budget on every run, but give up the bound on intervals.
        tolerance: Each round the budget grows by this share of the size of what the baseline paid.
        offset: If you shifted your losses into [0, 1], what to add to undo that. Only `tolerance` uses it.
        absences: Options come and go. Run it with `context={"present": mask}`, where `mask` [T, N] says which can be
            held in each round.
        predictions: Add planners. Run it with `context={"predictions": windows}`, where `windows` [T, H, N] holds,
            for each round, the predicted losses of that round and the next H − 1.

    >>> from bob_jax import run
    >>> losses = np.tile([0.9, 0.1], (1000, 1))
    >>> run(bob(1.0), losses, 1.0).total.item() < 110
    True
    """
    given = _blind(switch_cost, [baseline, *as_members(members)], key, paths=strict)
    parts = Ingredients(
        heuristics=(compile_once(trackers)(switch_cost),), leader=leader(switch_cost), absences=absences
    )
    parts = with_planners(Game(switch_cost), parts, sees_loss=False) if predictions else parts
    return compose_bob(Game(switch_cost), Terms(budget, tolerance, offset), given, parts, strict=strict)


def _share_ladder(base: Learner, num_options: int, switch_cost: Number, timescales: np.ndarray, leak: float) -> Ladder:
    check_count("num_options", num_options)
    check_amount("switch_cost", switch_cost)
    return Ladder(
        base, paper_fixed_share(num_options, switch_cost, real(timescales)), real(timescales), leak, switch_cost
    )


def paper_adaptive(num_options: int, switch_cost: Number, horizon: int) -> Learner:
    """Theorem 2.1: a ladder of Fixed Shares, with regret O(√((D+1)·|I|·log(NT))) on every interval."""
    plan = schedule(horizon)
    slowest = paper_fixed_share(num_options, switch_cost, plan.timescales[0])
    return _share_ladder(slowest, num_options, switch_cost, plan.usable()[1:], plan.leak)


def paper(
    num_options: int, switch_cost: Number, horizon: int, *, baseline: int | Learner = 0, key: Array | None = None
) -> Learner:
    """Theorem 5.12 with the option `baseline` as its base.

    A baseline that is a learner may move too fast for that theorem, so it gets Theorem 3.3. Both are exact, so
    `key` is not used.
    """
    (base,) = _blind(switch_cost, [baseline], key, paths=False)
    if isinstance(base, Constant):
        plan = schedule(horizon)
        return _share_ladder(base, num_options, switch_cost, plan.usable(), plan.leak)
    return paper_over(Game(switch_cost), num_options, horizon, base, key)


def paper_over(game: Game, num_options: int, horizon: int, base: Learner, key: Array | None) -> Learner:
    """Corollary 2.4 for any game: `base`, and `paper_adaptive` at the game's diameter. A matrix needs the key."""
    key = None if game.uniform or key is None else keys.fold_in(key, 1)
    adaptive = as_learners(game, [paper_adaptive(num_options, game.diameter, horizon)], key, paths=False)
    return compose_paper(game, horizon, base, adaptive, game.max_cost)
