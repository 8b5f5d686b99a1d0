"""`bob`, `paper` and `paper_adaptive` for metrical task systems. `switch_cost` is a number or a matrix [N, N]."""

import math
from collections.abc import Sequence

import numpy as np
from jax import Array

from bob_jax.combiners.recipes import Ingredients, Terms, as_learners, compose_bob
from bob_jax.combiners.tracker import leader
from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Number
from bob_jax.core.metric import as_metric
from bob_jax.core.numerics import real
from bob_jax.core.validate import as_members, check_amount, is_traced
from bob_jax.experts import algorithms as experts
from bob_jax.experts.planner import with_planners
from bob_jax.mts.work_function import WorkFunction

FAR = 1e6
"""A work scale at which the work function never moves, and so is a plain discounted total."""

SCALINGS = np.array([[scale, scale, math.inf, experts.TIE_BREAK] for scale in (0.25, 0.5, 1)])


def heuristics(switch_cost: Number) -> WorkFunction:
    """The work function at three scalings of the distance, and the experts' trackers with the metric and the look."""
    move_scale, work_scale, memory, anchor = real(np.concatenate([SCALINGS, experts.TRACKERS])).T
    return WorkFunction(switch_cost, move_scale, work_scale.clip(max=FAR), memory, anchor)


def _given(
    switch_cost: Number, baseline: int | Learner | None, members: Sequence[Learner], key: Array | None, paths: bool
) -> tuple[Learner, ...]:
    check_amount("switch_cost", switch_cost)
    if np.ndim(switch_cost) and not is_traced(switch_cost):
        as_metric(switch_cost)
    given = [WorkFunction(switch_cost) if baseline is None else baseline, *as_members(members)]
    return as_learners(Game(switch_cost), given, key, paths=paths)


def bob(
    switch_cost: Number,
    *,
    budget: Number | None = None,
    baseline: int | Learner | None = None,
    members: Sequence[Learner] = (),
    key: Array | None = None,
    strict: bool = False,
    tolerance: Number = 0.0,
    offset: Number = 0.0,
    absences: bool = False,
    predictions: bool = False,
) -> Learner:
    """As `experts.bob`, with D the largest distance and the work function algorithm as the default baseline.

    Under a matrix of distances, a baseline or member that plays distributions is sampled, and so needs `key`.
    """
    game, given = Game(switch_cost), _given(switch_cost, baseline, members, key, paths=strict)
    parts = Ingredients(heuristics=(heuristics(switch_cost),), leader=leader(game.diameter), absences=absences)
    parts = with_planners(game, parts, sees_loss=True) if predictions else parts
    return compose_bob(game, Terms(budget, tolerance, offset), given, parts, strict=strict)


def paper_adaptive(num_options: int, switch_cost: Number, horizon: int) -> Learner:
    """Corollary 2.3: the experts algorithm for the largest distance. It does not use the look at the loss."""
    return experts.paper_adaptive(num_options, Game(switch_cost).diameter, horizon)


def paper(
    num_options: int, switch_cost: Number, horizon: int, *, key: Array, baseline: int | Learner | None = None
) -> Learner:
    """Corollary 2.4: the ratio of `baseline` (the work function algorithm), and low regret on every interval."""
    (base,) = _given(switch_cost, baseline, (), key, paths=False)
    return experts.paper_over(Game(switch_cost), num_options, horizon, base, key)
