"""Learners that show a team's costs to a combiner and play what the combiner chooses. They work for any problem."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from bob_jax.core.algorithm import asking_for_context, only_passes_on
from bob_jax.core.coupling import total_variation
from bob_jax.core.faults import Breach, Cause
from bob_jax.core.game import Game, spread
from bob_jax.core.labels import with_fixed_choices
from bob_jax.core.learner import Budget, Learner, Play, Policy, State
from bob_jax.core.module import static
from bob_jax.core.positions import Position, joined, row_at, stacked
from bob_jax.core.problem import Problem, View
from bob_jax.core.readings import Kind, Moment, Place, Reading
from bob_jax.core.team import Combination, Team, TeamState
from bob_jax.errors import InputError


class Follower(Combination, Policy, trusted=True):
    """Follows one member of its team at a time. If the members play distributions, `choose` gives one too."""

    @property
    def _picks(self) -> bool:
        return self.team._picks

    def _first_position(self, team: TeamState) -> Position:
        return self.team.game._start_as_arrays if self._picks else team.played[0]

    def decide(self, state: State, num_options: int) -> Array:
        return Policy.decide(self, state, num_options) if self._picks else self.choose(state)

    def play(self, state: State, num_options: int) -> Play:
        return Policy.play(self, state, num_options) if self._picks else Learner.play(self, state, num_options)


class Combined(Combination, trusted=True):
    """A combination whose field `combiner` is a learner over its members, with their costs as its losses."""

    if TYPE_CHECKING:

        @property
        def combiner(self) -> Any: ...

    @property
    def _bob(self) -> Any:
        first = self.team.members[0] if self.team.members else None
        return first._bob if isinstance(first, Learner) and first._is_guard_of_bob else None

    def proved_budget(self, rounds: int) -> Budget | None:
        combiner = self._weigher or self.combiner
        outer = None if combiner._budget_needs_unit_losses else combiner.proved_budget(rounds)
        if outer is None or not self.team.members:
            return None
        if isinstance(outer.baseline, int) and outer.baseline != 0:
            raise InputError(f"the budget of the combiner {type(combiner).__name__} must be against its member 0")
        first = self.team.members[0]
        if not first._is_guard_of_bob:
            return outer._replace(baseline=first)
        of_guard = first.proved_budget(rounds)
        return of_guard._replace(amount=of_guard.amount + outer.amount)

    @property
    def _weigher(self) -> Learner | None:
        """The learner that sets the weights on the members before it has seen the round's costs, or None.

        This combination either plays those weights or draws one member from them.
        """
        raise NotImplementedError

    def _member_labels(self, state: Any, place: Place) -> tuple[str, ...]:
        labels, _ = self.team._labels(state.team, place)
        num_fixed = self._count_members(state.team) - state.team.size
        return with_fixed_choices(labels, self.team.game._fixed_names(num_fixed, place.options))

    def _weight_reading(self, state: Any, place: Place) -> Reading:
        weights = self.combiner._weights_behind_choice(state.combiner, self._count_members(state.team))
        return Reading.of_weights(weights, self._member_labels(state, place), place)

    def _readings_of_combiner(self, moment: Moment, place: Place) -> Iterator[Reading]:
        if not (self.combiner._drawn_from or self.combiner)._has_team:
            yield from self.combiner._readings_for_inside(moment.of(lambda state: state.combiner), place)

    def _readings_of_members(self, moment: Moment, place: Place) -> Iterator[Reading]:
        _, labels = self.team._labels(moment.before.team, place)
        for index, (member, label) in enumerate(zip(self.team.members, labels, strict=True)):
            yield from self._readings_of_member(
                index, moment, place if member._is_guard_of_bob else place.inside(label)
            )


class FollowState(NamedTuple):
    team: TeamState
    combiner: State
    played: Position  # ours; None where the member's position says it all
    follower: State  # its notes, in a lazy problem


class Follow(Combined, Follower, trusted=True):
    """Plays the one member of a team that a policy picks from the members' costs.

    In paging and k-server it follows *lazily*: it makes only the one move toward that member that a request forces.

    Args:
        combiner: A policy whose options are the members, such as `leader(D)`.
        team: The members, and their problem.
        picks_first: If true, the combiner picks a member before it sees the round's costs. This matters only if the
            team sees each observation first, since the combiner then picks after seeing them by default.
        with_options: In k-server, add each fixed placement as a further member.

    Example:
        >>> from bob_jax import Constant, combiners, run
        >>> team = Team(combiners.Game(0.75), (Constant(0), Constant(1)))
        >>> run(Follow(combiners.leader(0.75), team), [[1, 0]] * 4, 0.75).records.tolist()
        [1.0, 1.0, 0.75, 0.0]
    """

    combiner: Policy
    team: Team
    picks_first: bool = static(False)
    with_options: bool = static(False)

    def init(self, num_options: int) -> FollowState:
        problem = self.team.game
        team = self.team.init(num_options)
        if self.with_options and isinstance(problem, Game):
            raise InputError("to add every option as a member, use Mixture with with_options=True")
        return FollowState(
            team,
            combiner=self.combiner.init(self._count_members(team)),
            played=self._first_position(team) if problem._lazy or self.picks_first else None,
            follower=problem._first_notes(team.size, guarded=False),
        )

    @only_passes_on
    def read_context(self, state: FollowState, context: Any) -> FollowState:
        team = self.team.read_context(state.team, context)
        return state._replace(team=team, combiner=self.combiner.read_context(state.combiner, context))

    def update(self, state: FollowState, loss: Array) -> FollowState:
        team, costs = self._play_members(state.team, loss)
        combiner = self.combiner.update(state.combiner, costs)
        if state.played is None:
            return state._replace(team=team, combiner=combiner)
        problem = self.team.game
        view = View(loss, ours=state.played, before=state.team.played, after=team.played)
        member = self.combiner.choose(state.combiner if self.picks_first else combiner)
        notes = problem._note_members(state.follower, view)
        notes, choice = problem._step_toward(notes, view, member)
        played = problem._pay(view.ours, loss, choice).position
        return FollowState(team, combiner, played, follower=problem._note_choice(notes, view, choice))

    def choose(self, state: FollowState) -> Array:
        if self.lookahead and state.played is not None:
            return self.team.game._choice(state.played)
        return row_at(self.team.positions(state.team), self.combiner.choose(state.combiner))

    @property
    def _weigher(self) -> Learner | None:
        return self.combiner._drawn_from if self.picks_first else None

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        state = moment.after if self.lookahead and not self.picks_first else moment.before
        is_drawn = self.combiner._drawn_from is not None
        if is_drawn:
            yield self._weight_reading(state, place)
        yield from self._readings_of_combiner(moment, place)
        labels = self._member_labels(state, place)
        followed = jnp.minimum(self.combiner.choose(state.combiner), len(labels) - 1)
        yield Reading(followed, place.scope, Kind.DRAWN if is_drawn else Kind.LEADER, labels)
        yield from self._readings_of_members(moment, place)


class MixtureState(NamedTuple):
    team: TeamState
    combiner: State
    weights: Array  # [M], fixed before the round's loss is seen


class Mixture(Combined, trusted=True):
    """Plays all the members of a team at once, with the weights that a learner gives from their costs.

    A cache or a server cannot be split, so in paging and k-server use `Follow(Sampled(combiner, key), team,
    picks_first=True)`. The same goes for a `Problem` of your own, unless it has the method `average`.

    Args:
        combiner: A learner whose options are the members, such as `Stakes`.
        team: The members, and their `Game`.
        with_options: Standing still on each option is a further member, after those of the team.

    Example:
        >>> from bob_jax import Constant, combiners, experts, run
        >>> team = Team(combiners.Game(1.0), (Constant(0), Constant(2)))
        >>> run(Mixture(experts.Hedge(1.0), team), [[1, 1, 0]], 1.0, record="decision").records.tolist()
        [[0.5, 0.0, 0.5]]
    """

    combiner: Learner
    team: Team
    with_options: bool = static(False)

    @property
    def _picks(self) -> bool:
        return isinstance(self.team.game, Problem) and self.team.game._averages

    @property
    def _bob(self) -> Any:
        return self.team.members[0]._bob if self.team.members else None

    @property
    def _weigher(self) -> Learner:
        return self.combiner

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        yield self._weight_reading(moment.before, place)
        yield from self._readings_of_combiner(moment, place)
        yield from self._readings_of_members(moment, place)

    def init(self, num_options: int) -> MixtureState:
        if self.team.game._lazy:
            raise InputError("caches and servers cannot be mixed: follow one path of the combiner, with Follow")
        team = self.team.init(num_options)
        num_members = self._count_members(team)
        combiner = self.combiner.init(num_members)
        return MixtureState(team, combiner, weights=self.combiner._decide_in_full_precision(combiner, num_members))

    @only_passes_on
    def read_context(self, state: MixtureState, context: Any) -> MixtureState:
        state = state._replace(team=self.team.read_context(state.team, context))
        if not asking_for_context(self.combiner):
            return state
        combiner = self.combiner.read_context(state.combiner, context)
        return state._replace(
            combiner=combiner, weights=self.combiner._decide_in_full_precision(combiner, state.weights.size)
        )

    def update(self, state: MixtureState, loss: Array) -> MixtureState:
        team, costs = self._play_members(state.team, loss)
        chex.assert_equal_shape([costs, state.weights])
        combiner = self.combiner.update(state.combiner, costs)
        # With lookahead the decision that comes next is for this same round, whose costs the weights must not know.
        weights = self.combiner._decide_in_full_precision(state.combiner if self.lookahead else combiner, costs.size)
        if self._picks:
            breach = self._breach_of_convexity(state, MixtureState(team, combiner, weights), loss)
            team = team._replace(fault=team.fault.also(breach))  # type: ignore[union-attr]
        return MixtureState(team, combiner, weights)

    def _breach_of_convexity(self, before: MixtureState, after: MixtureState, request: Any) -> Breach:
        """Whether the average has paid more, for this round and for its change of weights, than the proof allows."""
        problem = self.team.game
        average = problem._average_as_position
        played, reweighted = (after, before) if self.lookahead else (before, after)
        old, new = (
            joined([each.team.played, stacked([average(played.weights, each.team.played)])]) for each in (before, after)
        )
        paid = jax.vmap(problem._pay, in_axes=(0, None, 0))(old, request, new)
        costs = paid.loss + paid.move
        ends = (average(each.weights, reweighted.team.played) for each in (before, after))
        change = problem._distance_as_number(*ends) - problem.diameter * total_variation(before.weights, after.weights)
        above = (played.weights * (costs[-1] - costs[:-1])).sum() + change
        return Breach.first_of((Cause.AVERAGE, above <= problem._leeway(paid.loss), above))

    def choose(self, state: MixtureState) -> Position:
        """On a `Problem` that has the method `average`, say which position a state plays.

        Args:
            state: The present state.

        Returns:
            The weighted mean of the members' positions.
        """
        return self.team.game._average_as_position(state.weights, self.team.positions(state.team))

    def play(self, state: MixtureState, num_options: int) -> Play:
        if not self.team._picks:
            return super().play(state, num_options)
        options = jnp.arange(num_options if self.with_options else 0, dtype=jnp.int32)
        return Play(state.weights, jnp.concatenate([self.team.positions(state.team), options]))

    def decide(self, state: MixtureState, num_options: int) -> Array:
        positions = self.team.positions(state.team)
        on_members = state.weights[: len(positions)]
        on_options = state.weights[len(positions) :]
        if self.team._picks:
            decision = spread(Play(on_members, positions), num_options)
        else:
            decision = (on_members[:, None] * positions).sum(0)
        return decision + on_options if self.with_options else decision
