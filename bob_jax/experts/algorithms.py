"""`bob`, `paper` and `paper_adaptive` for experts. Losses lie in [0, 1], and costs are in the same units."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.combiners.ladder import Ladder, schedule
from bob_jax.combiners.recipes import as_policies, compose_bob, compose_paper
from bob_jax.combiners.tracker import Tracker
from bob_jax.core.game import Game
from bob_jax.core.learner import Constant, Learner, Number, Policy
from bob_jax.core.numerics import real
from bob_jax.core.validate import as_members, check_amount, check_count
from bob_jax.errors import InputError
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


@jax.jit
def trackers(switch_cost: Number) -> Tracker:
    """The heuristics among which `bob`'s leader picks."""
    threshold, cap, memory, anchor = TRACKERS.T
    capped = np.isfinite(cap)
    caps = jnp.where(capped, real(np.where(capped, cap, 0)) * switch_cost, math.inf)
    return Tracker(real(threshold) * switch_cost, caps, real(memory), real(anchor))


def follow_the_leader() -> Tracker:
    """Plays the option with the least total loss, and stays put on a tie."""
    return Tracker(0.0)


def _blind_policies(switch_cost: Number, learners: Sequence[int | Learner], key: Array | None) -> tuple[Policy, ...]:
    check_amount("switch_cost", switch_cost)
    if jnp.ndim(switch_cost):
        raise InputError("experts have one switching cost; bob_jax.mts takes a matrix of distances")
    policies = as_policies(Game(switch_cost), learners, key)
    if any(policy.lookahead for policy in policies):
        raise InputError("a learner with lookahead sees the loss before it moves; use it with bob_jax.mts")
    return policies


def bob(
    switch_cost: Number,
    *,
    budget: Number | None = None,
    baseline: int | Learner = 0,
    members: Sequence[Learner] = (),
    key: Array | None = None,
    strict: bool = False,
) -> Learner:
    """The default algorithm. It needs no horizon.

    On every prefix its expected cost is at most the baseline's plus `budget`, by default 5·(D + 1). On every
    interval I its regret to the best option is O(√((D+1)·|I|·L) + (D+1)·L), with L logarithmic in N, T and
    1/budget. `members` are your own learners: it follows them when they do well. `key` is needed only to sample
    a baseline or member that plays distributions. If `strict`, it keeps the budget on every run, and gives up the
    bound on intervals.

    >>> from bob_jax import run
    >>> losses = np.tile([0.9, 0.1], (1000, 1))
    >>> run(bob(1.0), losses, 1.0).total.item() < 110
    True
    """
    policies = _blind_policies(switch_cost, [baseline, *as_members(members)], key)
    return compose_bob(Game(switch_cost), budget, policies, trackers(switch_cost), strict)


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

    A baseline that is a learner may move too fast for that theorem, so it gets Theorem 3.3, which needs `key`.
    """
    (base,) = _blind_policies(switch_cost, [baseline], key)
    if isinstance(base, Constant):
        plan = schedule(horizon)
        return _share_ladder(base, num_options, switch_cost, plan.usable(), plan.leak)
    return paper_over(Game(switch_cost), num_options, horizon, base, key)


def paper_over(game: Game, num_options: int, horizon: int, base: Policy, key: Array | None) -> Learner:
    """Corollary 2.4 for any game: `base`, and one random path of `paper_adaptive` at the game's diameter."""
    if key is None:
        raise InputError("the paper's algorithm over a baseline that moves is randomized: pass key=")
    (adaptive,) = as_policies(game, [paper_adaptive(num_options, game.diameter, horizon)], jax.random.fold_in(key, 1))
    return compose_paper(game, horizon, base, adaptive)
