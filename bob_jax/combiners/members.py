"""Turning what a caller gives into members, and members into one learner. `bob` and `paper` share these."""

from collections.abc import Callable, Sequence

import jax
from jax import Array

from bob_jax._xla import keys
from bob_jax.combiners.compose import Follow, Mixture
from bob_jax.core.coupling import Sampled
from bob_jax.core.game import Game
from bob_jax.core.learner import Constant, Learner, Policy
from bob_jax.core.problem import Problem
from bob_jax.core.team import Team
from bob_jax.core.validate import check_count
from bob_jax.errors import InputError


def as_learners(game: Game, given: Sequence[int | Learner], key: Array | None, *, paths: bool) -> tuple[Learner, ...]:
    """Convert the `given` option indices and learners to learners. An index becomes a `Constant`.

    A learner that plays distributions is kept as it is, to be mixed exactly. It is replaced by one of its random paths
    if `paths` are asked for, or if moves differ in cost.
    """

    def convert(index: int, learner: int | Learner) -> Learner:
        if not isinstance(learner, Learner):
            if not isinstance(learner, jax.Array):
                check_count("a baseline or member that is not a Learner", learner, least=0)
            return Constant(learner)
        if learner._picks or (game.uniform and not paths):
            return learner
        if key is None:
            raise InputError(f"{type(learner).__name__} plays distributions, and one path of it is needed: pass key=")
        return Sampled(learner, keys.fold_in(key, index), by_particle=not game.uniform)

    return tuple(convert(index, learner) for index, learner in enumerate(given))


def count_members(problem: Problem, members: Sequence[Learner], num_options: int = 0) -> int:
    """Count the members of a team of these learners. A learner that makes K choices counts K times.

    This also refuses a learner that cannot play `problem`. Only a `Game` needs `num_options`.
    """
    return jax.eval_shape(lambda: Team(problem, tuple(members)).init(num_options)).size


def extra_members(problem: Problem, members: Sequence[Learner], num_options: int) -> int:
    """How many more members there are than learners, since one whose `choose` gives K choices stands for K."""
    return count_members(problem, members, num_options) - len(members) if members else 0


Draw = Callable[[Learner], Policy]
"""Turns a combiner into one random path of it. A lazy problem needs one, since a cache or a server cannot be split."""


def mix(combiner: Learner, team: Team, draw: Draw | None, *, with_options: bool = False) -> Learner:
    """Play `team` by the weights of `combiner`: all members at once, or the one that `draw` picks."""
    if draw is None:
        return Mixture(combiner, team, with_options)
    return Follow(draw(combiner), team, picks_first=True, with_options=with_options)
