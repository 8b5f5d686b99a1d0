"""`paper` and `paper_tuned` for any `Problem`: Daniely and Mansour (2019), Theorem 3.3."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from bob_jax.combiners.bob import usable_budget
from bob_jax.combiners.ladder import MemberLadder, PaperGates
from bob_jax.combiners.members import Draw, count_members, mix
from bob_jax.combiners.paper import compose_paper
from bob_jax.combiners.tuned import distinct_timescales, tuned_over_members
from bob_jax.core.learner import Learner, Number
from bob_jax.core.problem import Problem
from bob_jax.core.sizes import built_for
from bob_jax.core.team import Team
from bob_jax.core.validate import as_members, is_key, member_names
from bob_jax.errors import InputError
from bob_jax.experts.ladders import paper_adaptive, tuned_adaptive
from bob_jax.general.members import as_baseline, as_budget, as_one_member, check_problem, draw_for, fixed_members

Members = Sequence[Learner] | Mapping[str, Learner]
Levels = Callable[[int], Learner]


def _numbered_draw(problem: Problem, key: Array | None, number: int) -> Draw | None:
    """`draw_for`, with a key of its own for each `number`."""
    return draw_for(problem, jax.random.fold_in(key, number) if is_key(key) else key)  # type: ignore[arg-type]


def _composed(
    problem: Problem,
    horizon: int,
    ladder: MemberLadder,
    timescales: np.ndarray,
    adaptive: Callable[[int, Number, int], Any],
    *,
    baseline: Any,
    members: Members,
    fixed: Any,
    levels: Levels | None,
    key: Array | None,
) -> Learner:
    """`ladder` over the baseline and the levels. The keywords are those of `paper`.

    If `levels` is given, it makes a learner for each of the `timescales`. Otherwise all levels share one learner, which
    has low regret to each member. `adaptive(N, D, T)` makes that learner for N experts. It sees the members' costs
    divided by the largest cost of a round.
    """
    if levels is not None:
        if not callable(levels) or members or fixed is not None:
            raise InputError("levels must be a function from a timescale to a policy, and replaces members= and fixed=")
        above = [as_one_member(problem, levels(int(timescale)), role="level") for timescale in timescales]
    else:
        experts = (*as_members(members), *fixed_members(problem, fixed))
        if not experts:
            raise InputError("it has nothing to follow but the baseline: give it members=, fixed= or levels=")
        scale = problem._max_cost
        over_costs = MemberLadder(adaptive(count_members(problem, experts), problem.diameter / scale, horizon), scale)
        team = Team(problem, experts, member_names(members))
        above = [mix(over_costs, team, _numbered_draw(problem, key, number=1))]
    base = as_baseline(problem, baseline)
    learner = compose_paper(problem, ladder, base, above, _numbered_draw(problem, key, number=0))
    return built_for(learner, horizon=horizon)


def paper(
    problem: Problem,
    horizon: int,
    *,
    baseline: Any = None,
    members: Members = (),
    fixed: Any = None,
    levels: Levels | None = None,
    key: Array | None = None,
) -> Learner:
    """The paper's algorithm for a problem of your own. It is Daniely and Mansour (2019), Theorem 3.3.

    With C = `max_loss` + `diameter`, its expected regret to the baseline on any prefix is at most
    `analysis.bounds.member_prefix(horizon, C)`. On an interval of n rounds, its regret to the level with the shortest
    timescale of at least n is O(C·√(n·log T)). Its constants are large, so on short inputs it hardly leaves the
    baseline. Its gradient is as for `bob`.

    Args:
        problem: An instance of your subclass of `Problem`.
        horizon: T, the number of rounds.
        baseline: As for `bob`.
        members: As for `bob`. Every level is `experts.paper_adaptive` over the members and the fixed positions.
        fixed: As for `bob`.
        levels: A replacement for `members` and `fixed`. It is a function from a timescale τ to the policy of that
            level, which should have low regret on intervals of up to τ rounds. The timescales are powers of two.
        key: For its draws. It is not needed if the problem has the method `average`.

    Returns:
        A learner, for `run` with the same problem.

    Example:
        >>> from bob_jax import lists, run
        >>> problem = lists.ListUpdate(3)
        >>> learner = paper(problem, 4, baseline=lists.MoveToFront(), fixed=[[2, 1, 0]], key=jax.random.key(0))
        >>> run(learner, [2, 2, 1, 1], problem).records.tolist()  # So short a run stays with the baseline.
        [3.0, 1.0, 3.0, 1.0]
    """
    check_problem(problem)
    gates = PaperGates()
    ladder = gates.over_members(horizon, problem._max_cost, shared=levels is None)
    return _composed(
        problem,
        horizon,
        ladder,
        gates.timescales(horizon),
        paper_adaptive,
        baseline=baseline,
        members=members,
        fixed=fixed,
        levels=levels,
        key=key,
    )


def paper_tuned(
    problem: Problem,
    horizon: int,
    *,
    baseline: Any = None,
    members: Members = (),
    fixed: Any = None,
    levels: Levels | None = None,
    budget: Number | None = None,
    key: Array | None = None,
) -> Learner:
    """`paper` with the gates of `experts.paper_tuned`: within a budget of the baseline, with low regret on intervals.

    Args:
        problem: An instance of your subclass of `Problem`.
        horizon: T, the number of rounds.
        baseline: As for `bob`.
        members: As for `paper`.
        fixed: As for `bob`.
        levels: As for `paper`.
        budget: How far it may fall behind the baseline in expectation; by default 5·(`max_loss` + `diameter`).
        key: As for `paper`.

    Returns:
        A learner, for `run` with the same problem.

    Example:
        >>> from bob_jax import lists, run
        >>> problem = lists.ListUpdate(3)
        >>> learner = paper_tuned(problem, 1000, fixed=[[2, 1, 0]], key=jax.random.key(0))
        >>> run(learner, [2] * 1000, problem).total.item() < 1500  # The baseline keeps item 2 last, and pays 3,000.
        True
    """
    check_problem(problem)
    budget = usable_budget(as_budget(problem, budget))
    timescales = distinct_timescales(horizon)
    ladder = tuned_over_members(problem, timescales, budget, shared=levels is None)
    return _composed(
        problem,
        horizon,
        ladder,
        timescales,
        tuned_adaptive,
        baseline=baseline,
        members=members,
        fixed=fixed,
        levels=levels,
        key=key,
    )
