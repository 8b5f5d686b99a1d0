"""`bob`, composed once for every problem but blends. docs/guarantees.md describes it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bob_jax.combiners.compose import Follow
from bob_jax.combiners.guard import Guard, Guarded
from bob_jax.combiners.members import Draw, mix
from bob_jax.combiners.presence import EveryOption, while_present
from bob_jax.combiners.stakes import Stakes
from bob_jax.core.learner import Learner, Number
from bob_jax.core.numerics import as_float
from bob_jax.core.problem import Problem
from bob_jax.core.team import Team, TeamWithBaseline
from bob_jax.core.validate import check_amount, check_tolerance

GUARD_SHARE = 0.75
"""The guard's part of the budget; the stakes get the rest."""

LARGEST_BUDGET = 1e15
"""The largest budget that is used. No run can spend more, and float32 could not hold much larger stakes."""


def default_budget(diameter: Number, max_loss: Number = 1) -> Number:
    """Five times the most expensive round."""
    return 5 * (diameter + max_loss)


def usable_budget(budget: Number) -> Number:
    """`budget`, checked and cut to `LARGEST_BUDGET`."""
    check_amount("budget", budget)
    return (
        jnp.minimum(as_float(budget), LARGEST_BUDGET)
        if isinstance(budget, Array)
        else min(float(budget), LARGEST_BUDGET)
    )


def member_stakes(
    diameter: Number, budget: Number, *, favoured: int = 0, max_cost: Number = 1.0, present: Number | None = None
) -> Stakes:
    """Build the `Stakes` inside `bob`, which gets the part of `budget` that the guard does not.

    `diameter` is its switching cost, and the keyword arguments are as for `Stakes`.
    """
    return Stakes(diameter, (1 - GUARD_SHARE) * budget, max_cost=max_cost, favoured=favoured, present=present)


class BobMembers(NamedTuple):
    """The members, and the ways of choosing among them, that a particular problem supplies to `compose_bob`."""

    heuristics: tuple[Learner, ...] = ()  # quick, and with no guarantee
    leader: Any = None  # the policy that picks among those, from their costs
    no_regret: tuple[Learner, ...] = ()  # members that have low regret to some fixed choices
    every_fixed_position: bool = False  # whether each is a member too
    no_regret_in_use: Number | None = None  # how many of the first `no_regret` members count, if not all
    draw: Draw | None = None
    advice: Learner | None = None  # in the place of `heuristics` and `leader`


class BudgetTerms(NamedTuple):
    """What `bob` promises against its baseline. The fields are those of `Guard`."""

    budget: Number | None  # None for the default
    tolerance: Number = 0.0
    offset: Number = 0.0


def compose_bob(
    problem: Problem,
    terms: BudgetTerms,
    baseline: Learner,
    own: Sequence[Learner],
    members: BobMembers,
    *,
    strict: bool,
    absences: bool = False,
    names: tuple[str, ...] = (),
) -> Learner:
    """Assemble `bob` from a baseline, the user's own members and the members that the problem supplies.

    A leader picks among the user's members and the heuristics, and its choice is the *advice*. A guard follows the
    advice as far as the budget against the baseline allows. `Stakes` then combines the guard, the unguarded advice, the
    user's members and the no-regret members.

    Args:
        problem: What the members play.
        terms: The promise against the baseline.
        baseline: The learner that the user trusts.
        own: The user's own members.
        members: The members that the problem brings.
        strict: Leave out the stakes, and give the guard all of the budget.
        absences: Options come and go.
        names: The names of the user's own members, if they have any.
    """
    budget = usable_budget(default_budget(problem.diameter) if terms.budget is None else terms.budget)
    check_tolerance(terms.tolerance)
    if absences:
        (baseline,) = while_present([baseline])
        own = while_present(own)
        members = members._replace(
            heuristics=while_present(members.heuristics),
            no_regret=while_present([EveryOption()]),
            every_fixed_position=False,
        )
    advice = members.advice or Follow(members.leader, Team(problem, (*own, *members.heuristics), names))
    guard = Guard(budget if strict else GUARD_SHARE * budget, terms.tolerance, terms.offset)
    guarded = Guarded(guard, TeamWithBaseline(problem, (baseline, advice)), with_advice=not strict)
    if strict:
        return guarded
    stakes = member_stakes(
        problem.diameter,
        budget,
        favoured=2 + len(own),  # the guard, the advice and the user's own
        max_cost=problem._max_cost,
        present=members.no_regret_in_use,
    )
    team = Team(problem, (guarded, *own, *members.no_regret), names=("guard", *names))
    return mix(stakes, team, members.draw, with_options=members.every_fixed_position)
