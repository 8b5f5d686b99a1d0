"""Wiring: run policies as members, show their costs to a combiner, and play what it says."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bob_jax.combiners.guard import Guard, excess_over
from bob_jax.core.game import Game, spread
from bob_jax.core.learner import Learner, Play, Policy, State
from bob_jax.core.module import Module, static
from bob_jax.core.numerics import Tally


class TeamState(NamedTuple):
    members: tuple[State, ...]
    played: Array  # [M], where each stood in the last round


class Team(Module):
    """Policies that play the same game side by side. One whose `choose` gives K options counts as K members."""

    game: Game
    members: tuple[Policy, ...]

    @property
    def lookahead(self) -> bool:
        return any(member.lookahead for member in self.members)

    def _choices(self, states: tuple[State, ...]) -> Array:
        choices = [jnp.ravel(member.choose(state)) for member, state in zip(self.members, states, strict=True)]
        return jnp.concatenate(choices).astype(jnp.int32)

    def init(self, num_options: int) -> TeamState:
        states = tuple(member.init(num_options) for member in self.members)
        return TeamState(states, jnp.full_like(self._choices(states), self.game.start))

    def positions(self, state: TeamState) -> Array:
        """Where the members stand for the coming round or, with lookahead, for the one just seen."""
        return jnp.maximum(state.played, 0) if self.lookahead else self._choices(state.members)

    def update(self, state: TeamState, loss: Array) -> tuple[TeamState, Array, Array]:
        """The next state, and each member's loss [M] and move [M] in this round."""
        rounds = [member.advance(inner, loss) for member, inner in zip(self.members, state.members, strict=True)]
        after, acting = zip(*rounds, strict=True)
        played = self._choices(acting)
        return TeamState(after, played), loss[played], self.game.distance(state.played, played)


class FollowState(NamedTuple):
    team: TeamState
    combiner: State


class Follow(Policy):
    """Plays the member that the policy `combiner` picks from their costs. With lookahead it sees this round's too."""

    combiner: Policy
    team: Team

    @property
    def lookahead(self) -> bool:
        return self.team.lookahead

    def init(self, num_options: int) -> FollowState:
        team = self.team.init(num_options)
        return FollowState(team, self.combiner.init(team.played.size))

    def update(self, state: FollowState, loss: Array) -> FollowState:
        team, losses, moves = self.team.update(state.team, loss)
        return FollowState(team, self.combiner.update(state.combiner, losses + moves))

    def choose(self, state: FollowState) -> Array:
        return self.team.positions(state.team)[self.combiner.choose(state.combiner)]


class GuardedState(NamedTuple):
    team: TeamState
    credit: Tally
    played: Array  # []


class Guarded(Policy):
    """Plays member 1 of `team`, the advice, when `guard` allows, and member 0, the baseline, otherwise.

    With `with_advice` it counts as two members of a further team: itself, and the unguarded advice.
    """

    guard: Guard
    team: Team
    with_advice: bool = static(False)

    @property
    def lookahead(self) -> bool:
        return self.team.lookahead

    def init(self, num_options: int) -> GuardedState:
        return GuardedState(self.team.init(num_options), self.guard.init(), self.team.game.start)

    def _extra_move(self, state: GuardedState, target: Array, baseline: Array) -> Array:
        distance, origin = self.team.game.distance, state.team.played[0]
        same = (state.played == origin) & (target == baseline)
        return excess_over(distance(state.played, target), distance(origin, baseline), same)

    def _pick(self, state: GuardedState, positions: Array, extra_loss: Array) -> Array:
        baseline, advice = positions
        excess = extra_loss + self._extra_move(state, advice, baseline)
        safe = self.guard.allows(state.credit, excess, self.team.game.distance(advice, baseline))
        return jnp.where(safe, advice, baseline)

    def _blind_pick(self, state: GuardedState) -> Array:
        """The loss is not known yet, so allow for the worst: the whole range."""
        return self._pick(state, self.team.positions(state.team), jnp.ones(()))

    def update(self, state: GuardedState, loss: Array) -> GuardedState:
        team, losses, _ = self.team.update(state.team, loss)
        seen = excess_over(losses[1], losses[0], team.played[1] == team.played[0])
        played = self._pick(state, team.played, seen) if self.lookahead else self._blind_pick(state)
        credit = self.guard.update(state.credit, jnp.where(played == team.played[0], 0, seen))
        credit = self.guard.update(credit, self._extra_move(state, played, team.played[0]))
        return GuardedState(team, credit, played)

    def choose(self, state: GuardedState) -> Array:
        option = jnp.maximum(state.played, 0) if self.lookahead else self._blind_pick(state)
        return jnp.stack([option, self.team.positions(state.team)[1]]) if self.with_advice else option


class MixtureState(NamedTuple):
    team: TeamState
    combiner: State
    weights: Array  # [M], fixed before the round's loss is seen


class Mixture(Learner):
    """Plays the members with the weights that `combiner` gives from their costs.

    With `with_options`, standing still on each option is a further member, after those of the team.
    """

    combiner: Learner
    team: Team
    with_options: bool = static(False)

    @property
    def lookahead(self) -> bool:
        return self.team.lookahead

    def init(self, num_options: int) -> MixtureState:
        team = self.team.init(num_options)
        count = team.played.size + self.with_options * num_options
        combiner = self.combiner.init(count)
        return MixtureState(team, combiner, self.combiner.decide(combiner, count))

    def update(self, state: MixtureState, loss: Array) -> MixtureState:
        team, losses, moves = self.team.update(state.team, loss)
        costs = jnp.concatenate([losses + moves, loss]) if self.with_options else losses + moves
        combiner = self.combiner.update(state.combiner, costs)
        weights = self.combiner.decide(state.combiner if self.lookahead else combiner, costs.size)
        return MixtureState(team, combiner, weights)

    def play(self, state: MixtureState, num_options: int) -> Play:
        options = jnp.arange(self.with_options * num_options, dtype=jnp.int32)
        return Play(state.weights, jnp.concatenate([self.team.positions(state.team), options]))

    def decide(self, state: MixtureState, num_options: int) -> Array:
        positions = self.team.positions(state.team)
        moving = spread(Play(state.weights[: positions.size], positions), num_options)
        return moving + state.weights[positions.size :] if self.with_options else moving
