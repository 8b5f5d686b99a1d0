"""The problem behind experts and task systems: pay an option's loss, and the distance moved to reach it."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.algorithm import needs_checking
from bob_jax.core.coupling import Sampled, flows, on_simplex, total_variation
from bob_jax.core.learner import Learner, Number, Play, State
from bob_jax.core.numerics import as_float, namespace
from bob_jax.core.positions import is_option
from bob_jax.core.problem import Charge, NumberedProblem, Payment, Problem, is_close
from bob_jax.core.validate import check_learner, check_losses, check_switch_cost, is_traced
from bob_jax.core.windows import best_option_by_window

NOWHERE = -1
"""The position before the first round, from which every move is free. As a distribution it is all zeros."""

_CELLS_IN_A_BLOCK = 2**18


def _is_distribution(position: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(position), jnp.floating)


class Game(NumberedProblem):
    """The rules of experts and task systems: pay an option's loss, and the distance moved to reach it.

    A `Team` needs a `Game` to charge its members. Both a choice and a position are an option. Under one switching cost
    D they may also be a distribution [N]. D times the total variation is a metric on distributions, so learners that
    play distributions are followed and mixed exactly.

    Args:
        switch_cost: One cost D for all moves, or a matrix [N, N] of distances, in the units of losses in [0, 1].

    Example:
        >>> game = Game(jnp.array([[0.0, 1, 3], [1, 0, 2], [3, 2, 0]]))
        >>> game.diameter.item(), game.distance(jnp.array(1), jnp.array(2)).item()
        (3.0, 2.0)
    """

    switch_cost: Number

    max_loss: ClassVar[float] = 1.0
    sees_first: ClassVar[None] = None  # Each learner says so: the experts choose first, and a task system does not.
    _mistake: ClassVar[str] = (
        "chose no option, or its weights are no distribution (they must add up to 1 within 0.001, which a precision "
        "below float32 can miss)"
    )

    @property
    def uniform(self) -> bool:
        """Whether all moves cost the same."""
        return jnp.ndim(self.switch_cost) == 0

    @property
    def diameter(self) -> Array:
        """The cost of the most expensive move."""
        return namespace(self.switch_cost).asarray(self.switch_cost, jnp.result_type(float)).max()

    @property
    def start(self) -> Array:
        """The position before the first round, from which every move is free."""
        return jnp.int32(NOWHERE)

    def loss(self, position: Array, request: Array) -> Array:
        return (position * request).sum() if _is_distribution(position) else request[position]

    def worst_excess(self, position: Array, other: Array) -> Array:
        return as_float(self.max_loss)

    def distance(self, source: Array, target: Array) -> Array:
        """The cost of moving between positions. The two arrays broadcast.

        Args:
            source: Options [...], or distributions [..., N].
            target: Positions of the same kind.

        Returns:
            The cost [...] of each move.
        """
        cost = as_float(self.switch_cost)
        if _is_distribution(source):
            return jnp.where(source.sum(-1) > 0, cost * total_variation(source, target), 0)
        apart = jnp.where(source == target, 0, cost) if self.uniform else cost[source, target]
        return jnp.where(source == NOWHERE, 0, apart)

    def transport(self, before: Play, after: Play, num_options: int) -> Array:
        """The cost of moving between two sets of particles, under the coupling that `Sampled` draws from.

        Args:
            before: What `Learner.play` gave in one round.
            after: What it gave in the next.
            num_options: The number of options, N.

        Returns:
            The expected distance moved.
        """
        if self.uniform:
            return self.diameter * total_variation(spread(before, num_options), spread(after, num_options))
        staying, leaving, arriving = flows(before.weights, after.weights)
        sources = spread(Play(leaving, before.positions), num_options)
        targets = spread(Play(arriving, after.positions), num_options)
        changed = (sources[:, None] * as_float(self.switch_cost) * targets[None, :]).sum()
        return (staying * self.distance(before.positions, after.positions)).sum() + changed

    def _admit(self, observations: Array) -> tuple[Array, Array]:
        return as_float(observations), ((observations >= 0) & (observations <= 1)).all()

    def _repair(self, choices: Array, num_options: int) -> tuple[Array, Array]:
        if not _is_distribution(choices):
            exists = is_option(choices, num_options)
            return jnp.where(exists, choices, 0), exists.all()
        sound = on_simplex(choices)[..., None]
        weights = jnp.where(sound, jnp.where(choices < 0, 0, choices), 1)
        return weights / weights.sum(-1, keepdims=True), sound.all()

    def _choice(self, position: Array) -> Array:
        if _is_distribution(position):
            return jnp.where(position.sum(-1, keepdims=True) > 0, position, 1 / position.shape[-1])
        return jnp.maximum(position, 0)

    def _fixed_costs(self, observation: Array) -> Array:
        return observation

    def _count_fixed(self, num_options: int) -> int:
        return num_options

    def _opening(self, learner: Learner, state: State, num_options: int) -> Array | Play:
        return (
            learner._decide_in_full_precision(state, num_options) if self.uniform else learner.play(state, num_options)
        )

    def _charge(self, learner: Learner, state: State, position: Any, observation: Array) -> Charge:
        num_options = observation.size
        decision = learner._decide_in_full_precision(state, num_options)
        play = learner.play(state, num_options)
        chex.assert_equal_shape([decision, observation])
        loss = (decision * observation).sum()
        if self.uniform:
            payment = Payment(decision, loss, move=self.diameter * total_variation(position, decision))
        else:
            payment = Payment(play, loss, move=self.transport(position, play, num_options))
        is_checked_already = learner._has_team and not needs_checking(learner)
        return Charge(payment, decision, play, sound=is_checked_already or on_simplex(as_float(decision)))

    def _presence(self, learner: Learner, state: State, position: Any, before: Array, seen: Array | None) -> Array:
        return as_float(learner._decide_in_full_precision(state, before.size))

    def _checked(self, observations: Any, first_round: int = 0) -> Any:
        losses = observations if isinstance(observations, jax.Array | np.ndarray) else np.asarray(observations, float)
        check_losses(losses, first_round)
        check_switch_cost(self.switch_cost, losses.shape[1])
        return losses if isinstance(losses, jax.Array) else losses.astype(jnp.result_type(float), copy=False)

    def _build(self, algorithm: Any, horizon: int | None, observations: Any = None) -> tuple[Problem, Learner]:
        check_learner(algorithm)
        _warn_of_another_cost(algorithm, self.switch_cost)
        return self, algorithm

    def _width(self, observation_shape: tuple[int, ...]) -> int:
        return observation_shape[0]

    def _block(self, width: int) -> int:
        return int(np.clip(_CELLS_IN_A_BLOCK // width, 16, 8192))

    def _best_by_window(self, observations: Any, lengths: Sequence[int]) -> list[Any]:
        return best_option_by_window(observations, lengths)

    def _option_names(self, observations: Any, context: Any) -> tuple[str, ...]:
        numbered = [f"option {number}" for number in range(np.shape(observations)[1])]
        return tuple(map(str, getattr(observations, "columns", numbered)))


class Meter(Game):
    """A `Game` whose switching cost only serves to measure a learner, which need not have been built for it."""

    def _build(self, algorithm: Any, horizon: int | None, observations: Any = None) -> tuple[Problem, Learner]:
        check_learner(algorithm)
        return self, algorithm


def spread(play: Play, num_options: int) -> Array:
    """The weight [N] that particles put on each option."""
    return (play.weights[:, None] * jax.nn.one_hot(play.positions, num_options, dtype=play.weights.dtype)).sum(0)


def _is_same_cost(built: np.ndarray, given: np.ndarray, *, in_every_move: bool) -> bool:
    """Whether the switching cost that a learner was `built` for agrees with the `given` one, up to rounding.

    A number agrees with a matrix if it equals the largest distance. With `in_every_move`, it must equal the cost of
    every move.
    """
    if bool(built.ndim) == bool(given.ndim):
        return is_close(built, given)
    matrix = built if built.ndim else given
    number = given if built.ndim else built
    moves = matrix[~np.eye(len(matrix), dtype=bool)] if in_every_move else matrix.max()
    return np.allclose(moves, number, rtol=1e-4, atol=0)


def _in_words(cost: np.ndarray) -> str:
    return f"distances up to {cost.max():g}" if cost.ndim else f"{cost:g}"


def _warn_of_another_cost(learner: Learner, switch_cost: Number) -> None:
    while isinstance(learner, Sampled):
        learner = learner.learner
    if learner._built_for is None or is_traced(learner._built_for) or is_traced(switch_cost):
        return
    built = np.asarray(learner._built_for)
    given = np.asarray(switch_cost)
    # A team charges its members for their moves, so it must know every distance.
    if not _is_same_cost(built, given, in_every_move=learner._has_team):
        warnings.warn(
            f"this learner was built for the switch cost {_in_words(built)}, but runs under {_in_words(given)}: "
            "its guarantees do not hold",
            stacklevel=5,
        )
