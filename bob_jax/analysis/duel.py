"""An adversary that reacts to the algorithm, inside the scan, on any problem."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bob_jax._xla.loops import each_round
from bob_jax.core.driver import begin
from bob_jax.core.game import Game
from bob_jax.core.learner import Learner, Number
from bob_jax.core.problem import NumberedProblem, Problem, ProblemSpec
from bob_jax.core.rounds import Carry, Record, Run, admitted, as_record, play_round, recorded
from bob_jax.core.runner import as_spec
from bob_jax.core.validate import as_arrays, check_context, check_count
from bob_jax.errors import InputError

Adversary = Callable[[Any, Array], tuple[Any, Array]]


class Duel(NamedTuple):
    observations: Array  # [T, ...], what the adversary chose
    run: Run


def duel(
    learner: Any,
    adversary: Adversary,
    switch_cost: Number | ProblemSpec,
    *,
    rounds: int,
    num_options: int | None = None,
    state: Any = None,
    record: Record = "cost",
    context: Any = None,
) -> Duel:
    """Run an algorithm against an adversary that sees where it stands before each round. Works under `jit` and `vmap`.

    An adversary that sees a random algorithm's path is stronger than the guarantees in expectation allow for. The
    guarantees of `strict=True` do hold against such an adversary, as do the guarantees of the distributions that `bob`
    plays on experts and task systems.

    Args:
        learner: The algorithm, as for `bob_jax.run`.
        adversary: A pure function `(state, presence) -> (state, observation)`. `presence` has an entry for each option,
            page or point: the algorithm's weight on it, 1 if it is cached, or the number of servers there. The
            observation is this round's losses [N], page or point.
        switch_cost: The problem, as for `bob_jax.run`.
        rounds: The number of rounds, T.
        num_options: N, if `switch_cost` is one number.
        state: The adversary's first state: any pytree, such as a random key.
        record: As for `bob_jax.run`.
        context: As for `bob_jax.run`. The adversary moves before the algorithm has read the round's row.

    Returns:
        The `observations` [T, ...] that the adversary chose, and the algorithm's `run` on them.

    Example:
        >>> from bob_jax import paging
        >>> def missing_page(state, presence): return state, jnp.argmin(presence)
        >>> found = duel(paging.LRU(), missing_page, paging.Paging(cache_size=2, num_pages=3), rounds=5)
        >>> found.observations.tolist(), found.run.total.item()
        ([0, 1, 2, 0, 1], 5.0)
    """
    check_count("rounds", rounds)
    check_context(learner, context, rounds)
    spec = as_spec(switch_cost)
    if isinstance(spec, Problem) and not isinstance(spec, Game):
        raise InputError("a duel is for experts, task systems, paging and k-server")
    width = _width(spec, num_options)
    _, first = jax.eval_shape(adversary, state, jnp.zeros(width))
    one_round = spec._checked(np.zeros((1, *first.shape), first.dtype))
    if spec._width(one_round.shape[1:]) != width:
        raise InputError(f"the adversary must give a loss for each of the {width} options, not {first.shape}")
    prepared = begin(learner, spec, width, horizon=rounds)
    carry, (observations, records) = _duel(
        prepared.learner,
        prepared.problem,  # type: ignore[arg-type]
        prepared.carry,
        state,
        as_arrays(context),
        adversary=adversary,
        record=as_record(record),
        rounds=rounds,
        width=width,
    )
    try:
        spec._checked(observations)
    except InputError as error:
        raise InputError(f"the adversary's choice is not possible: {error}") from None
    prepared.check(carry)
    return Duel(observations, Run(carry.total.value, records, carry))


def _width(spec: ProblemSpec, num_options: int | None) -> int:
    """The number of options, pages or points."""
    if not isinstance(spec, Game):
        return spec._width(())
    if num_options is None and spec.uniform:
        raise InputError("with one switching cost, a duel needs num_options=")
    width = jnp.shape(spec.switch_cost)[0] if num_options is None else num_options
    check_count("num_options", width)
    return width


class _Standoff(NamedTuple):
    """Where both sides stand between rounds."""

    carry: Carry
    adversary_state: Any
    presence: Array  # [width], what the adversary sees


@partial(jax.jit, static_argnames=("adversary", "record", "rounds", "width"))
def _duel(
    learner: Learner,
    problem: NumberedProblem,
    carry: Carry,
    adversary_state: Any,
    context: Any,
    *,
    adversary: Adversary,
    record: Record,
    rounds: int,
    width: int,
) -> tuple[Carry, tuple[Array, Any]]:
    """Play all rounds. Return the last carry, and each round's observation and records."""

    def turn(before: _Standoff, row: tuple[Array, Any]) -> tuple[_Standoff, tuple[Array, Any]]:
        _, context = row
        adversary_state, chosen = adversary(before.adversary_state, before.presence)
        chosen = jnp.asarray(chosen)
        carry, observation = admitted(problem, before.carry, chosen)
        carry, happened = play_round(learner, problem, carry, observation, context)
        presence = problem._presence(learner, carry.state, carry.previous, before.presence, seen=observation)
        as_chosen = chosen if problem._lazy else observation  # A request out of range has been moved into it.
        return _Standoff(carry, adversary_state, presence), (as_chosen, recorded(record, happened))

    presence = problem._presence(learner, carry.state, carry.previous, jnp.zeros(width), seen=None)
    first = _Standoff(carry, adversary_state, presence)
    last, by_round = each_round(turn, first, (jnp.arange(rounds), context), in_turn=problem._lazy)
    return last.carry, by_round
