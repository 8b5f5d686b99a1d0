"""The guard: follow any advice, yet stay within a budget of the baseline on every prefix of every run.

docs/guarantees.md proves it. `Guard` keeps the account, and `Guarded` takes the steps.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from bob_jax.combiners.compose import Follower
from bob_jax.core.algorithm import only_passes_on
from bob_jax.core.faults import Breach, Cause
from bob_jax.core.labels import NamedChoice, named
from bob_jax.core.learner import Budget, Number, State
from bob_jax.core.module import Module, static
from bob_jax.core.numerics import CompensatedSum, as_float, roundoff
from bob_jax.core.positions import Position, either, row_at, stacked
from bob_jax.core.problem import Excess, View
from bob_jax.core.readings import Kind, Moment, Place, Reading
from bob_jax.core.team import Team, TeamState

BASELINE = 0
ADVICE = 1
"""The two members of a `Guarded`'s team."""


class Guard(Module):
    """The combiner that lets you follow any advice, yet stay within a budget of a baseline on every run.

    It keeps `slack = budget + the baseline's cost − ours − our distance to the baseline` from going below 0. Going to
    the baseline never lowers the slack, by the triangle inequality. So ask `allows` before any other move, go to the
    baseline when it says no, and report each round to `update`. `Guarded` does all that.

    Args:
        budget: The slack at the start.
        tolerance: After each round the budget grows by this share of the absolute value of what the baseline paid.
        offset: Added to what the baseline paid before that value is taken, if the losses were shifted into [0, 1].

    Example:
        >>> guard = Guard(budget=3.0)
        >>> credit = guard.update(guard.init(), excess=jnp.array(1.5))
        >>> [bool(guard.allows(credit, jnp.array(1.0), jnp.array(distance))) for distance in (0.25, 1.0)]
        [True, False]
    """

    budget: Number
    tolerance: Number = 0.0
    offset: Number = 0.0

    def init(self) -> CompensatedSum:
        """Set up a run.

        Returns:
            The *credit*: the budget, plus the baseline's cost so far, less ours. Its `value` is the number.
        """
        return CompensatedSum.of(self.budget)

    def allows(self, credit: CompensatedSum, excess: Array, distance: Array) -> Array:
        """Whether a step away from the baseline is affordable.

        Args:
            credit: From `init` or `update`.
            excess: The most that this round may cost above the baseline's.
            distance: From the baseline, after the step.

        Returns:
            A boolean array, true if the slack would stay at least 0.
        """
        chex.assert_equal_rank([excess, distance])
        return credit.value >= _rounded_up(excess) + _rounded_up(distance)

    def earned(self, paid: Number) -> Array:
        """What the tolerance adds to the budget in one round.

        Args:
            paid: The baseline's cost in that round.

        Returns:
            The amount, rounded down.
        """
        rounding = roundoff() * (jnp.abs(paid) + jnp.abs(self.offset))
        return self.tolerance * jnp.maximum(jnp.abs(paid + self.offset) - rounding, 0)

    def update(self, credit: CompensatedSum, excess: Array, earned: Number = 0.0) -> CompensatedSum:
        """Account for one round.

        Args:
            credit: From `init` or `update`.
            excess: How much more the round cost us than it cost the baseline.
            earned: The result of the method `earned` for this round.

        Returns:
            The credit after the round.
        """
        chex.assert_equal_shape(credit)
        return credit.plus(earned - _rounded_up(excess))


def _rounded_up(amount: Array) -> Array:
    """Add a small margin to `amount`, so that rounding errors cannot break the budget. Integers need no margin."""
    if jnp.issubdtype(amount.dtype, jnp.integer):
        return as_float(amount)
    return amount + roundoff() * jnp.abs(amount)


class GuardedState(NamedTuple):
    team: TeamState
    credit: CompensatedSum  # the slack, plus our distance to the baseline
    played: Position  # ours
    follower: State  # its notes, in a lazy problem


class Guarded(Follower, trusted=True):
    """Follows advice while a `Guard` allows it, and the baseline otherwise. So it keeps the budget on every run.

    On a `Problem` that has the method `average`, it takes a part of a step that it cannot afford in full.

    Args:
        guard: Holds the budget.
        team: Member 0 is the baseline, and member 1 the advice.
        with_advice: If true, this learner counts as two members of an enclosing team: itself, and the unguarded advice.

    Example:
        >>> from bob_jax import Constant, combiners, run
        >>> team = Team(combiners.Game(1.0), (Constant(0), Constant(1)))  # the advice is bad
        >>> run(Guarded(Guard(budget=5.5), team), [[0, 1]] * 100, 1.0).total.item()
        5.0
    """

    guard: Guard
    team: Team
    with_advice: bool = static(False)

    @property
    def baseline(self) -> Any:
        """Member 0 of its team."""
        return self.team.members[BASELINE]

    @property
    def _bob(self) -> Any:
        return self

    @property
    def _is_guard_of_bob(self) -> bool:
        return self.with_advice

    def proved_budget(self, rounds: int) -> Budget:
        return Budget(self.baseline, self.guard.budget, self.guard.tolerance, self.guard.offset)

    def _as_members(self, name: str | None, count: int, place: Place) -> list[NamedChoice]:
        return named([name or "guard", "advice"]) if self.with_advice else super()._as_members(name, count, place)

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        problem = self.team.game
        after = moment.after
        slack = after.credit.value - problem._distance_to_baseline(after.follower, after.played, after.team.played)
        yield Reading(problem._unit * slack, place.scope, Kind.SLACK, labels=())
        yield from self._readings_of_member(ADVICE, moment, place)
        yield from self._readings_of_member(BASELINE, moment, place.inside("baseline"))

    def init(self, num_options: int) -> GuardedState:
        team = self.team.init(num_options)
        notes = self.team.game._first_notes(team.size, guarded=True)
        return GuardedState(team, credit=self.guard.init(), played=self._first_position(team), follower=notes)

    @only_passes_on
    def read_context(self, state: GuardedState, context: Any) -> GuardedState:
        return state._replace(team=self.team.read_context(state.team, context))

    def _affordable_step(self, notes: State, credit: CompensatedSum, view: View) -> tuple[State, Array]:
        """Step toward the advice if the slack covers that step's worst case, and otherwise toward the baseline."""
        problem = self.team.game
        notes, advised = problem._step_toward(notes, view, jnp.int32(ADVICE))
        worst = problem._excess_over_baseline(notes, view, advised)
        affordable = self._allows(credit, worst)
        notes, retreat = problem._step_toward(notes, view, jnp.int32(BASELINE), needed=~affordable)
        if problem._averages:
            retreat = self._part_of_the_step(credit, view, whole=worst)
        return notes, either(affordable, advised, retreat)

    def _allows(self, credit: CompensatedSum, worst: Excess) -> Array:
        return self.guard.allows(credit, excess=worst.loss + worst.move, distance=worst.distance)

    def _part_of_the_step(self, credit: CompensatedSum, view: View, whole: Excess) -> Position:
        """Find a position between the baseline's and the advice's whose worst case uses at most half of the slack.

        The worst-case excess is convex along the segment between the two positions. So it is bounded by interpolating
        linearly between its value at the baseline and `whole`, its value at the advice.
        """
        problem = self.team.game
        baseline = row_at(view.after, BASELINE)
        at_the_baseline = sum(problem._excess_over_baseline(None, view, baseline))
        room = jnp.maximum(credit.value - at_the_baseline, 0)
        rise = sum(whole) - at_the_baseline
        has_room = (room > 0) & (rise > room / 2)
        share = jnp.where(has_room, room / jnp.where(has_room, 2 * rise, 1), 0)
        between = problem._average_as_position(jnp.stack([1 - share, share]), row_at(view.after, slice(ADVICE + 1)))
        is_safe = has_room & self._allows(credit, problem._excess_over_baseline(None, view, between))
        return either(is_safe, between, baseline)

    def update(self, state: GuardedState, loss: Array) -> GuardedState:
        problem = self.team.game
        team, costs = self._play_members(state.team, loss)
        view = View(loss, ours=state.played, before=state.team.played, after=team.played)
        view_when_choosing = view if self.lookahead else view._replace(observation=None)
        notes = problem._note_members(state.follower, view)
        notes, choice = self._affordable_step(notes, state.credit, view_when_choosing)
        excess = problem._excess_over_baseline(notes, view, choice)
        # The loss and the move are charged apart, so that each is rounded up by a share of its own size.
        credit = self.guard.update(state.credit, excess.loss)
        credit = self.guard.update(credit, excess.move, earned=self.guard.earned(costs[BASELINE]))
        paid = problem._pay(view.ours, loss, choice)
        if not problem._is_numbered:  # What such a problem says of itself may be false.
            overspent = excess.distance - credit.value
            holds = overspent <= problem._leeway(paid.loss) + roundoff() * jnp.abs(credit.value)
            team = team._replace(fault=team.fault.also(Breach.first_of((Cause.SLACK, holds, overspent))))  # type: ignore[union-attr]
        return GuardedState(team, credit, paid.position, follower=problem._note_choice(notes, view, choice))

    def choose(self, state: GuardedState) -> Array:
        positions = self.team.positions(state.team)
        if self.lookahead:
            choice = self.team.game._choice(state.played)
        else:
            coming = View(observation=None, ours=state.played, before=state.team.played, after=positions)
            _, choice = self._affordable_step(state.follower, state.credit, coming)
        return stacked([choice, row_at(positions, ADVICE)]) if self.with_advice else choice
