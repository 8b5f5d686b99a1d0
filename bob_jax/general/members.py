"""Converts the baseline, the members and the fixed positions that a user gives into learners for a `Problem`."""

from typing import Any

from jax import Array

from bob_jax.combiners.bob import default_budget
from bob_jax.combiners.members import Draw, count_members
from bob_jax.core.arguments import refuse_class
from bob_jax.core.coupling import Sampled
from bob_jax.core.labels import ALL_FIXED, MOST_FIXED_CHOICES, NamedChoice, named
from bob_jax.core.learner import Constant, Learner, Number
from bob_jax.core.positions import Position, count_rows
from bob_jax.core.problem import Problem
from bob_jax.core.readings import Place
from bob_jax.core.validate import check_number, is_key
from bob_jax.errors import InputError


class FixedPositions(Constant):
    """A learner that counts as K members, one for each fixed position.

    It must come last in its team, because only the last members can share one label in `inside` when there are many.
    """

    def _as_members(self, name: str | None, count: int, place: Place) -> list[NamedChoice]:
        return named([ALL_FIXED] if count > MOST_FIXED_CHOICES else [f"fixed {index}" for index in range(count)])


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem) or problem._is_numbered:
        raise InputError(
            f"expected an instance of your own subclass of Problem, not {problem!r}; each built-in problem has its own "
            "algorithms, such as experts.bob"
        )


def as_budget(problem: Problem, given: Number | None) -> Number:
    """The budget that the user has given, checked; or else the default."""
    if given is None:
        return default_budget(problem.diameter, problem.max_loss)
    check_number("budget", given)
    return given


def as_one_member(problem: Problem, given: Any, role: str) -> Learner:
    """`given` if it is a learner, and else the learner that stays on that position."""
    refuse_class(f"the {role}", given)
    learner = given if isinstance(given, Learner) else Constant(given)
    if (count := count_members(problem, [learner])) != 1:
        raise InputError(f"the {role} must choose one position, not {count}")
    return learner


def as_baseline(problem: Problem, given: Any) -> Learner:
    return as_one_member(problem, problem._start_as_arrays if given is None else given, role="baseline")


def fixed_members(problem: Problem, fixed: Position | None) -> tuple[Learner, ...]:
    """Return a tuple of one learner that stands for all the `fixed` positions, or an empty tuple if there are none.

    By default the positions are the problem's `all_positions`.
    """
    positions = problem.all_positions() if fixed is None else fixed
    if positions is None:
        return ()
    positions = problem._as_choices(positions, who="fixed")
    return (FixedPositions(positions),) if count_rows(positions) else ()


def draw_for(problem: Problem, key: Array | None) -> Draw | None:
    """How the weights over the members are played: by their average if the problem has one, and else by a draw."""
    if problem._averages:
        return None
    if not is_key(key):
        raise InputError("it draws the member that it follows, so pass key=, such as jax.random.key(0)")
    return lambda combiner: Sampled(combiner, key)  # type: ignore[arg-type]
