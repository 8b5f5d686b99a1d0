"""`bob` for experts. Losses lie in [0, 1], and costs are in the same units."""

import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla.programs import jit_once
from bob_jax.combiners.bob import BobMembers, BudgetTerms, compose_bob
from bob_jax.combiners.members import as_learners
from bob_jax.combiners.tracker import Tracker, leader
from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Number
from bob_jax.core.numerics import as_float
from bob_jax.core.validate import as_members, check_amount, member_names
from bob_jax.errors import InputError
from bob_jax.experts.planner import with_planners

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
    """Build the trackers among which `bob`'s leader picks, one for each row of `TRACKERS`."""
    threshold, cap, memory, anchor = TRACKERS.T
    capped = np.isfinite(cap)
    caps = jnp.where(capped, as_float(np.where(capped, cap, 0)) * as_float(switch_cost), math.inf)
    return Tracker(as_float(threshold) * as_float(switch_cost), caps, as_float(memory), as_float(anchor))


def follow_the_leader() -> Tracker:
    """Plays the option with the least total loss, and stays put on a tie.

    It ignores the switching cost, and has no guarantee. Its choices have the gradient 0; `Hedge` is its smooth form.

    Returns:
        A policy, which starts on option 0.

    Example:
        >>> from bob_jax import run
        >>> run(follow_the_leader(), [[1, 0], [1, 0], [1, 0]], 0.5).records.tolist()
        [1.0, 0.5, 0.0]
    """
    return Tracker(threshold=0.0)


def choosing_first(
    switch_cost: Number, given: Sequence[int | Learner], key: Array | None = None, *, paths: bool = False
) -> tuple[Learner, ...]:
    """Turn the `given` options and learners into learners, and refuse any that sees a loss before it moves."""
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
    members: Sequence[Learner] | Mapping[str, Learner] = (),
    key: Array | None = None,
    strict: bool = False,
    tolerance: Number = 0.0,
    offset: Number = 0.0,
    absences: bool = False,
    predictions: bool = False,
) -> Learner:
    """The default algorithm: within a budget of a baseline, and with low regret on every interval.

    At every time its expected cost so far is at most the baseline's plus `budget`, by default 5·(D + 1). On any n
    consecutive rounds it pays at most O(√((D+1)·n·L) + (D+1)·L) more than the best option of those rounds, with L
    logarithmic in N, T and 1/budget. It needs no horizon.

    Args:
        switch_cost: D, for losses in [0, 1].
        budget: How far it may fall behind the baseline, in the same units.
        baseline: An option, or a learner.
        members: Your own learners, which it follows when they do well. Those that play distributions are mixed
            exactly, so its cost has a gradient in their parameters. A dict gives them names, for `bob_jax.inside`.
        key: Needed only if `strict`, to draw one path of a baseline or member that plays distributions.
        strict: Pick one option in each round and keep the budget on every run, but give up the bound on intervals.
        tolerance: Each round the budget grows by this share of the absolute value of what the baseline paid.
        offset: If you shifted your losses into [0, 1], what to add to undo that. Only `tolerance` uses it.
        absences: Options come and go. Run it with `context={"present": mask}`, where `mask` [T, N] says which can be
            held in each round.
        predictions: Add planners. Run it with `context={"predictions": windows}`, where `windows` [T, H, N] holds,
            for each round, the predicted losses of that round and the next H − 1. These planners pick one option,
            so the gradient in the predictions is 0; for one that is not, put a `SoftPlanner` among the `members`.

    Returns:
        A learner, for `bob_jax.run` with the same switching cost.

    Example:
        >>> from bob_jax import run
        >>> losses = np.tile([0.9, 0.1], (1000, 1))  # the baseline pays 900
        >>> run(bob(1.0), losses, 1.0).total.item() < 110
        True
    """
    game = Game(switch_cost)
    base, *own = choosing_first(switch_cost, [baseline, *as_members(members)], key, paths=strict)
    heuristics = (jit_once(trackers)(switch_cost),)
    brought = BobMembers(heuristics, leader(switch_cost), every_fixed_position=True)
    if predictions:
        brought = with_planners(game, brought, base, sees_loss=False)
    terms = BudgetTerms(budget, tolerance, offset)
    return compose_bob(game, terms, base, own, brought, strict=strict, absences=absences, names=member_names(members))
