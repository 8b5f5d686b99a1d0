"""The two compositions that every problem over a list of options shares: `bob` and the paper's."""

from collections.abc import Sequence

import jax
from jax import Array

from bob_jax.combiners.compose import Follow, Guarded, Mixture, Team
from bob_jax.combiners.guard import Guard
from bob_jax.combiners.ladder import member_ladder
from bob_jax.combiners.stakes import Stakes
from bob_jax.combiners.tracker import leader
from bob_jax.core.coupling import Sampled
from bob_jax.core.game import Game
from bob_jax.core.learner import Constant, Learner, Number, Policy
from bob_jax.core.validate import check_amount, check_count
from bob_jax.errors import InputError

GUARD_SHARE = 0.75
"""The guard's part of the budget; the stakes get the rest."""

LARGEST_BUDGET = 1e15
"""No run can spend more, and float32 could not hold much larger stakes."""


def default_budget(diameter: Number) -> Number:
    """Five times the dearest round, for losses in [0, 1]."""
    return 5 * (diameter + 1)


def as_policies(game: Game, learners: Sequence[int | Learner], key: Array | None) -> tuple[Policy, ...]:
    """An index becomes a `Constant`, and a learner over distributions one of its random paths."""

    def convert(index: int, learner: int | Learner) -> Policy:
        if isinstance(learner, Policy):
            return learner
        if not isinstance(learner, Learner):
            if not isinstance(learner, jax.Array):
                check_count("a baseline or member that is not a Learner", learner, least=0)
            return Constant(learner)
        if key is None:
            raise InputError(f"{type(learner).__name__} plays distributions, so it needs a random key: pass key=")
        return Sampled(learner, jax.random.fold_in(key, index), by_particle=not game.uniform)

    return tuple(convert(index, learner) for index, learner in enumerate(learners))


def member_stakes(diameter: Number, budget: Number, favoured: int, max_cost: Number = 1.0) -> Stakes:
    """The stakes inside `bob`, which get the part of `budget` that the guard does not."""
    return Stakes(diameter, (1 - GUARD_SHARE) * budget, max_cost, favoured)


def guard_budget(budget: Number, strict: bool) -> Number:
    return budget if strict else GUARD_SHARE * budget


def compose_bob(
    game: Game, budget: Number | None, policies: Sequence[Policy], heuristics: Policy, strict: bool
) -> Learner:
    """stakes(guard(baseline, advice), advice, own members, every option), advice = leader(own members, heuristics).

    `policies` are the baseline and then the user's own members. If `strict`, there are no stakes.
    """
    baseline, *own = policies
    budget = default_budget(game.diameter) if budget is None else budget
    check_amount("budget", budget)
    budget = budget if isinstance(budget, jax.Array) else min(float(budget), LARGEST_BUDGET)
    advice = Follow(leader(game.diameter), Team(game, (*own, heuristics)))
    guarded = Guarded(Guard(guard_budget(budget, strict)), Team(game, (baseline, advice)), with_advice=not strict)
    stakes = member_stakes(game.diameter, budget, 2 + len(own), game.diameter + 1)
    return guarded if strict else Mixture(stakes, Team(game, (guarded, *own)), with_options=True)


def compose_paper(game: Game, horizon: int, baseline: Policy, adaptive: Policy) -> Mixture:
    """Corollary 2.4: Theorem 3.3 with `baseline` as the base and one path of `adaptive` at every level."""
    return Mixture(member_ladder(horizon, game.diameter + 1, shared=True), Team(game, (baseline, adaptive)))
