"""Members that play one problem side by side, and the base of the learners that combine them."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from bob_jax.core.algorithm import needs_checking, only_passes_on
from bob_jax.core.faults import Fault
from bob_jax.core.game import Game
from bob_jax.core.labels import NamedChoice, labels_of
from bob_jax.core.learner import Learner, Number, State
from bob_jax.core.module import Fixed, Module, replaced, static
from bob_jax.core.numerics import as_float
from bob_jax.core.positions import Position, count_rows, joined
from bob_jax.core.problem import Problem
from bob_jax.core.readings import Moment, Place, Reading
from bob_jax.errors import InputError


class TeamState(NamedTuple):
    members: tuple[State, ...]
    played: Position  # [M], where each stood in the last round
    fault: Fault | None  # None if no member needs checking
    options: Fixed  # N; 0 in a problem of the user's own

    @property
    def size(self) -> int:
        """M, the number of members. An algorithm that makes K choices counts K times."""
        return count_rows(self.played)


class Team(Module):
    """Algorithms, its *members*, that play one problem side by side, so that a combiner can compare their costs.

    Give it to `Follow`, `Guarded` or `Mixture`. A choice that does not exist is replaced by one that does and charged
    as such, so no member can mislead a combiner.

    Args:
        game: A `Game` or a `Problem` of your own; or a `paging.Paging` or a `kserver.Space`, and then the members
            are caches or k-server algorithms.
        members: A tuple of algorithms. One whose `choose` gives K choices counts as K members. Under one switching cost
            they may play distributions, and then all positions are distributions [N].
        names: What `bob_jax.inside` calls the first members. The others go by their classes.

    Example:
        >>> from bob_jax import Constant
        >>> team = Team(Game(1.0), (Constant(0), Constant(1)))
        >>> state, losses, moves = team.update(team.init(2), jnp.array([0.25, 0.5]))
        >>> losses.tolist(), moves.tolist()
        ([0.25, 0.5], [0.0, 0.0])
    """

    game: Any
    members: tuple[Any, ...]
    names: tuple[str, ...] = static(())

    @property
    def lookahead(self) -> bool:
        """Whether the team sees each observation before it chooses."""
        if self.game.sees_first is None:
            return any(member.lookahead for member in self.members)
        return self.game.sees_first

    @property
    def _picks(self) -> bool:
        return all(member._picks for member in self.members)

    def _choices_of(self, member: Any, state: State, num_options: int) -> Array:
        """The choices [K] or distributions [K, N] of one algorithm, which stands for K members."""
        if self._picks:
            return self.game._as_choices(member.choose(state), who=type(member).__name__)
        return as_float(member._decide_in_full_precision(state, num_options)).reshape(-1, num_options)

    def _choices(self, team: TeamState, states: Sequence[State]) -> tuple[Array, Array | bool]:
        """Return the choices [M] or distributions [M, N] of the members in `states`, and whether all were valid.

        An invalid choice is replaced by a valid one.
        """
        num_options = team.options.value
        pairs = zip(self.members, states, strict=True)
        rows = [self._choices_of(member, state, num_options) for member, state in pairs]
        choices = joined(rows) if rows else jnp.zeros(0, jnp.int32)
        if team.fault is None:
            return choices, True
        return self.game._repair(choices, num_options)

    def init(self, num_options: Any) -> TeamState:
        """Set up every member.

        Args:
            num_options: The number of options, N; or a `Problem` of your own.

        Returns:
            The state before the first round.
        """
        for member in self.members:
            self.game._check_learner(member)
        if not self._picks and not (isinstance(self.game, Game) and self.game.uniform):
            raise InputError("only under one switching cost may a member play distributions: wrap it in Sampled")
        if self.game._is_numbered and isinstance(num_options, Problem):
            raise InputError(f"this learner was built for another problem than {type(num_options).__name__}")
        states = tuple(member.init(self.game._given_to_init(num_options)) for member in self.members)
        # Distributions are always repaired, since rounding takes their sums away from 1.
        is_checked = not self._picks or not self.game._is_numbered or any(map(needs_checking, self.members))
        fault = self.game._no_fault() if is_checked else None
        team = TeamState(states, played=None, fault=fault, options=Fixed(num_options if self.game._is_numbered else 0))
        choices, _ = self._choices(team, states)
        nowhere = jax.vmap(lambda _: self.game._start_as_arrays)(choices) if self._picks else jnp.zeros_like(choices)
        return team._replace(played=nowhere)

    @only_passes_on
    def read_context(self, state: TeamState, context: Any) -> TeamState:
        """Hand a round's side information to every member.

        Args:
            state: The present state.
            context: That round's row.

        Returns:
            The state that has taken it in.
        """
        pairs = zip(self.members, state.members, strict=True)
        return state._replace(members=tuple(member.read_context(inner, context) for member, inner in pairs))

    def positions(self, state: TeamState) -> Array:
        """The members' choices for the coming round or, with lookahead, for the one just seen.

        Args:
            state: The present state.

        Returns:
            Choices [M] or, if any member plays them, distributions [M, N].
        """
        if self.lookahead:
            return self.game._choice(state.played)
        choices, _ = self._choices(state, state.members)
        return choices

    def update(self, state: TeamState, loss: Any) -> tuple[TeamState, Array, Array]:
        """Let every member play one round.

        Args:
            state: The present state.
            loss: The round's observation: losses [N], a page, a point or a request.

        Returns:
            The next state, each member's loss [M], and the cost [M] of each member's move.
        """
        if self.game._is_numbered:
            chex.assert_shape(loss, () if self.game._lazy else (state.options.value,))
        rounds = [member.advance(inner, loss) for member, inner in zip(self.members, state.members, strict=True)]
        choices, sound = self._choices(state, [acting for _, acting in rounds])
        paid = jax.vmap(self.game._pay, in_axes=(0, None, 0))(state.played, loss, choices)
        if not self.game._is_numbered:
            sound = self.game._breach(paid, loss)
        state = state._replace(
            members=tuple(after for after, _ in rounds),
            played=paid.position,
            fault=None if state.fault is None else state.fault.after(sound),
        )
        return state, paid.loss, paid.move

    def _labels(self, state: TeamState, place: Place) -> tuple[tuple[str, ...], list[str]]:
        """Return the labels that `inside` gives to each choice, and to each learner.

        A learner that makes several choices gets the label of the first.
        """
        choices: list[NamedChoice] = []
        firsts = []
        names = itertools.chain(self.names, itertools.repeat(None))
        for member, own, name in zip(self.members, state.members, names, strict=False):
            firsts.append(len(choices))
            count = count_rows(jax.eval_shape(partial(self._choices_of, member, own, state.options.value)))
            choices += member._as_members(name, count, place)
        labels = labels_of(choices)
        return labels, [labels[first] for first in firsts]


class TeamWithBaseline(Team):
    """A team whose first member is the baseline.

    The baseline must make exactly one choice. A batch of policies in its place would shift the other members' indices.
    """

    def init(self, num_options: Any) -> TeamState:
        team = super().init(num_options)
        baseline = self.members[0]
        count = count_rows(self._choices_of(baseline, team.members[0], team.options.value))
        if count != 1:
            raise InputError(
                f"the baseline must be one algorithm, but this {type(baseline).__name__} is a batch of {count}; give "
                "each of its settings one number"
            )
        return team


class _HasTeam:
    """Declares the attributes of a `Combination`.

    This class is not a dataclass, so that a subclass can give these attributes any place among its fields.
    """

    team: Team
    with_options: bool = False  # whether every fixed position is a further member, after those of the team


class Combination(Learner, _HasTeam, trusted=True):
    """A learner that plays what the members of its `team` do. Its state has a field `team`, their `TeamState`."""

    _has_team: ClassVar[bool] = True
    _budget_needs_unit_losses: ClassVar[bool] = True

    @property
    def lookahead(self) -> bool:
        return self.team.lookahead

    @property
    def _built_for(self) -> Number | None:
        return self.team.game.switch_cost if isinstance(self.team.game, Game) else None

    @property
    def _inner_players(self) -> Sequence[Learner]:
        return self.team.members

    def _with_team(self, **fields: Any) -> Self:
        """This combination, with some `fields` of its team changed."""
        return replaced(self, team=replaced(self.team, **fields))

    def _count_members(self, team: TeamState) -> int:
        fixed = self.team.game._count_fixed(team.options.value) if self.with_options else 0
        return team.size + fixed

    def _play_members(self, team: TeamState, observation: Array) -> tuple[TeamState, Array]:
        """The team's state after a round, and what each member paid in it, moves included."""
        team, losses, moves = self.team.update(team, observation)
        if self.team.game._has_relative_losses:  # No combiner heeds a part of the costs that all members share.
            losses -= lax.stop_gradient(losses.min())
        costs = losses + moves
        if self.with_options:
            costs = jnp.concatenate([costs, self.team.game._fixed_costs(observation)])
        return team, costs

    def _readings_of_member(self, index: int, moment: Moment, place: Place) -> Iterator[Reading]:
        return self.team.members[index]._readings_for_inside(moment.of(lambda state: state.team.members[index]), place)
