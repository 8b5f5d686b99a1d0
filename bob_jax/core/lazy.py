"""What paging and k-server share.

Both are *lazy*: the request is seen first, and a learner that follows a member does not jump to that member's position.
It makes only the one move toward that position that the request forces. The algorithms of these problems become
learners only once the problem's sizes are known.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax.core.algorithm import Algorithm
from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Policy, State
from bob_jax.core.numerics import as_float, namespace
from bob_jax.core.positions import Position
from bob_jax.core.problem import Charge, NumberedProblem, Payment
from bob_jax.core.team import Combination
from bob_jax.errors import InputError


class LazyProblem(NumberedProblem):
    """The rules of a lazy problem. Its learners are policies that see each request first."""

    sees_first: ClassVar[bool] = True
    _lazy: ClassVar[bool] = True

    _expected_algorithm: ClassVar[str]
    """The opening words of the error message for an algorithm that belongs to another problem."""

    @property
    def _max_cost(self) -> float:
        return 1.0

    def _charge(self, learner: Learner, state: State, position: Position, observation: Array) -> Charge:
        claimed = jnp.asarray(learner.choose(state))  # type: ignore[attr-defined]
        (choice,), sound = self._repair(claimed[None], num_options=0)
        paid = self._pay(position, observation, choice)
        in_units = Payment(paid.position, self._unit * as_float(paid.loss), self._unit * as_float(paid.move))
        return Charge(in_units, decision=choice, play=None, sound=sound)


class KnownInput(NamedTuple):
    """What is known of the whole input when an algorithm is set up."""

    horizon: int | None
    observations: Any  # [T, ...], perhaps traced; None if they come in parts

    def known_horizon(self, name: str) -> int:
        """The number of rounds, which the algorithm of this `name` cannot do without."""
        if not self.horizon:
            raise InputError(f"{name} needs to know the number of rounds: give start or stream a horizon=")
        return self.horizon

    def on_the_host(self, algorithm: Any, *needed: Any) -> np.ndarray:
        """Return the whole input as a NumPy array, for an `algorithm` that runs on the host.

        This raises an error if the input comes in parts, or if the input, the algorithm or any of the other values that
        the algorithm uses, `needed`, is traced.
        """
        if not isinstance(self.observations, np.ndarray) or namespace(algorithm, needed) is jnp:
            raise InputError(f"{type(algorithm).__name__} runs on the host, so it needs the whole input, and untraced")
        return self.observations

    def recorded(self, algorithm: Any, choices: Any) -> np.ndarray:
        """`choices` as int32, if they are one whole number for each round."""
        choices = np.asarray(choices)
        if choices.shape != (self.horizon,) or choices.dtype.kind not in "iu":
            raise InputError(f"{type(algorithm).__name__} must give a whole number for each of {self.horizon} requests")
        if choices.itemsize > 4:
            choices = choices.clip(-(2**31), 2**31 - 1)
        return choices.astype(np.int32)


class Plan(NamedTuple):
    """What an algorithm may know before the first request."""

    problem: Any  # the `LazyProblem`
    spec: Any  # the `Paging` or the `Space` that stated it
    known: KnownInput

    def with_fixed_positions(self) -> Any:
        """The problem, with a list of all fixed positions for an algorithm that has them as members."""
        return self.spec._with_fixed_positions(self.problem)


class LazyAlgorithm(Algorithm, trusted=True):
    """A cache or a k-server algorithm. It has a pure step, or it runs on the host and its choices are replayed."""

    _problem: ClassVar[type[LazyProblem]]

    def _learner(self, plan: Plan) -> Policy:
        """This algorithm as a policy with a pure step."""
        raise NotImplementedError

    def _replayed(self, plan: Plan) -> Policy | None:
        """Return a replay of this algorithm's choices, or None if its class has no method that runs on the host."""
        return None


class PureStep(LazyAlgorithm, trusted=True):
    """Runs `algorithm` by its pure step, even if it can also run on the host. `arguments` go to its `_learner`."""

    algorithm: LazyAlgorithm
    arguments: tuple[Any, ...] = ()

    _problem: ClassVar[type[LazyProblem]] = LazyProblem

    def _learner(self, plan: Plan) -> Policy:
        return self.algorithm._learner(plan, *self.arguments)


def as_learner(algorithm: Any, plan: Plan) -> Any:
    """`algorithm` as a policy whose observations are requests, and whose choices are evictions or servers."""
    if isinstance(algorithm, Combination) and not isinstance(algorithm.team.game, Game):  # a user's own composition
        problem = plan.with_fixed_positions() if algorithm.with_options else plan.problem
        members = [as_learner(member, plan) for member in algorithm.team.members]
        return algorithm._with_team(game=problem, members=tuple(members))
    if not isinstance(algorithm, LazyAlgorithm) or not isinstance(plan.problem, algorithm._problem):
        raise InputError(f"{plan.problem._expected_algorithm}, not {algorithm!r}")
    return algorithm._replayed(plan) or algorithm._learner(plan)
