"""`bob` and the paper's algorithms for metrical task systems. `switch_cost` is a number or a matrix [N, N]."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from bob_jax.combiners.bob import BobMembers, BudgetTerms, compose_bob
from bob_jax.combiners.gate import ScalarFunction
from bob_jax.combiners.ladder import PaperGates
from bob_jax.combiners.members import as_learners
from bob_jax.combiners.tracker import leader
from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Number
from bob_jax.core.metric import CheckedMetric, as_metric
from bob_jax.core.numerics import as_float
from bob_jax.core.validate import as_members, check_amount, is_traced, member_names
from bob_jax.experts import algorithms as experts
from bob_jax.experts import ladders
from bob_jax.experts.planner import with_planners
from bob_jax.mts.work_function import WorkFunction

FAR = 1e6
"""A work scale at which the work function never moves, and so is a plain discounted total."""

SCALINGS = np.array([[scale, scale, math.inf, experts.TIE_BREAK] for scale in (0.25, 0.5, 1)])


def heuristics(switch_cost: Number) -> WorkFunction:
    """Build the heuristics among which `bob`'s leader picks, as one batch of `WorkFunction` policies.

    Three are the work function with scaled distances. The others are the trackers of `experts.bob`, adapted to use the
    metric and to see each loss before they move.
    """
    move_scale, work_scale, memory, anchor = as_float(np.concatenate([SCALINGS, experts.TRACKERS])).T
    return WorkFunction(switch_cost, move_scale, work_scale.clip(max=FAR), memory, anchor)


def _checked_game(switch_cost: Number | CheckedMetric) -> Game:
    """The game with this `switch_cost`, which must be one cost for all moves or a matrix that is a metric."""
    if isinstance(switch_cost, CheckedMetric):
        return Game(switch_cost.distances)  # type: ignore[arg-type]
    check_amount("switch_cost", switch_cost)
    if np.ndim(switch_cost) and not is_traced(switch_cost):
        as_metric(switch_cost)
    return Game(switch_cost)


def _given(
    game: Game, baseline: int | Learner | None, key: Array | None, members: Any = (), *, paths: bool = False
) -> tuple[Learner, ...]:
    """The baseline and the user's own members, as learners."""
    given = [WorkFunction(game.switch_cost) if baseline is None else baseline, *as_members(members)]
    return as_learners(game, given, key, paths=paths)


def bob(
    switch_cost: Number,
    *,
    budget: Number | None = None,
    baseline: int | Learner | None = None,
    members: Sequence[Learner] | Mapping[str, Learner] = (),
    key: Array | None = None,
    strict: bool = False,
    tolerance: Number = 0.0,
    offset: Number = 0.0,
    absences: bool = False,
    predictions: bool = False,
) -> Learner:
    """The default algorithm for task systems, in which each round's losses are seen before the move.

    It has the guarantees of `experts.bob`, with D the largest distance: at every time its expected cost so far is at
    most the baseline's plus `budget`, and it has low regret to the best option of every interval.

    Args:
        switch_cost: One cost for all moves, or a metric [N, N], for losses in [0, 1].
        budget: How far it may fall behind the baseline, in the same units; by default 5·(D + 1).
        baseline: An option, or a learner; by default `WorkFunction`.
        members: Your own learners, which it follows when they do well. A dict gives them names.
        key: Needed to draw one path of a baseline or member that plays distributions, under a matrix or if `strict`.
        strict: Pick one option in each round and keep the budget on every run, but give up the bound on intervals.
        tolerance: Each round the budget grows by this share of the absolute value of what the baseline paid.
        offset: If you shifted your losses into [0, 1], what to add to undo that. Only `tolerance` uses it.
        absences: Options come and go. Run it with `context={"present": mask}`, as for `experts.bob`.
        predictions: Add planners. Run it with `context={"predictions": windows}`, as for `experts.bob`. The
            gradient in the predictions is 0; `experts.SoftPlanner` has one.

    Returns:
        A learner, for `bob_jax.run` with the same switching cost.

    Example:
        >>> from bob_jax import run
        >>> losses = np.repeat([[0.0, 1], [1, 0]], 50, axis=0)  # either option pays 50, and one switch pays 2
        >>> round(run(bob(2.0, strict=True), losses, 2.0).total.item())
        3
    """
    game = _checked_game(switch_cost)
    base, *own = _given(game, baseline, key, members, paths=strict)
    brought = BobMembers((heuristics(game.switch_cost),), leader(game.diameter), every_fixed_position=True)
    if predictions:
        brought = with_planners(game, brought, base, sees_loss=True)
    terms = BudgetTerms(budget, tolerance, offset)
    return compose_bob(game, terms, base, own, brought, strict=strict, absences=absences, names=member_names(members))


def paper_adaptive(num_options: int, switch_cost: Number, horizon: int) -> Learner:
    """`experts.paper_adaptive` for the largest distance: low regret on every interval, and no competitive ratio.

    It chooses before it sees the round's loss, although a task system would allow it to look first.

    The source is Daniely and Mansour (2019), Corollary 2.3.

    Args:
        num_options: The number of options, N.
        switch_cost: One cost for all moves, or a metric [N, N], for losses in [0, 1].
        horizon: T, the number of rounds.

    Returns:
        A learner, for `bob_jax.run`.

    Example:
        >>> from bob_jax import run
        >>> losses = np.tile([0.9, 0.1], (1000, 1))  # the better option pays 100
        >>> round(run(paper_adaptive(2, 1.0, 1000), losses, 1.0).total.item())
        114
    """
    return ladders.paper_adaptive(num_options, Game(switch_cost).diameter, horizon)


def paper(
    num_options: int,
    switch_cost: Number,
    horizon: int,
    *,
    key: Array,
    baseline: int | Learner | None = None,
    shape: ScalarFunction | None = None,
    clock: ScalarFunction | None = None,
    leak: Number | None = None,
) -> Learner:
    """The paper's algorithm for task systems: the baseline's competitive ratio, and low regret on every interval.

    The source is Daniely and Mansour (2019), Corollary 2.4.

    Args:
        num_options: The number of options, N.
        switch_cost: One cost for all moves, or a metric [N, N], for losses in [0, 1].
        horizon: T, the number of rounds.
        key: Under a matrix of distances, it draws one path of each member that plays distributions.
        baseline: An option, or a learner; by default `WorkFunction`.
        shape: The gates' shape, as for `combiners.Gate`. The paper's bounds assume no `shape`, `clock` or `leak`.
        clock: The gates' clock, as for `combiners.Gate`.
        leak: Z, at most 1/e. By default it is 1/(2T·log₂T), with T rounded up to a power of two.

    Returns:
        A learner, for `bob_jax.run`.

    Example:
        >>> import jax
        >>> from bob_jax import run
        >>> losses = np.tile([0.9, 0.1], (100, 1))  # the better option pays 10
        >>> round(run(paper(2, 1.0, 100, key=jax.random.key(0)), losses, 1.0).total.item())
        10
    """
    game = _checked_game(switch_cost)
    (base,) = _given(game, baseline, key)
    return ladders.paper_over(game, num_options, horizon, base, key, PaperGates(shape, clock, leak))


def paper_tuned(
    num_options: int,
    switch_cost: Number,
    horizon: int,
    *,
    key: Array | None = None,
    budget: Number | None = None,
    baseline: int | Learner | None = None,
) -> Learner:
    """`paper` with the gates of `experts.paper_tuned`: within a budget of the baseline, with low regret on intervals.

    Args:
        num_options: The number of options, N.
        switch_cost: One cost for all moves, or a metric [N, N], for losses in [0, 1].
        horizon: T, the number of rounds.
        key: Needed only under a matrix of distances, to draw one path of each member that plays distributions.
        budget: How far it may fall behind the baseline; by default 5·(D + 1), where D is the largest distance.
        baseline: An option, or a learner; by default `WorkFunction`.

    Returns:
        A learner, for `bob_jax.run`.

    Example:
        >>> from bob_jax import run
        >>> losses = np.tile([0.9, 0.1], (100, 1))  # the better option pays 10
        >>> run(paper_tuned(2, 1.0, 100), losses, 1.0).total.item() < 20
        True
    """
    game = _checked_game(switch_cost)
    (base,) = _given(game, baseline, key)
    return ladders.tuned_over(game, num_options, horizon, base, key, budget)
