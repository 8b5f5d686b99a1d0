"""The learner protocol."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.algorithm import Algorithm, only_passes_on
from bob_jax.core.labels import NamedChoice, choices_of
from bob_jax.core.positions import as_position
from bob_jax.core.readings import Kind, Moment, Place, Reading
from bob_jax.errors import InputError

State = Any
"""A pytree of arrays whose shapes and dtypes stay the same from round to round."""

Number = float | Array
"""A hyper-parameter: a Python number, or an array that may be traced."""


class Play(NamedTuple):
    """A decision as a mixture of *particles*, each of which has a weight and stands on one option.

    Particles keep their identity between rounds, so that a general metric can charge the distance that each one moved.
    """

    weights: Any  # [M], sums to 1
    positions: Any  # [M], the option on which each particle stands


class Budget(NamedTuple):
    """A promise: on every prefix, the expected cost is at most the baseline's plus an amount.

    Args:
        baseline: A learner, or a fixed option or position. For a combiner it is 0, its first member.
        amount: In the units of the costs.
        tolerance: Each round the amount grows by this share of the absolute value of the baseline's cost.
        offset: Added to that cost before its absolute value is taken.

    Example:
        >>> from bob_jax import experts
        >>> experts.bob(1.0, budget=8.0).proved_budget(rounds=100).amount
        8.0
    """

    baseline: Any
    amount: Number
    tolerance: Number = 0.0
    offset: Number = 0.0


class Learner(Algorithm, trusted=True):
    """The base class of online algorithms that play a distribution over N options.

    Declare hyper-parameters as annotated fields, and write the pure methods `init`, `update` and `decide`. A subclass
    is a frozen dataclass and a pytree, so it passes through `jit`, `vmap` and `grad`. Its *state* is a pytree of arrays
    whose shapes and dtypes stay the same from round to round.

    Losses lie in [0, 1]. A round is `decide`, then `update`. A learner with `lookahead` (a metrical task system) sees
    the loss first, so its round is `update`, then `decide`.

    Example:
        >>> from bob_jax import run
        >>> class Softmin(Learner):
        ...     rate: float
        ...     def init(self, num_options): return jnp.zeros(num_options)
        ...     def update(self, state, loss): return state + loss
        ...     def decide(self, state, num_options): return jax.nn.softmax(-self.rate * state)
        >>> run(Softmin(100.0), [[1, 0], [1, 0]], 1.0).records.round(2).tolist()  # the second round pays for the move
        [0.5, 0.5]
    """

    _has_team: ClassVar[bool] = False
    """Whether it only plays what the members of a `Team` do. The team has checked their choices."""

    _budget_needs_unit_losses: ClassVar[bool] = False
    """Whether its `proved_budget` holds only for losses in [0, 1], and so not for the costs of a team's members."""

    @property
    def lookahead(self) -> bool:
        """Whether a round's loss is seen before that round's decision."""
        return False

    @property
    def _picks(self) -> bool:
        """Whether each decision is one option, which `choose` gives."""
        return False

    @property
    def _built_for(self) -> Number | None:
        """The switching cost, or the distances, that its guarantees assume; None if it assumes none."""
        return None

    def _for_block(self, state: State, observations: Array) -> "Learner":
        """This learner, after any work that it prefers to do for a whole block of `observations` at once."""
        return self

    def _decide_in_full_precision(self, state: State, num_options: int) -> Array:
        """What `decide` gives. Weights in half precision miss a sum of 1 by their rounding, which is taken out here."""
        weights = jnp.asarray(self.decide(state, num_options))
        if weights.dtype not in (jnp.bfloat16, jnp.float16):
            return weights
        rounding = 4 * float(jnp.finfo(weights.dtype).eps)
        weights = weights.astype(float)
        total = weights.sum(-1, keepdims=True)
        return weights / jnp.where(jnp.abs(total - 1) <= rounding, total, 1)

    def init(self, num_options: Any) -> State:
        """Set up a run.

        Args:
            num_options: N, a Python integer. On a `Problem` of your own, that problem is given instead.

        Returns:
            The state before the first round.
        """
        raise NotImplementedError

    @only_passes_on
    def read_context(self, state: State, context: Any) -> State:
        """Write this to ask for side information. It is called first in each round, with that round's row.

        Args:
            state: The present state.
            context: This round's row of the `context` that was given to `run`.

        Returns:
            The state that has taken it in.
        """
        return state

    def update(self, state: State, loss: Any) -> State:
        """Learn from one round.

        Args:
            state: The present state.
            loss: Every option's loss [N], in [0, 1]; or on a `Problem` of your own, the request.

        Returns:
            The next state, with the same shapes and dtypes.
        """
        raise NotImplementedError

    def decide(self, state: State, num_options: int) -> Array:
        """Say what a state plays.

        Args:
            state: The present state.
            num_options: N, a Python integer.

        Returns:
            A distribution [N] over the options.
        """
        raise NotImplementedError

    def play(self, state: State, num_options: int) -> Play:
        """The decision as weighted particles, each of which stands on an option.

        A matrix of distances charges each particle for its own move. By default one fixed particle stands on each
        option.

        Args:
            state: The present state.
            num_options: N, a Python integer.

        Returns:
            A `Play`: the `weights` [M] of the particles, which sum to 1, and their `positions` [M].
        """
        return Play(self._decide_in_full_precision(state, num_options), jnp.arange(num_options, dtype=jnp.int32))

    def advance(self, state: State, loss: Array) -> tuple[State, State]:
        """Play one round, in the order that `lookahead` sets.

        Args:
            state: The present state.
            loss: Every option's loss [N], in [0, 1].

        Returns:
            The next state, and the state whose decision pays `loss`.
        """
        after = self.update(state, loss)
        return after, after if self.lookahead else state

    def proved_budget(self, rounds: int) -> Budget | None:
        """Write this to state a budget, which `checked_run` then asserts, also inside a `Mixture` or a `Follow`.

        Args:
            rounds: The length of the run.

        Returns:
            The `Budget`; by default None.
        """
        return None

    def proved_slowness(self) -> Number:
        """Write this to state how slowly the decision changes, which `checked_run` then asserts.

        Returns:
            The most that it moves in one round, in total variation; by default 1, which always holds.
        """
        return 1.0

    def readings_of(self, state: State) -> dict[str, Array]:
        """Write this to give `inside` columns of your own, wherever in an algorithm this learner is.

        Args:
            state: The state after a round.

        Returns:
            A number or a vector for each name; by default none.
        """
        return {}

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        """The readings of this learner and of those inside it. The labels omit any of its numbers that are traced."""
        for name, values in self.readings_of(moment.after).items():
            if jnp.ndim(values) > 1:
                raise InputError(f"{type(self).__name__}'s reading {name!r} must be a number or a vector")
            yield Reading(jnp.asarray(values), place.scope, Kind.OWN, labels=(str(name),))

    def _as_members(self, name: str | None, count: int, place: Place) -> list[NamedChoice]:
        """Name, for `inside`, the `count` members that this learner stands for. `name` is the user's name, if any."""
        return choices_of(self, name, count)

    @property
    def _drawn_from(self) -> "Learner | None":
        """The learner of which this is one random path, if there is one."""
        return None

    def _weights_behind_choice(self, state: State, num_options: int) -> Array:
        """The distribution that it plays or, if it is one random path, the one that the path is drawn from."""
        return self._decide_in_full_precision(state, num_options)

    @property
    def _inner_players(self) -> Sequence["Learner"]:
        """The learners directly inside it that are known to see the same observations."""
        return ()

    @property
    def _is_guard_of_bob(self) -> bool:
        """Whether this learner is a guard that counts as two members of a team: itself and its unguarded advice."""
        return False


class Adapter(Learner, trusted=True):
    """A wrapper around its field `learner`, whose state it keeps in `state.inner`.

    `inside` reports the wrapped learner as if the wrapper were not there.
    """

    if TYPE_CHECKING:

        @property
        def learner(self) -> Any: ...

    @property
    def _inner_players(self) -> Sequence[Learner]:
        return (self.learner,)

    def _readings_for_inside(self, moment: Moment, place: Place) -> Iterator[Reading]:
        return self.learner._readings_for_inside(moment.of(lambda state: state.inner), place)

    def _as_members(self, name: str | None, count: int, place: Place) -> list[NamedChoice]:
        return self.learner._as_members(name, count, place)


class Policy(Learner, trusted=True):
    """A learner that picks one option. Write `init`, `update` and `choose`.

    An option is a whole number, so the gradient of the cost in a policy's fields is 0. To train by gradient, write a
    `Learner` that plays a distribution.

    Example:
        >>> class LastWinner(Policy):
        ...     def init(self, num_options): return jnp.array(0)
        ...     def update(self, state, loss): return jnp.argmin(loss)
        ...     def choose(self, state): return state
        >>> policy = LastWinner()
        >>> policy.decide(policy.update(policy.init(3), jnp.array([0.5, 0.1, 0.9])), 3).tolist()
        [0.0, 1.0, 0.0]
    """

    @property
    def _picks(self) -> bool:
        return True

    def choose(self, state: State) -> Any:
        """Say which option a state plays or, on a `Problem` of your own, which position.

        Args:
            state: The present state.

        Returns:
            The option's index, from 0, or the position. With a further leading axis [K], the policy stands for K
            members of a `combiners.Team`.
        """
        raise NotImplementedError

    def decide(self, state: State, num_options: int) -> Array:
        return jax.nn.one_hot(self.choose(state), num_options)

    def play(self, state: State, num_options: int) -> Play:
        option = jnp.asarray(self.choose(state), jnp.int32)
        if option.size != 1:
            raise InputError(
                f"{type(self).__name__} chooses {option.size} options in a round, as a batch of policies does; to run "
                "it alone, give each of its settings one number, and have `choose` return one option"
            )
        return Play(jnp.ones(1), option.reshape(1))


class Lookahead(Learner, trusted=True):
    """Inherit from this first to see each round's loss before deciding: `class Mine(Lookahead, Policy)`.

    Example:
        >>> from bob_jax import Policy, run
        >>> class Cheapest(Lookahead, Policy):
        ...     def init(self, num_options): return jnp.array(0)
        ...     def update(self, state, loss): return jnp.argmin(loss)
        ...     def choose(self, state): return state
        >>> run(Cheapest(), [[0, 1], [1, 0]], 0.25).records.tolist()  # it pays only for its move
        [0.0, 0.25]
    """

    @property
    def lookahead(self) -> bool:
        return True


class Constant(Policy):
    """Always plays one option, or one position of a `Problem`.

    Args:
        option: The option's index, from 0; or the position, which may be any pytree.

    Example:
        >>> from bob_jax import run
        >>> run(Constant(1), [[0.0, 0.25], [0.0, 0.5]], 1.0).total.item()
        0.75
    """

    option: int | Array = 0

    def init(self, num_options: int) -> State:
        return ()

    def update(self, state: State, loss: Array) -> State:
        return state

    def choose(self, state: State) -> Array:
        return as_position(self.option)

    def proved_slowness(self) -> Number:
        return 0.0


class Replay(Lookahead, Policy):
    """Repeats `choices` [T, ...] that were made elsewhere: by a member that ran ahead, or on the host."""

    choices: Array

    def init(self, num_options: int) -> State:
        return np.int32(-1)

    def update(self, state: Array, loss: Array) -> Array:
        return state + 1

    def choose(self, state: Array) -> Array:
        place = jnp.asarray(state)  # Before the first round it is −1, which only an array may be; it reads row 0.
        return jax.lax.dynamic_index_in_dim(self.choices, place, keepdims=False, allow_negative_indices=False)
